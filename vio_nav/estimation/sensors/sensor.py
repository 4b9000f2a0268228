"""What every sensor's model offers the filter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion


class Measurement(NamedTuple):
    residual: np.ndarray  # (m,) the reading less its prediction
    H: np.ndarray  # (m, states) the prediction's derivative
    noise: np.ndarray  # (m,) variances
    trust: Trust
    offset: slice | None = None  # m states that take up a step in the reading
    is_first: bool = False  # the offset is unknown so far: this reading only sets it
    on_step: Callable[[np.ndarray], None] | None = None  # is told the residual


class Sensor:
    """Its constructor asks the Layout for the states that hold its errors."""

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        """Say how those states change over the step."""

    def measure(self, motion: Motion, now: Nominal) -> list[Measurement]:
        return []

    def settle(self) -> None:
        """Called once its measurements have been ruled on."""

    def follow(self, steps: np.ndarray) -> None:
        """Each row of `steps` is a sudden change of the motion. Add the change of this sensor's errors that hid it."""
