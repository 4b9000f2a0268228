vio_nav:
  ros__parameters:
    method: fused
    topics.image: /camera/image_raw
    topics.camera_info: /camera/camera_info
    topics.imu: /imu/data
    topics.velocity: /ins/velocity
    topics.pressure: /baro/pressure
    topics.gnss: ""
    camera.calibration_file: ""
    camera.mount_rpy_deg: [0.0, 0.0, 0.0]
    camera.position_m: [0.0, 0.0, 0.0]
    camera.time_offset_s: 0.0
    camera.working_size_px: 1024
    ins.attitude_frame: enu
    ins.velocity_frame: auto
    ins.velocity_independent: true
    ins.acceleration_error_mps2: 0.02
    frames.odom: odom
    frames.body: base_link
    frames.publish_tf: false
    autopilot: none
    mavlink.url: ""
    mavlink.inertial: false
    feed.max_sigma_m: 100.0
