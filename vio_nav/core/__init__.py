"""What every other package shares: samples, settings, errors, rotations and the camera model."""
