cmake_minimum_required(VERSION 3.16)
project(vio_nav)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME} msg/VioStatus.msg DEPENDENCIES std_msgs)

# The generated message already makes a Python package of this name, with which
# ament_python_install_package would clash. The modules are installed into it.
install(DIRECTORY vio_nav/ DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}"
  PATTERN "__pycache__" EXCLUDE)
install(PROGRAMS scripts/vio-nav DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS scripts/vio-nav DESTINATION bin)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  ament_add_pytest_test(launch test/ros/test_launch.py TIMEOUT 400 WORKING_DIRECTORY "${CMAKE_CURRENT_BINARY_DIR}")
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
