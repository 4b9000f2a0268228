"""The published position: it follows the travel at once and every correction gradually, so that it never jumps."""

import math

import numpy as np

TIME_S = 0.3
RATE_MPS, RATE_BY_SPEED = 2.0, 0.1  # the fastest that a correction is let in


class Blend:
    def __init__(self) -> None:
        self._position = np.zeros(3)
        self._elapsed_s = self._travelled_m = 0.0

    def advance(self, travel: np.ndarray, dt: float) -> None:
        self._position = self._position + travel
        self._elapsed_s += dt
        self._travelled_m += math.hypot(*travel.tolist())

    def towards(self, target: np.ndarray) -> np.ndarray:
        step = (target - self._position) * -math.expm1(-self._elapsed_s / TIME_S)
        # Between photos seconds apart there is no smoothness to keep, so the limit opens with the interval.
        longest = (RATE_MPS * self._elapsed_s + RATE_BY_SPEED * self._travelled_m) * (1 + self._elapsed_s)
        self._position = self._position + step * min(1.0, longest / max(math.hypot(*step.tolist()), 1e-12))
        self._elapsed_s = self._travelled_m = 0.0
        return self._position
