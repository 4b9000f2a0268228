# Every setting, with its default. Copy this file, and take the # off the lines that you change: a value that is
# given here wins over the one that `autopilot` would preset. `/**` stands for a node in any namespace.
#   ros2 launch vio_nav vio.launch.py config:=my.yaml
#   vio-nav run BAG --out DIR --config my.yaml
/**:
  ros__parameters:
    ## fused corrects the sensors, paper is as published, ins uses no camera.
    method: fused

    ## Image, or CompressedImage here or below it.
    # topics.image: /camera/image_raw

    ## CameraInfo.
    # topics.camera_info: /camera/camera_info

    ## Imu: orientation, or rates and accelerations, or both.
    # topics.imu: /imu/data

    ## Optional TwistStamped, TwistWithCovarianceStamped or Odometry.
    # topics.velocity: /ins/velocity

    ## Optional FluidPressure.
    # topics.pressure: /baro/pressure

    ## Optional NavSatFix. Empty is off.
    # topics.gnss: /gnss/fix

    ## Optional Range, of a rangefinder that looks down. Empty is off.
    # topics.range: /range

    ## Optional MagneticField. Empty is off.
    # topics.magnetometer: /imu/mag

    ## Namespace of MAVROS's or PX4's topics. Empty is mavros or fmu, in the node's namespace or else at the root.
    # topics.autopilot: ""

    ## A calibration from ROS, Kalibr, EuRoC or VINS, used instead of CameraInfo.
    # camera.calibration_file: ""

    ## Turn of the camera from straight down, about the body's fixed x, y and z axes in that order.
    # camera.mount_rpy_deg: [0.0, 0.0, 0.0]

    ## The camera's place in the body: forward, left, up.
    # camera.position_m: [0.0, 0.0, 0.0]

    ## Added to an image's stamp to give its time on the INS clock.
    # camera.time_offset_s: 0.0

    ## The true focal length over the calibration's, for fused.
    # camera.focal_scale: 1.0

    ## From the top row's exposure to the bottom row's, for fused.
    # camera.readout_s: 0.0

    ## Images with a longer side are scaled down to this.
    # camera.working_size_px: 1024

    ## An image that is black where the camera's view is to be ignored.
    # camera.mask_file: ""

    ## Frames beyond this rate are not decoded, and get a predicted pose. Zero is no limit.
    # camera.max_rate_hz: 0.0

    ## The GNSS antenna's place in the body: forward, left, up.
    # gnss.position_m: [0.0, 0.0, 0.0]

    ## enu: a FLU body in ENU. ned: a FRD body in NED.
    # ins.attitude_frame: enu

    ## enu, ned or end (east, north, down) in the world, flu or frd in the body. auto: a twist is enu, Odometry is in its child frame.
    # ins.velocity_frame: auto

    ## False if the velocity comes from a filter that fuses this node's output.
    # ins.velocity_independent: true

    ## Sigma of the unaided INS's acceleration error. Used only where the velocity has no variance.
    # ins.acceleration_error_mps2: 0.02

    ## Latitude, longitude and altitude at the first frame. All zero is unknown.
    # start.position: [0.0, 0.0, 0.0]

    ## Compass heading at the start, for an Imu with no orientation. Negative is unknown.
    # start.heading_deg: -1.0

    ## Correct the position by ground that was seen before.
    # recognition: true

    ## Name of the world frame.
    # frames.odom: odom

    ## Name of the body frame.
    # frames.body: base_link

    ## Broadcast the pose on /tf, and the camera's frame on /tf_static.
    # frames.publish_tf: false

    ## Name of the frame that is fixed to the Earth, for /tf. Empty is off.
    # frames.map: ""

    ## vio/odometry_imu follows the IMU up to this rate. Zero is off.
    # output.rate_hz: 0.0

    ## The autopilot to read from and feed.
    # autopilot: none

    ## A pymavlink connection string to send ODOMETRY to. Empty is off.
    # mavlink.url: ""

    ## Take attitude, velocity and pressure from the MAVLink link, not from topics.
    # mavlink.inertial: false

    ## A second MAVLink link, only for messages to the pilot's ground station. Empty is off.
    # mavlink.status_url: ""

    ## A file with the key or passphrase for MAVLink 2 signing. Empty is off.
    # mavlink.signing_key_file: ""

    ## The autopilot feed stops above this horizontal sigma. Give the error that your site has room for: left unset,
    ## it is 100.0, and ArduPilot flies on such a position.
    feed.max_sigma_m: 10.0

    ## For how long the IMU alone may carry the feed.
    # feed.max_blind_s: 20.0

    ## The node writes a bag into a new folder here. Empty is off.
    # record.folder: ""

    ## A recording ends at this size, and the flight goes on.
    # record.max_size_gb: 16.0
