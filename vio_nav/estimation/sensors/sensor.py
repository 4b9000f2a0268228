"""What every sensor's model offers the filter."""

from typing import NamedTuple

import numpy as np

from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.state import Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion


class Measurement(NamedTuple):
    """reading = prediction + H error + noise."""

    residual: np.ndarray  # (m,) the reading less its prediction
    H: np.ndarray  # (m, states)
    noise: np.ndarray  # (m,) variances
    monitor: Monitor | None  # None for a reading that cannot be tested, such as the first
    anchor: slice | None = None  # m states that are unknown: the reading sets them, and tells nothing else


class Sensor:
    """Its constructor asks the Layout for the states that hold its errors."""

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        """Fill in the process model of those states."""

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        return []

    def follow(self, steps: np.ndarray) -> None:
        """Each row of `steps` is a sudden change of the motion. Add the change of this sensor's errors that hid it."""


def relative(residual: np.ndarray, H: np.ndarray, noise: np.ndarray, monitor: Monitor, offset: slice) -> Measurement:
    """Of a source that has an offset. While it is excluded the offset follows it, so only its changes are tested."""
    return Measurement(residual, H, noise, monitor, offset if monitor.is_faulty else None)
