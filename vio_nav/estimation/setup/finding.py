"""A fault of the set-up, and the warnings that any such fault may set off."""

from typing import NamedTuple

SYMPTOMS = frozenset(
    {
        *("contradiction", "surprise", "diverged", "no_scale", "moving_scene", "lens", "ripple", "stale_input"),
        *("imu", "heading_step", "velocity_frame", "velocity_variance", "gnss_disagrees", "gnss_strays"),
        *("gyro", "accelerometer", "tilt", "heading", "magnetometer", "barometer", "rangefinder", "camera", "zoom"),
        *("time_offset", "clock_step", "late_image", "imu_bursts", "beyond_sigma"),
    }
)
OF_TIME = frozenset({"time_offset", "clock_step", "late_image", "stale_input", "imu_bursts"})  # no offset mends these


class Finding(NamedTuple):
    kind: str
    cause: str
    remedy: str
