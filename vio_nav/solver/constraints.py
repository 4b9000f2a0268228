"""One factorisation of the constraints A x = b."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesdd

EPSILON = float(np.finfo(float).eps)
CONSISTENCY_TOLERANCE = 1e-9  # relative to |b|


class Constraints(NamedTuple):
    projector: np.ndarray  # (n, n) P, onto the null space of A
    shortest: np.ndarray  # (n,) the shortest x that minimises |A x - b|
    pseudo_inverse: np.ndarray  # (n, m)
    rank: int
    residual: float  # the least |A x - b| that any x reaches
    consistent: bool


def factor(A: np.ndarray, b: np.ndarray) -> Constraints:
    """Factor A (m, n) by its SVD. Rows may repeat or contradict each other, and there may be none."""
    m, n = A.shape
    if m == 0:
        return Constraints(np.eye(n), np.zeros(n), np.zeros((n, 0)), 0, 0.0, True)
    u, singular, vt, info = dgesdd(A, full_matrices=m < n)
    if info:
        raise np.linalg.LinAlgError("the SVD of A did not converge")
    values = singular.tolist()
    floor = values[0] * max(m, n) * EPSILON
    rank = sum(value > floor for value in values)
    null = vt[rank:]
    pseudo_inverse = (vt[:rank].T / singular[:rank]).dot(u[:, :rank].T)
    shortest = pseudo_inverse.dot(b)
    residual, consistent = 0.0, True
    if rank < m:
        basis = u[:, :rank]
        residual = float(np.linalg.norm(b - basis.dot(b.dot(basis))))
        consistent = bool(residual <= CONSISTENCY_TOLERANCE * np.linalg.norm(b))
    return Constraints(null.T.dot(null), shortest, pseudo_inverse, rank, residual, consistent)
