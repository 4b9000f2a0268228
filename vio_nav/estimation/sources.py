"""The sources that have a monitor, and in what each can contradict the IMU."""

from collections.abc import Callable
from typing import NamedTuple

from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.window.visual_updater import VisualUpdater


class Source(NamedTuple):
    name: str
    monitor: Callable[[VisualUpdater], Monitor]
    warning: str
    device: str  # sources of one device may fail together
    senses: tuple[str, ...] = ()  # the motions in which it can contradict the IMU
    figures: Callable[[VisualUpdater], tuple[float, ...]] = lambda s: ()  # for its warning
    never_fitted: Callable[[VisualUpdater], bool] = lambda s: False  # so the scale that it taught is void too


SOURCES = (
    Source("tilt", lambda s: s.filter.attitude.tilt_monitor, "tilt", "ins", ("turn",)),
    Source("heading", lambda s: s.filter.attitude.heading_monitor, "heading_step", "ins", ("turn",)),
    Source("magnetometer", lambda s: s.filter.magnetometer.monitor, "magnetometer", "ins", ("turn",)),
    Source("velocity", lambda s: s.filter.velocity.monitor, "velocity_frame", "ins", ("travel", "climb"))._replace(
        never_fitted=lambda s: s.filter.velocity.is_unproven
    ),
    Source("barometer", lambda s: s.filter.barometer.monitor, "barometer", "barometer", ("climb",)),
    Source("rangefinder", lambda s: s.filter.rangefinder.monitor, "rangefinder", "rangefinder")._replace(
        figures=lambda s: (s.filter.rangefinder.reading_m, s.smoother.depth)
    ),
    GNSS := Source("gnss", lambda s: s.filter.gnss.monitor, "", "gnss", ("travel",)),
    CAMERA := Source("camera", lambda s: s.monitor, "camera", "camera"),
    GYRO := Source("gyro", lambda s: s.filter.imu.gyro_monitor, "gyro", "imu"),
    ACCELEROMETER := Source("accelerometer", lambda s: s.filter.imu.force_monitor, "accelerometer", "imu"),
)
