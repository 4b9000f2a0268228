"""The visual-inertial initialiser: scale, velocity, gravity, gyro bias and north, from no first guess."""
