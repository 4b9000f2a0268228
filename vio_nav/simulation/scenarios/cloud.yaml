# A multirotor flies over broken cloud that lies halfway down and drifts with the wind, as its shadows do.
height_m: 80
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [12, 10, 45, 0]
  - [55, 10, 0, 0]
  - [40, 10, 70, 0]
cloud:
  cover: 0.4
  height_m: 40
imu.rate_hz: 100
gnss.rate_hz: 5
camera.readout_s: 0.025
baro.suction: 0.3
ins:
  outage_s: 25
  coast_s: 0
  reports_variance: false
  tilt_error_deg: 0.8
  compass_error_deg: 4
