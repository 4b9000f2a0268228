# A small MAV, already in motion, circles a hall with nothing but a camera that looks ahead and a bare IMU.
height_m: 1.4
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [7, 1.0, 10, 0]
  - [5, 0.9, 90, 0.08]
  - [7, 1.2, 175, 0]
  - [5, 0.8, 260, -0.08]
  - [6, 1.0, 340, 0]
motion:
  gust_m: 0.12
  shake_m: 0.1
  shake_deg: 4
world:
  kind: hall
  spacing_m: 2.5
  clearance_m: 0.9
camera:
  tilt_deg: 90
  rate_hz: 20
  field_of_view_deg: 78
imu:
  rate_hz: 200
  orientation: false
  gyro_offset_rps: 0.08
baro.present: false
ins:
  outage_s: 0
  velocity: false
