# A multirotor flies between and over obstacles with a camera that looks down, and loses GNSS early.
height_m: 15
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [7, 5, 50, 0]
  - [20, 6, 0, 0]
  - [15, 5, 60, 0.3]
  - [18, 6, 10, -0.2]
world.kind: obstacles
camera.tilt_deg: 0
imu.rate_hz: 100
gnss.rate_hz: 5
baro.suction: 0.3
ins:
  outage_s: 12
  coast_s: 2
  reports_variance: false
  tilt_error_deg: 0.8
  compass_error_deg: 4
