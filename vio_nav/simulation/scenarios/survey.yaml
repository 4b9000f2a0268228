# A multirotor flies four lines of a survey grid.
aircraft: multirotor
height_m: 70
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [35, 9, 0, 0]
  - [5, 6, 90, 0]
  - [30, 9, 180, 0]
  - [5, 6, 90, 0]
  - [30, 9, 0, 0]
  - [5, 6, 90, 0]
  - [30, 9, 180, 0]
camera:
  mount_error_deg: [1.0, -0.8, 0]
  time_offset_s: -0.02
