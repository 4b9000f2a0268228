"""Defines a finding about the set-up, and the warnings that are symptoms of one."""

from typing import NamedTuple

SYMPTOMS = frozenset(
    {
        *("contradiction", "surprise", "diverged", "no_scale", "moving_scene", "lens", "ripple", "stale_input"),
        *("imu", "heading_step", "velocity", "velocity_frame", "velocity_variance", "gnss_disagrees", "gnss_strays"),
        *("gyro", "accelerometer", "tilt", "heading", "magnetometer", "barometer", "rangefinder", "camera", "zoom"),
        *("time_offset", "clock_step", "late_image", "imu_bursts", "beyond_sigma"),
    }
)
OF_TIME = frozenset({"time_offset", "clock_step", "late_image", "stale_input", "imu_bursts"})  # no offset mends these
# The device that each kind is a fault of, where the estimator can do without that
DEVICES = {"imu": "imu", "velocity_frame": "velocity", "mirrored": "camera", "mount": "camera", "gimbal": "camera"}


class Finding(NamedTuple):
    kind: str
    cause: str
    remedy: str
