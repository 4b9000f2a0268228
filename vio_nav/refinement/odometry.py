"""Odometry factors from the estimator's window of keyframes.

A keyframe that leaves the window gives its Gaussian conditional on those that stay. The product of these conditionals
is the odometry of the whole flight. It holds how scale and heading drift, and for how long their errors last, as the
estimator found that on this flight: nothing about the drift is assumed here.

East and north enter only as differences, so that fixes and loop closures are free to place the flight.
"""

from collections.abc import Collection

import numpy as np
from scipy.linalg import solve_triangular

from vio_nav.refinement.records import Odometry, Window

LEAST_SIGMA = np.array([1e-3, 1e-3, 1e-3, 1e-5])  # of each kept state, given all the others


def conditional(window: Window, staying: Collection[float]) -> Odometry | None:
    """Return the factor on the keyframes that leave, given those at the times `staying`. None if none leaves.

    With the given states first, the last rows of the inverse of the covariance's Cholesky factor are the conditional.
    If none stays, the newest keyframe's east and north are held where they are, which only fixes the gauge.
    """
    size, stays = len(LEAST_SIGMA), np.array([t in staying for t in window.times], bool)
    if stays.all():
        return None
    order = np.argsort(~stays, kind="stable")
    origin = size * (order[0] if stays.any() else order[-1])
    rows = (size * order[:, None] + np.arange(size)).ravel()
    D = np.eye(len(rows))
    D[0::size, origin] -= 1
    D[1::size, origin + 1] -= 1
    root = _root(D[rows] @ window.covariance @ D[rows].T, LEAST_SIGMA[rows % size] ** 2)
    D[origin, origin] = D[origin + 1, origin + 1] = 1
    A = solve_triangular(root, D[rows], lower=True, check_finite=False)[size * stays.sum() :]
    return Odometry(window.times, A, A @ window.mean)


def _root(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, also of a covariance that rounding has left slightly indefinite."""
    try:
        return np.linalg.cholesky(covariance + np.diag(least))
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(positive_part(covariance) + np.diag(least + 1e-9 * np.abs(covariance).max()))


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix without its negative eigenvalues."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(values, 0.0)) @ axes.T)
