# A fixed-wing turns on to its course, loses GNSS, and flies straight and level with a focal length that is 3% off.
aircraft: fixed_wing
height_m: 120
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [15, 20, 80, 0]
  - [115, 20, 30, 0]
ground.relief_m: 15
camera.focal_error: 0.03
imu.rate_hz: 100
gnss.rate_hz: 5
camera.readout_s: 0.025
baro.suction: 0.3
ins:
  outage_s: 30
  coast_s: 0
  reports_variance: false
  tilt_error_deg: 0.8
  compass_error_deg: 4
