"""The three-frame problem, with its landmarks eliminated. docs/method.md derives it.

A landmark at horizontal position l, h below the last keyframe, is seen from camera j along the level bearing u_j:

    l = c_j + u_j (h + dh_j)

The cameras are ordered: newest frame, last keyframe, older keyframe. The last keyframe is the origin, and the
unknowns are the other cameras' horizontal positions. Without an older keyframe the same holds for two frames.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from vio_nav.solver.constraints import factor
from vio_nav.solver.continuation import Reached, Status, follow

FEWEST_LANDMARKS = 5
LEAST_PARALLAX = 0.01  # below this the bearings give no direction of travel
SHORTEST_LENGTH_M = 0.01
TOLERANCE = 1e-4  # of the scaled gradient: it leaves an error near 1e-5 of the baseline
FIRST_TIME_STEP = 1e4  # the start is close to the optimum, where long steps are Newton's
MOST_ITERATIONS = 60

# Orthonormal differences between the cameras. They cancel l, which is the same for all.
DIFFERENCES = {
    2: np.array([[1, -1]]) / math.sqrt(2),
    3: np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]]),
}
# The same differences of the unknowns.
UNKNOWN_DIFFERENCES = {count: np.kron(rows[:, ::2], np.eye(2)) for count, rows in DIFFERENCES.items()}
INVERSE_DIFFERENCES = {count: np.linalg.inv(matrix) for count, matrix in UNKNOWN_DIFFERENCES.items()}
HOLD_OLDER = np.eye(4)[2:]  # without an older keyframe, its two unknowns are held at zero


class Sighting(NamedTuple):
    bearings: np.ndarray  # (cameras, landmarks, 2), level
    positions: np.ndarray  # (cameras, 3) from the last keyframe: heights by barometer, the rest by the INS
    keyframe_weight: float = 0.0  # of the distance between the two keyframes; the published method has no such term


@dataclass
class Problem:
    """Minimise the sum over three legs of weight * (|leg|^2 - length^2)^2 subject to A x = b.

    x = (a, b, c, d) holds the newest camera and the older keyframe, in `unit_m`. The legs are newest-last (a, b),
    newest-older (a - c, b - d) and last-older (c, d). With four unknowns, plain floats are quicker than arrays.
    """

    squared_lengths: tuple[float, float, float]
    weights: tuple[float, float, float]
    A: np.ndarray
    b: np.ndarray
    start: np.ndarray
    unit_m: float

    def fun(self, x: np.ndarray) -> float:
        a, b, c, d = x.tolist()
        (l0, l1, l2), (w0, w1, w2), e, f = self.squared_lengths, self.weights, a - c, b - d
        return w0 * (a * a + b * b - l0) ** 2 + w1 * (e * e + f * f - l1) ** 2 + w2 * (c * c + d * d - l2) ** 2

    def jac(self, x: np.ndarray) -> np.ndarray:
        a, b, c, d = x.tolist()
        p, q, r = self._pulls(a, b, c, d)
        e, f = q * (a - c), q * (b - d)
        return np.array((p * a + e, p * b + f, r * c - e, r * d - f))

    def hess(self, x: np.ndarray) -> np.ndarray:
        a, b, c, d = x.tolist()
        (p, q, r), (w0, w1, w2), e, f = self._pulls(a, b, c, d), self.weights, a - c, b - d
        xx, xy, yy = q + 8 * w1 * e * e, 8 * w1 * e * f, q + 8 * w1 * f * f  # of the middle leg
        ab, cd = xy + 8 * w0 * a * b, xy + 8 * w2 * c * d
        aa, bb, cc, dd = (
            xx + p + 8 * w0 * a * a,
            yy + p + 8 * w0 * b * b,
            xx + r + 8 * w2 * c * c,
            yy + r + 8 * w2 * d * d,
        )
        return np.array((aa, ab, -xx, -xy, ab, bb, -xy, -yy, -xx, -xy, cc, cd, -xy, -yy, cd, dd)).reshape(4, 4)

    def _pulls(self, a: float, b: float, c: float, d: float) -> tuple[float, float, float]:
        (l0, l1, l2), (w0, w1, w2), e, f = self.squared_lengths, self.weights, a - c, b - d
        return 4 * w0 * (a * a + b * b - l0), 4 * w1 * (e * e + f * f - l1), 4 * w2 * (c * c + d * d - l2)

    def solve(self) -> Reached:
        miss, constraints = self.b - self.A.dot(self.start), factor(self.A, self.b)
        return follow(
            self.fun, self.jac, self.hess, self.start, miss, constraints, TOLERANCE, MOST_ITERATIONS, FIRST_TIME_STEP
        )


class Solution(NamedTuple):
    offset: np.ndarray  # (2,) of the newest camera from the last keyframe
    iterations: int
    success: bool


def solve(sighting: Sighting) -> Solution:
    problem = build(sighting)
    result = problem.solve()
    return Solution(result.x[:2] * problem.unit_m, result.nit, result.status is Status.CONVERGED)


def build(sighting: Sighting) -> Problem:
    bearings, positions, keyframe_weight = sighting
    predicted = positions[::2, :2].ravel()
    unit_m = max(math.sqrt(predicted.dot(predicted)), SHORTEST_LENGTH_M)
    predicted = predicted / unit_m
    A, b, start = _constraints(bearings, positions[:, 2] / unit_m, predicted)
    x, y, u, v = [*predicted.tolist(), 0.0, 0.0][:4]
    squared_lengths = x * x + y * y, (x - u) ** 2 + (y - v) ** 2, u * u + v * v
    if len(bearings) == 3:
        share = 1 / (1 + keyframe_weight)
        return Problem(squared_lengths, (share, share, 1 - share), A, b, start, unit_m)
    A, b, start = np.vstack([A.dot(np.eye(2, 4)), HOLD_OLDER]), np.append(b, [0, 0]), np.append(start, [0, 0])
    return Problem(squared_lengths, (1.0, 0.0, 0.0), A, b, start, unit_m)


def _constraints(
    bearings: np.ndarray, heights: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and a feasible start. Without parallax there are no constraints."""
    cameras, landmarks, _ = bearings.shape
    differences, M = DIFFERENCES[cameras], UNKNOWN_DIFFERENCES[cameras]
    everyone = np.ones(landmarks)  # a product with it is a sum, and quicker

    # Each landmark gives M x + climb + h parallax = 0. Projecting off its parallax removes h.
    by_camera = bearings.swapaxes(1, 2).reshape(cameras, -1)
    parallax = differences.dot(by_camera).reshape(-1, landmarks)
    climb = (differences * heights).dot(by_camera).reshape(-1, landmarks)
    size = np.sqrt(np.add.reduce(parallax * parallax))
    if size.dot(everyone) < LEAST_PARALLAX * landmarks:
        return np.zeros((0, len(M))), np.zeros(0), predicted
    along = parallax / (size + 1e-12)
    right = along.dot(np.add.reduce(along * climb)) - climb.dot(everyone)
    removed, directions, _ = dsyev(along.dot(along.T))  # the normal matrix is `landmarks` I less this
    kept = directions[:, :-1].T  # the weakest direction is the scale, which the objective sets
    b = kept.dot(right) / np.maximum(landmarks - removed[:-1], 1e-12)

    # Start at the predicted distance, on the side where the landmarks lie below: the other has a mirror minimum.
    scale_direction, base, wanted = directions[:, -1], b.dot(kept), M.dot(predicted)
    side = -scale_direction.dot(parallax.dot(everyone))
    if abs(side) < LEAST_PARALLAX * landmarks:  # a vertical climb has no side
        side = scale_direction.dot(wanted)
    length = math.sqrt(max(wanted.dot(wanted) - base.dot(base), 0.0))
    start = INVERSE_DIFFERENCES[cameras].dot(base + math.copysign(length, side) * scale_direction)
    return kept.dot(M), b, start
