"""The table of sources that may fail. A fault is a step or a ramp in the bias that the source's sensor names."""

from typing import NamedTuple


class Source(NamedTuple):
    name: str  # as `Sensor.biases` and `Estimate.excluded` have it
    largest: float  # plausible fault, in the bias's unit
    ordinary: float  # a sound one's bias may wander by this much, which is allowed for but not named
    is_unbiased: bool  # a sound one has no such bias, so it is readmitted by setting that to zero
    warning: str  # the kind
    words: str  # for a warning that names rivals


SOURCES = (
    Source("gyro", 0.2, 0.012, False, "gyro", "the gyro"),
    Source("accelerometer", 4.0, 0.25, False, "accelerometer", "the accelerometer"),
    Source("tilt", 0.5, 0.04, True, "tilt", "the INS's tilt"),
    Source("heading", 2.0, 0.12, False, "heading_step", "the INS's heading"),
    Source("magnetometer", 50.0, 3.0, False, "magnetometer", "the magnetometer"),
    Source("velocity", 10.0, 0.3, True, "velocity", "the INS's velocity"),
    Source("barometer", 60.0, 10.0, False, "barometer", "the barometer"),
    Source("rangefinder", 3.0, 0.4, True, "rangefinder", "the rangefinder"),
    Source("gnss", 200.0, 3.0, True, "gnss_disagrees", "the GNSS fixes"),
    Source("camera", 0.3, 0.025, False, "camera", "the camera's mount"),
    Source("zoom", 0.6, 0.015, False, "zoom", "the zoom"),
    Source("scene", 6.0, 0.3, True, "moving_scene", "a moving scene"),
)
BY_NAME = {source.name: source for source in SOURCES}
