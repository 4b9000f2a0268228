# A multirotor takes off, flies three lines of a grid with its legs in view, and comes down to a hover.
height_m: 40
from_ground: true
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [4, 0, 0, 0]
  - [14, 0, 0, 3]
  - [28, 8, 0, 0]
  - [5, 6, 90, 0]
  - [25, 8, 180, 0]
  - [5, 6, 90, 0]
  - [25, 8, 0, 0]
  - [10, 0, 0, -2]
ground.relief_m: 3
camera.legs_in_view: true
imu.rate_hz: 100
gnss.rate_hz: 5
camera.readout_s: 0.025
baro.suction: 0.3
ins:
  outage_s: 35
  coast_s: 0
  reports_variance: false
  tilt_error_deg: 0.8
  compass_error_deg: 4
