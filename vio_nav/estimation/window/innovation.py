"""Vision's innovation: how far new tracks move the newest keyframe against the one before."""

from typing import NamedTuple

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.state import KEYFRAME_STATES

LAST_MOVE = np.kron([-1, 1], np.eye(KEYFRAME_STATES)[:6])  # from the states of two keyframes
GATE = 60.0  # of the NIS, which has about five degrees of freedom
FIRST_FREEDOM, MEMORY = 25.0, 0.99  # the running NIS starts as if from five keyframes, and recalls about a hundred
MOST_STRAIN = 12.0  # more is no noise


class Innovation(NamedTuple):
    change: np.ndarray  # position (3) and rotation (3)
    nis: float
    freedom: float  # what nis should be on average
    strain: float  # the part of nis that is in metres, and that later tracks will not take back

    @property
    def metres(self) -> float:
        return float(np.linalg.norm(self.change[:3]))

    @property
    def angle(self) -> float:
        return float(np.linalg.norm(self.change[3:]))

    def kind(self, depth: float) -> str:
        """The motion that accounts for most of it in the image."""
        sizes = {"travel": np.hypot(*self.change[:2]), "climb": abs(self.change[2]), "turn": self.angle * depth}
        return max(sizes, key=sizes.__getitem__)


class RunningNis:
    """By what factor in variance the sensors are worse than they are modelled to be."""

    def __init__(self) -> None:
        self._nis = self._freedom = FIRST_FREEDOM

    @property
    def ratio(self) -> float:
        return max(self._nis / self._freedom, 1.0)

    @property
    def gate(self) -> float:
        return GATE * self.ratio

    def take(self, innovation: Innovation) -> None:
        self._nis = MEMORY * self._nis + innovation.nis
        self._freedom = MEMORY * self._freedom + max(innovation.freedom, 1.0)


def last_move(belief: Gaussian) -> Gaussian:
    last = slice(-2 * KEYFRAME_STATES, None)
    return Gaussian(LAST_MOVE.dot(belief.mean[last]), LAST_MOVE.dot(belief.covariance[last, last]).dot(LAST_MOVE.T))


def innovation_of(before: Gaussian, after: Gaussian) -> Innovation:
    before, after = last_move(before), last_move(after)
    change, information = after.mean - before.mean, np.linalg.inv(before.covariance)
    costs, gains = change * information.dot(change), 1 - (information * after.covariance).sum(axis=1)
    gain = min(max(float(gains[:3].mean()), 0.0), 1.0)
    strain = min(max(float(costs[:3].sum()), 0.0), MOST_STRAIN) / (2 - gain)
    return Innovation(change, float(costs.sum()), float(gains.sum()), strain)
