"""The one rule for how far a sensor is believed, from its own innovations.

A sample beyond the gate is left out. If that goes on for longer than the sensor's patience, the sensor has stepped,
and its offset takes the difference. Innovations that are too large, or that keep one sign, raise `doubt`, by which the
sensor multiplies the variance of its errors.
"""

import math
from enum import Enum

import numpy as np

GATES = {1: 16.0, 2: 19.3, 3: 22.1}  # chi-square by degrees of freedom, each as rare as four sigma
TOLERATED = 2.0  # the misfit, in variance, at which doubt neither grows nor fades
DOUBT_RATE, MOST_DOUBT = 0.15, 1e4  # its logarithm changes by this much a second, for each unit of misfit
BIAS_TIME_S = 3.0  # over which innovations are averaged, to see whether they keep one sign


class Ruling(Enum):
    TAKE, LEAVE, STEP = range(3)


class Trust:
    def __init__(self, patience_s: float) -> None:
        self.patience_s = patience_s
        self.doubt = 1.0
        self.refused_s = 0.0  # for which samples have been left out
        self._t: float | None = None
        self._bias: np.ndarray | float = 0.0

    def rule(self, t: float, residual: np.ndarray, covariance: np.ndarray) -> Ruling:
        """`covariance` is the residual's."""
        dt, self._t = 0.0 if self._t is None else min(t - self._t, 1.0), t
        whitened = residual / np.sqrt(covariance.diagonal())
        freedom = len(residual)
        nis = whitened.dot(whitened if freedom == 1 else np.linalg.solve(_correlation(covariance), whitened))
        if nis > GATES[freedom]:
            is_first, self.refused_s = not self.refused_s, self.refused_s + max(dt, 1e-6)
            if is_first or self.refused_s < self.patience_s:
                return Ruling.LEAVE
            self.refused_s = 0.0
            self.doubt = min(2 * self.doubt, MOST_DOUBT)
            return Ruling.STEP
        self.refused_s = 0.0
        share = max(-math.expm1(-dt / BIAS_TIME_S), 1e-9)
        self._bias = bias = self._bias + share * (whitened - self._bias)
        self.take_misfit(max(nis, bias.dot(bias) * (2 - share) / share) / freedom, dt)
        return Ruling.TAKE

    def take_misfit(self, misfit: float, dt: float) -> None:
        """`misfit` is a chi-square over its degrees of freedom."""
        change = DOUBT_RATE * dt * (min(misfit, 10 * TOLERATED) - TOLERATED)
        self.doubt = min(max(self.doubt * math.exp(change), 1.0), MOST_DOUBT)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(covariance.diagonal())
    return covariance / sigma / sigma[:, None]
