"""Errors of scale and course that no innovation shows: position error = (a + ib) travel + (c + id) |travel|.

The model takes a lens for one radial term, a shutter for even, and a match for unbiased. What is left over bends scale
and course for as long as the ground and the light stay alike. One part turns with the travel, and cancels on the way
back. The other keeps its direction, as the sun and the wind do. The error moves the aircraft and its keyframes alike,
so only a fix or a loop closure can measure it.
"""

import math

import numpy as np

from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import Layout

VIDEO_SIGMA = 0.001  # of each of the four, as a share of the travel
PHOTO_SIGMA = 0.005  # wide baselines and changing views make photos worse
SWAY_SIGMA = 0.018  # where all that is tracked sways
RAY_SIGMA = math.radians(0.5)  # with no IMU to calibrate the lens and the mount by
LASTS_HEIGHTS = 60.0  # of travel
SHRINKS_AT = 3.0  # times the present sigma: an error that is larger has lost its cause


def photo_sigma(R_wc: np.ndarray) -> float:
    """Return the sigma for a photo at this attitude.

    Away from the nadir, an error d of a ray's tilt stretches the ground by 2 d tan(tilt).
    """
    return math.hypot(PHOTO_SIGMA, 2 * RAY_SIGMA * math.tan(math.acos(min(max(-R_wc[2, 2], 0.3), 1.0))))


class OdometryError(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.shares, self._sigma = layout.add([VIDEO_SIGMA] * 4), VIDEO_SIGMA

    def apply(self, belief: Belief, travel: np.ndarray, depth: float, sigma: float) -> None:
        """Add the error of a stretch over which the four states have this sigma.

        It is large while a disagreement is undecided.
        """
        east, north = travel[:2].tolist()
        length = math.hypot(east, north)
        keep = math.exp(-length / (LASTS_HEIGHTS * depth))
        keep *= min(SHRINKS_AT * sigma / self._sigma, 1.0)
        carried = keep * self._sigma
        self._sigma = max(sigma, carried)
        belief.decay(self.shares, keep, self._sigma**2 - carried**2)
        belief.shift(belief.east, self.shares, np.array([[east, -north, length, 0], [north, east, 0, length]]))
