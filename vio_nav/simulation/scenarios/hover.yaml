# A multirotor starts in a hover, moves, and hovers again, with ten seconds in which the camera sees nothing.
aircraft: multirotor
height_m: 45
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [8, 0, 0, 0]
  - [30, 6, 0, 0]
  - [35, 0, 0, 0]
  - [25, 6, 90, 0.5]
camera:
  blind_s: [50, 60]
ground:
  relief_m: 5
