"""Ground seen before: a keyframe's true pose = its pose by an old keyframe + that one's own error + noise.

The old keyframe's error is three states: east, north and heading. It is no news to us, because our own error began as
that one and has only grown since. So it starts out correlated with ours, and a match takes away the growth alone.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from vio_nav.core import rotations
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import CameraPose, Layout

MEASURED = [0, 1, 3, 4, 5]  # the height is left to the barometer: by vision it errs with the focal length
SHARED = [0, 1, 5]  # east, north and heading, among a pose's six
HEADING_WALK = math.radians(0.1) ** 2  # between two old keyframes, for each height flown
FLOOR = np.diag([1e-8, 1e-8, 1e-12])


class Relocalisation(NamedTuple):
    pose: CameraPose  # of our keyframe, if the old one were exact
    covariance: np.ndarray  # (6, 6) of that, with all but the three errors that last
    baseline: np.ndarray  # from the old keyframe to ours


class LoopClosure(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.error = layout.add([0.0] * 3)

    def measurement(
        self, sighting: Relocalisation, ours: CameraPose, first: int, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the residual, H and the noise's covariance.

        `ours` is the keyframe whose states begin at `first` in `x`.
        """
        error, old = x[self.error], sighting.pose.position - sighting.baseline
        R = rotations.exp(np.array([0.0, 0.0, error[2]]))
        position = old + np.append(error[:2], 0.0) + R.dot(sighting.baseline)
        residual = np.append(position - ours.position, rotations.log(R.dot(sighting.pose.R_wc).dot(ours.R_wc.T)))
        # The lever is the estimated one, not the seen one: then turning the whole flight changes nothing.
        H = np.zeros((6, len(x)))
        H[:, first : first + 6] = np.eye(6)
        H[SHARED, self.error] = -carried_along(ours.position[:2] - old[:2] - error[:2])
        return residual[MEASURED], H[MEASURED], sighting.covariance[np.ix_(MEASURED, MEASURED)]


def carried_along(lever: np.ndarray) -> np.ndarray:
    """Return the matrix that takes an error of east, north and heading to what it amounts to, this far away."""
    return np.array([[1, 0, -lever[1]], [0, 1, lever[0]], [0, 0, 1.0]])


def related(known: np.ndarray, wanted: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return A and W, where an error of covariance `wanted` is A times one of `known`, plus noise of covariance W.

    All are (3, 3), of east, north and heading at one place. Along each axis the larger error is the smaller plus an
    independent part, and the two differ by the variances `change` besides.
    """
    ratios, axes = eigh(wanted + FLOOR, known + FLOOR)  # along these axes, `known` is one
    common = np.maximum(np.minimum(ratios, 1.0) - change.dot(axes**2) / 2, 0.0)
    back = np.linalg.inv(axes.T)
    return (back * common).dot(axes.T), (back * np.maximum(ratios - common**2, 0.0)).dot(back.T)
