"""The sources that have a monitor, and how each is left out."""

from collections.abc import Callable
from typing import NamedTuple

from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.window.scene import Kind
from vio_nav.estimation.window.visual_updater import VisualUpdater


class Source(NamedTuple):
    name: str
    monitor: Callable[[VisualUpdater], Monitor]
    warning: str
    device: str  # sources of one device may fail together
    figures: Callable[[VisualUpdater], tuple[float, ...]] = lambda s: ()  # for its warning

    def exclude(self, t: float, solution: VisualUpdater) -> None:
        if self is SCENE:
            solution.scene.take_for(Kind.LAYER, t)
        else:
            self.monitor(solution).exclude(t)


def _range_and_depth(solution: VisualUpdater) -> tuple[float, float]:
    return solution.filter.rangefinder.reading_m, solution.smoother.depth


SOURCES = (
    Source("tilt", lambda s: s.filter.attitude.tilt_monitor, "tilt", "ins"),
    Source("heading", lambda s: s.filter.attitude.heading_monitor, "heading_step", "ins"),
    Source("magnetometer", lambda s: s.filter.magnetometer.monitor, "magnetometer", "ins"),
    VELOCITY := Source("velocity", lambda s: s.filter.velocity.monitor, "velocity_frame", "ins"),
    Source("barometer", lambda s: s.filter.barometer.monitor, "barometer", "barometer"),
    Source("rangefinder", lambda s: s.filter.rangefinder.monitor, "rangefinder", "rangefinder", _range_and_depth),
    GNSS := Source("gnss", lambda s: s.filter.gnss.monitor, "", "gnss"),
    CAMERA := Source("camera", lambda s: s.monitor, "camera", "camera"),
    GYRO := Source("gyro", lambda s: s.filter.imu.gyro_monitor, "gyro", "imu"),
    ACCELEROMETER := Source("accelerometer", lambda s: s.filter.imu.force_monitor, "accelerometer", "imu"),
)
SCENE = CAMERA._replace(name="scene", warning="")  # the camera is sound, but what it tracks is a layer that drifts
