# A multirotor flies over vegetation that sways by 25 cm.
height_m: 40
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [12, 8, 45, 0]
  - [55, 8, 0, 0]
  - [40, 8, 70, 0]
ground.sway_m: 0.25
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
