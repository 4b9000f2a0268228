"""Vision's innovation: how far new tracks move the newest keyframe against the one before."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from vio_nav.core import rotations
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.sensors.sensor import Measurement
from vio_nav.estimation.state import KEYFRAME_STATES, ZOOM

LAST_MOVE = np.kron([-1, 1], np.eye(KEYFRAME_STATES)[: ZOOM + 1])  # from the states of two keyframes
GATE = 60.0  # of the NIS, which has about five degrees of freedom
LEAST_GAIN = 0.01  # the share of a direction's variance that tracks must take away to count as measuring it
MOST_METRIC_NIS = 12.0  # more is no noise


class Innovation(NamedTuple):
    change: np.ndarray  # position (3) and rotation (3)
    nis: float
    parts: np.ndarray  # (2,) of the NIS, in travel and in rotation
    freedom: np.ndarray  # (2,) what those should be on average

    @property
    def passes(self) -> bool:
        return self.nis <= GATE

    @property
    def metric_nis(self) -> float:
        """The part of the NIS that is in metres, and that later tracks will not take back."""
        return min(max(float(self.parts[0]), 0.0), MOST_METRIC_NIS) / (2 - min(max(self.freedom[0] / 3, 0.0), 1.0))

    @property
    def metres(self) -> float:
        return float(np.linalg.norm(self.change[:3]))

    @property
    def angle(self) -> float:
        return float(np.linalg.norm(self.change[3:]))


def last_move(belief: Gaussian, move: np.ndarray = LAST_MOVE) -> Gaussian:
    """Return the change of position (3), attitude (3) and zoom between the two newest keyframes."""
    last = slice(-2 * KEYFRAME_STATES, None)
    return Gaussian(move.dot(belief.mean[last]), move.dot(belief.covariance[last, last]).dot(move.T))


def innovation_of(before: Gaussian, after: Gaussian) -> Innovation:
    before, after = last_move(before), last_move(after)
    change, information = (after.mean - before.mean)[:6], np.linalg.inv(before.covariance[:6, :6])
    costs, gains = change * information.dot(change), 1 - (information * after.covariance[:6, :6]).sum(axis=1)
    return Innovation(change, float(costs.sum()), costs.reshape(2, 3).sum(axis=1), gains.reshape(2, 3).sum(axis=1))


def as_measurement(before: Gaussian, after: Gaussian) -> Measurement:
    """Return the measurement of the last move that would change one Gaussian into the other.

    Tracks show the travel in the camera's own axes, so an error of the attitude before the move shows in it too.
    """
    size, move = len(before.mean), LAST_MOVE.copy()
    move[:3, 3:6] = rotations.skew(last_move(before).mean[:3])
    before, after = last_move(before, move), last_move(after, move)
    left, axes = eigh(after.covariance, before.covariance + 1e-12 * np.eye(len(LAST_MOVE)))  # `before` is I along these
    is_measured = left < 1 - LEAST_GAIN
    left, axes = np.maximum(left[is_measured], 1e-9), axes[:, is_measured]
    H = np.zeros((len(left), size))
    H[:, -2 * KEYFRAME_STATES :] = axes.T.dot(move)
    return Measurement((after.mean - before.mean).dot(axes) / (1 - left), H, left / (1 - left))
