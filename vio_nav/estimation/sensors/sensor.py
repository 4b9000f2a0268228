"""What every sensor's model offers the filter."""

from typing import NamedTuple

import numpy as np

from vio_nav.estimation.gaussian import solved
from vio_nav.estimation.state import Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

GATES = (0.0, 16.0, 19.3, 22.1, 24.5, 26.8, 28.9, 31.0)  # chi-square by degrees of freedom, each as rare as four sigma


class Measurement(NamedTuple):
    """reading = prediction + H error + noise."""

    residual: np.ndarray  # (m,) the reading less its prediction
    H: np.ndarray  # (m, states)
    noise: np.ndarray  # (m,) variances
    anchor: slice | None = None  # m states that are unknown: the reading sets them, and tells nothing else

    def covariance(self, P: np.ndarray) -> np.ndarray:
        """Return the innovation's covariance, for a state of covariance P."""
        return np.asarray(self.H.dot(P).dot(self.H.T) + np.diag(self.noise))

    def nis(self, P: np.ndarray) -> float:
        """Return the normalised innovation squared."""
        return float(self.residual.dot(solved(self.covariance(P), self.residual)))

    def gated(self, P: np.ndarray) -> "Measurement":
        """Return it with as much more noise as puts an outlier on the gate.

        One outlier then hardly moves the state, and a run of them still tells the fault test of its size.
        """
        excess = self.nis(P) / GATES[len(self.residual)]
        if excess <= 1:
            return self
        variances, axes = np.linalg.eigh(self.covariance(P))
        noise = (axes * axes).T.dot(self.noise) + (excess - 1) * variances
        return Measurement(self.residual.dot(axes), axes.T.dot(self.H), noise)


class Sensor:
    """A sensor's model. Its constructor asks the Layout for the states that hold its errors."""

    @property
    def biases(self) -> dict[str, slice]:
        """The states in which a fault would show, by the name of each source that the sensor has."""
        return {}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        """Fill in the process model of those states."""

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        return []

    def follow(self, steps: np.ndarray) -> None:
        """Add to each row of `steps`, a sudden change of the motion, the change of this sensor's errors that hid it."""
