# A multirotor crosses a river after GNSS is lost, and hovers for 30 s in midstream with no bank in view.
height_m: 40
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [10, 8, 45, 0]
  - [35, 8, 0, 0]
  - [30, 0, 0, 0]
  - [35, 8, 0, 0]
water:
  width_m: 130
  centre_m: [337, 0]
  current_mps: 1.3
  shear_m: 30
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
