"""Position error that the model leaves out: two slowly changing shares of the travel.

The model takes a lens for one radial term, a shutter for even, and a match for unbiased. What is left over bends scale
and course for as long as the ground and the light stay alike, and no innovation shows it. One share turns with
the travel, and cancels on the way back. The other keeps its direction, as the sun and the wind do.
"""

import math

import numpy as np

VIDEO_SHARE, PHOTO_SHARE = 0.001, 0.005  # wide baselines and changing views make photos worse
LASTS_HEIGHTS = 60.0  # of travel
AIDED_TIME_S = 10.0  # in which fixes take such an error away


class Allowance:
    def __init__(self) -> None:
        self.variance = 0.0  # of each horizontal axis
        self._with_shares = np.zeros(2, complex)  # the error's covariance with each share, as east + i north

    def advance(self, travel: np.ndarray, dt: float, depth: float, is_photo: bool, is_aided: bool) -> None:
        step, share = complex(*travel[:2].tolist()), PHOTO_SHARE if is_photo else VIDEO_SHARE
        steps = np.array([step, abs(step)])
        self.variance += 2 * np.vdot(steps, self._with_shares).real + 2 * (share * abs(step)) ** 2
        keep = math.exp(-dt / AIDED_TIME_S) if is_aided else 1.0
        self.variance = max(self.variance, 0.0) * keep**2
        keep *= math.exp(-abs(step) / (LASTS_HEIGHTS * depth))
        self._with_shares = (self._with_shares + share**2 * steps) * keep

    def hand_over(self) -> float:
        """The variance so far, to a filter that is about to measure it."""
        variance, self.variance, self._with_shares = self.variance, 0.0, np.zeros(2, complex)
        return variance
