"""Draws time-correlated noise."""

import math

import numpy as np


def wander(rng: np.random.Generator, count: int, dt: float, time_s: float, axes: int = 3) -> np.ndarray:
    """Draw (count, axes) values of a stationary first-order Gauss-Markov process with unit sigma."""
    keep = math.exp(-dt / time_s)
    values = rng.standard_normal((count, axes))
    values[1:] *= math.sqrt(1 - keep * keep)
    lag = 1
    while lag < count:  # the recursion x[i] += keep * x[i - 1], by doubling
        values[lag:] += keep**lag * values[:-lag]
        lag *= 2
    return values
