rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  duration:
    nanoseconds: 2000000000
  files:
  - duration:
      nanoseconds: 2000000000
    message_count: 81
    path: flight_0001_20261225_123947_0.mcap
    starting_time:
      nanoseconds_since_epoch: 1750000000002000000
  message_count: 81
  relative_file_paths:
  - flight_0001_20261225_123947_0.mcap
  starting_time:
    nanoseconds_since_epoch: 1750000000002000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 1
    topic_metadata:
      name: /vio/settings
      offered_qos_profiles: ''
      serialization_format: cdr
      type: std_msgs/msg/String
  - message_count: 1
    topic_metadata:
      name: /tf_static
      offered_qos_profiles: ''
      serialization_format: cdr
      type: tf2_msgs/msg/TFMessage
  - message_count: 21
    topic_metadata:
      name: /imu/data
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Imu
  - message_count: 21
    topic_metadata:
      name: /ins/velocity
      offered_qos_profiles: ''
      serialization_format: cdr
      type: geometry_msgs/msg/TwistWithCovarianceStamped
  - message_count: 21
    topic_metadata:
      name: /baro/pressure
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/FluidPressure
  - message_count: 5
    topic_metadata:
      name: /camera/camera_info
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/CameraInfo
  - message_count: 5
    topic_metadata:
      name: /camera/image_raw/compressed
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/CompressedImage
  - message_count: 5
    topic_metadata:
      name: /range
      offered_qos_profiles: ''
      serialization_format: cdr
      type: sensor_msgs/msg/Range
  - message_count: 1
    topic_metadata:
      name: /vio/undecoded
      offered_qos_profiles: ''
      serialization_format: cdr
      type: std_msgs/msg/String
  version: 5
