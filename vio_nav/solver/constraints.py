"""One factorisation of the constraints A x = b."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvd

EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON
CONSISTENCY_TOLERANCE = 1e-9  # relative to |b|


class Constraints(NamedTuple):
    """The SVD of the constraints, A = left @ diag(singular) @ right, without singular values that are rounding."""

    left: np.ndarray  # (m, rank)
    singular: np.ndarray
    right: np.ndarray  # (rank, n)
    null: np.ndarray  # (n - rank, n) orthonormal rows Z. The projector P is Z^T Z
    residual: float  # the least |A x - b| that any x reaches
    consistent: bool

    def nearest_feasible(self, x: np.ndarray, miss: np.ndarray) -> np.ndarray:
        """Project x onto the constraints, given `miss` = b - A x. A start that misses by rounding alone is kept."""
        if not len(self.singular) or math.hypot(*miss.tolist()) <= ROUNDING * self.singular.item(-1) * math.hypot(
            *x.tolist()
        ):
            return x.copy()
        return x + (miss.dot(self.left) / self.singular).dot(self.right)

    def multipliers(self, gradient: np.ndarray) -> np.ndarray:
        return self.left.dot(self.right.dot(gradient) / -self.singular)


def factor(A: np.ndarray, b: np.ndarray) -> Constraints:
    """Factor A (m, n) by its SVD. Rows may repeat or contradict each other, and there may be none."""
    m, n = A.shape
    if m == 0:
        return Constraints(np.zeros((0, 0)), np.zeros(0), A, np.eye(n), 0.0, True)
    u, singular, vt, info = dgesvd(A, 1, m < n)
    if info:
        raise np.linalg.LinAlgError("the SVD of A did not converge")
    floor = singular.item(0) * max(m, n) * EPSILON
    if m <= n and singular.item(-1) > floor:
        return Constraints(u, singular, vt[:m], vt[m:], 0.0, True)
    rank = np.count_nonzero(singular > floor)
    left = u[:, :rank]
    residual = float(np.linalg.norm(b - left.dot(b.dot(left))))
    consistent = bool(residual <= CONSISTENCY_TOLERANCE * np.linalg.norm(b))
    return Constraints(left, singular[:rank], vt[:rank], vt[rank:], residual, consistent)
