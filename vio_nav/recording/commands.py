"""The commands that steer a running estimator. The node and the replay of its recording both obey them."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from vio_nav.core.geodesy import Place
from vio_nav.estimation.estimator import Estimator


class Command(NamedTuple):
    name: Literal["reset", "use_gnss", "economise", "set_place", "set_mount", "set_antenna"]
    value: Any = None  # what JSON can hold

    def apply(self, estimator: Estimator) -> None:
        if self.name == "reset":
            estimator.reset()
        elif self.name == "use_gnss":
            estimator.use_gnss = bool(self.value)
        elif self.name == "economise":
            estimator.is_short_of_time = bool(self.value)
        elif self.name == "set_place":
            place, variance = self.value
            estimator.set_place(Place(*place), variance and tuple(variance))
        elif self.name == "set_antenna":
            forward, left, up = map(float, self.value)
            estimator.settings = replace(estimator.settings, gnss_position_m=(forward, left, up))
        elif self.name == "set_mount":
            rpy_deg, position_m = map(tuple, self.value)
            estimator.settings = replace(estimator.settings, mount_rpy_deg=rpy_deg, camera_position_m=position_m)
            if estimator.last_frame:  # what was learnt went by another mount
                estimator.reset()
