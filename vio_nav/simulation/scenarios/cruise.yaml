# A fixed-wing flies straight and level over hills, so nothing excites the scale, and then turns and climbs.
aircraft: fixed_wing
height_m: 120
legs:  # seconds, speed in m/s, course in degrees anticlockwise from east, climb in m/s
  - [150, 20, 30, 0]
  - [30, 20, 80, 1]
ground:
  relief_m: 20
