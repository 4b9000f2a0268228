"""Position error that the model leaves out: a slowly changing share of the travel, along and across it.

The model takes a lens for one radial term, a shutter for even, and a match for unbiased. What is left over bends scale
and course for as long as the ground and the light stay alike, and no innovation shows it.
"""

import math

import numpy as np

VIDEO_SHARE, PHOTO_SHARE = 0.001, 0.005  # wide baselines and changing views make photos worse
LASTS_HEIGHTS = 30.0  # of travel
AIDED_TIME_S = 10.0  # in which fixes take such an error away


class Allowance:
    def __init__(self) -> None:
        self.variance = 0.0  # of each horizontal axis
        self._with_share = 0j  # the error's covariance with the share, as east + i north

    def advance(self, travel: np.ndarray, dt: float, depth: float, is_photo: bool, is_aided: bool) -> None:
        step, share = complex(*travel[:2].tolist()), PHOTO_SHARE if is_photo else VIDEO_SHARE
        self.variance += 2 * (self._with_share * step.conjugate()).real + (share * abs(step)) ** 2
        self._with_share = (self._with_share + share**2 * step) * math.exp(-abs(step) / (LASTS_HEIGHTS * depth))
        keep = math.exp(-dt / AIDED_TIME_S) if is_aided else 1.0
        self.variance, self._with_share = max(self.variance, 0.0) * keep**2, self._with_share * keep
