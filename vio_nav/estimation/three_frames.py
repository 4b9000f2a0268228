"""The three-frame problem, with its landmarks eliminated. docs/method.md derives it.

A landmark at horizontal position l, h below the last keyframe, is seen from camera j along the level bearing u_j:

    l = c_j + u_j (h + dh_j)

The cameras are ordered: newest frame, last keyframe, older keyframe. The last keyframe is the origin, and the
unknowns are the other cameras' horizontal positions. Without an older keyframe the same holds for two frames.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev
from scipy.optimize import OptimizeResult

from vio_nav.solver import minimize

FEWEST_LANDMARKS = 5
LEAST_PARALLAX = 0.01  # below this the bearings give no direction of travel
SHORTEST_LENGTH_M = 0.01
TOLERANCE = 1e-6  # of the scaled gradient: about a millionth of the baseline
FIRST_TIME_STEP = 100.0  # the start is close to the optimum, where long steps are Newton's
MOST_ITERATIONS = 60

# Orthonormal differences between the cameras. They cancel l, which is the same for all.
DIFFERENCES = {
    2: np.array([[1, -1]]) / math.sqrt(2),
    3: np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]]),
}
# The same differences of the unknowns.
UNKNOWN_DIFFERENCES = {count: np.kron(rows[:, ::2], np.eye(2)) for count, rows in DIFFERENCES.items()}
INVERSE_DIFFERENCES = {count: np.linalg.inv(matrix) for count, matrix in UNKNOWN_DIFFERENCES.items()}
# |x_a - x_b|^2 as x^T S x, for the legs newest-last, newest-older and last-older.
LEGS = {
    2: np.eye(2)[None],
    3: np.array([np.kron(np.outer(ends, ends), np.eye(2)) for ends in ([1, 0], [1, -1], [0, 1])], dtype=float),
}


class Sighting(NamedTuple):
    bearings: np.ndarray  # (cameras, landmarks, 2), level
    positions: np.ndarray  # (cameras, 3) from the last keyframe: heights by barometer, the rest by the INS
    keyframe_weight: float = 0.0  # of the distance between the two keyframes; the published method has no such term


@dataclass
class Problem:
    """Minimise the sum over the legs of weight * (x^T S x - length^2)^2 subject to A x = b. x is in `unit_m`."""

    legs: np.ndarray  # (legs, n, n) S
    squared_lengths: np.ndarray
    weights: np.ndarray
    A: np.ndarray
    b: np.ndarray
    start: np.ndarray
    unit_m: float

    def fun(self, x: np.ndarray) -> float:
        excess = self.legs.dot(x).dot(x) - self.squared_lengths
        return float(self.weights.dot(excess * excess))

    def jac(self, x: np.ndarray) -> np.ndarray:
        Sx = self.legs.dot(x)
        return (4 * self.weights * (Sx.dot(x) - self.squared_lengths)).dot(Sx)

    def hess(self, x: np.ndarray) -> np.ndarray:
        Sx = self.legs.dot(x)
        pull = 4 * self.weights * (Sx.dot(x) - self.squared_lengths)
        return self.legs.T.dot(pull) + (8 * self.weights * Sx.T).dot(Sx)

    def solve(self) -> OptimizeResult:
        options: dict[str, Any] = {"tol": TOLERANCE, "maxiter": MOST_ITERATIONS, "dt": FIRST_TIME_STEP}
        return minimize(self.fun, self.start, self.A, self.b, jac=self.jac, hess=self.hess, **options)


class Fix(NamedTuple):
    offset: np.ndarray  # (2,) of the newest camera from the last keyframe
    iterations: int
    success: bool


def solve(sighting: Sighting) -> Fix:
    problem = build(sighting)
    result = problem.solve()
    return Fix(result.x[:2] * problem.unit_m, result.nit, result.success)


def build(sighting: Sighting) -> Problem:
    bearings, positions, keyframe_weight = sighting
    cameras, landmarks, _ = bearings.shape
    differences, M, legs = DIFFERENCES[cameras], UNKNOWN_DIFFERENCES[cameras], LEGS[cameras]
    predicted = positions[::2, :2].ravel()
    unit_m = max(math.sqrt(predicted.dot(predicted)), SHORTEST_LENGTH_M)
    predicted = predicted / unit_m
    squared_lengths = legs.dot(predicted).dot(predicted)
    weights = np.array([1.0, 1.0, keyframe_weight][: len(legs)]) / (1 + keyframe_weight)

    # Each landmark gives M x + climb + h parallax = 0. Projecting off its parallax removes h.
    by_landmark = bearings.transpose(1, 0, 2)
    parallax = (differences @ by_landmark).reshape(landmarks, -1)
    climb = (differences * (positions[:, 2] / unit_m) @ by_landmark).reshape(landmarks, -1)
    size = np.sqrt(np.einsum("ni,ni->n", parallax, parallax))
    if size.sum() < LEAST_PARALLAX * landmarks:
        return Problem(legs, squared_lengths, weights, np.zeros((0, len(M))), np.zeros(0), predicted, unit_m)
    along = parallax / (size[:, None] + 1e-12)
    normal = landmarks * np.eye(len(M)) - along.T.dot(along)
    right = np.einsum("ni,ni->n", along, climb).dot(along) - climb.sum(axis=0)
    strengths, directions, _ = dsyev(normal)
    kept = directions[:, 1:].T  # the weakest direction is the scale, which the objective sets
    b = kept.dot(right) / np.maximum(strengths[1:], 1e-12)

    # Start at the predicted distance, on the side where the landmarks lie below: the other has a mirror minimum.
    scale_direction = directions[:, 0]
    side = -scale_direction.dot(parallax.sum(axis=0))
    if abs(side) < LEAST_PARALLAX * landmarks:  # a vertical climb has no side
        side = scale_direction.dot(M.dot(predicted))
    base, wanted = b.dot(kept), M.dot(predicted)
    length = math.sqrt(max(wanted.dot(wanted) - base.dot(base), 0.0))
    start = INVERSE_DIFFERENCES[cameras].dot(base + math.copysign(length, side) * scale_direction)
    return Problem(legs, squared_lengths, weights, kept.dot(M), b, start, unit_m)
