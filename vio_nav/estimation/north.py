"""North for an IMU that gives no orientation: from the course that the camera sees, against that of the fixes."""

import cmath
import math

import numpy as np

from vio_nav.estimation.window.agreement import SeenMotion

SIGMA = math.radians(10)  # of the heading so found: enough to linearise at
LEAST_SHIFT, LEAST_TRAVEL_M = 0.3, 8.0  # the shift is in heights above the ground
LEAST_AGREEMENT = 0.9  # of the moves with each other


class NorthFinder:
    def __init__(self) -> None:
        self._sum = 0j
        self._size = self._shift = self._travel_m = 0.0

    def turn(self, seen: SeenMotion, baseline: np.ndarray, covariance: np.ndarray) -> float | None:
        """Take one move. Returns by how much to turn the heading, once that is clear."""
        shift, travel = complex(*seen.travel.tolist()), complex(*baseline[:2].tolist())
        if abs(travel) ** 2 < covariance[0, 0] + covariance[1, 1]:
            return None
        keep = math.exp(-abs(shift))
        self._sum, self._size = keep * self._sum + travel * shift.conjugate(), keep * self._size + abs(travel * shift)
        self._shift, self._travel_m = self._shift + abs(shift), self._travel_m + abs(travel)
        is_clear = self._shift > LEAST_SHIFT and self._travel_m > LEAST_TRAVEL_M
        return cmath.phase(self._sum) if is_clear and abs(self._sum) > LEAST_AGREEMENT * self._size else None
