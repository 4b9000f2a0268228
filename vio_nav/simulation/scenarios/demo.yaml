# A multirotor loses GNSS, crosses a flowing river, and turns back over it.
height_m: 50
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [10, 9, 45, 0]
  - [40, 9, 0, 0]
  - [6, 8, 90, 0]
  - [44, 9, 180, 0]
water:
  width_m: 90
  centre_m: [290, 0]
  current_mps: 1.3
imu.rate_hz: 100
gnss.rate_hz: 5
camera.readout_s: 0.025
baro.suction: 0.3
ins:
  outage_s: 18
  acceleration_error_mps2: 0.03
  reports_variance: false
  tilt_error_deg: 0.8
  compass_error_deg: 4
