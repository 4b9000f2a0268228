"""A Gaussian over a state that can grow and shrink, with the linear operations of a Kalman filter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgesv, dpotrf, dpotrs, dpstrf, dtrtri, dtrtrs

RANK_TOLERANCE = 1e-11  # of a unit diagonal: less is rounding


@dataclass
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray

    def copy(self) -> "Gaussian":
        return Gaussian(self.mean.copy(), self.covariance.copy())

    def propagate(self, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """x = F x + shift + w for the leading states, where w has the covariance `noise`. The rest stay."""
        n, P = len(F), self.covariance
        self.mean[:n] = F.dot(self.mean[:n]) + shift
        rows = F.dot(P[:n])
        rows[:, :n] = _symmetric(rows[:, :n].dot(F.T) + noise)
        P[:n], P[:, :n] = rows, rows.T

    def measure_all(self, H: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
        """Update with values = H x + noise, over the leading states."""
        n = H.shape[1]
        HP = H.dot(self.covariance[:n])
        root = _cholesky(HP[:, :n].dot(H.T) + np.diag(variances))
        whitener = dtrtri(root, lower=True)[0]
        rows = whitener.dot(HP)
        self.mean += whitener.dot(values - H.dot(self.mean[:n])).dot(rows)
        self.add_products(rows, rows, -1.0)

    def add_products(self, left: np.ndarray, right: np.ndarray, gain: float = 1.0) -> None:
        """Add gain left^T right, which must be symmetric, to the covariance in place."""
        self.covariance = dgemm(gain, left.T, right.T, 1.0, self.covariance.T, trans_b=True, overwrite_c=True).T

    def append(self, J: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Add the states J x + shift + w, from the leading states. `noise` is the covariance of w."""
        n = J.shape[1]
        cross = J.dot(self.covariance[:n])
        self.mean = np.concatenate([self.mean, J.dot(self.mean[:n]) + shift])
        old, P = len(self.covariance), np.empty((len(self.mean), len(self.mean)))
        P[:old, :old], P[old:, :old], P[:old, old:] = self.covariance, cross, cross.T
        P[old:, old:], self.covariance = _symmetric(cross[:, :n].dot(J.T) + noise), P

    def redefine(self, states: slice, J: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Let these states be J x + shift + w from now on."""
        rows = J.dot(self.covariance)
        rows[:, states] = _symmetric(rows.dot(J.T) + noise)
        self.mean[states] = J.dot(self.mean) + shift
        self.covariance[states], self.covariance[:, states] = rows, rows.T

    def remove(self, states: slice) -> None:
        start, stop, P = states.start, states.stop, self.covariance
        self.mean, P = (np.concatenate([each[:start], each[stop:]]) for each in (self.mean, P))
        self.covariance = np.concatenate([P[:, :start], P[:, stop:]], axis=1)


class Update:
    """A Gaussian combined with the quadratic cost d^T information d / 2 - pull . d, where d = x[first:] - at.

    Both matrices may be singular. The cost is taken as measurements of unit noise, by a square root of the
    information: close to the ground it is too large beside a vague prior for anything less careful.
    """

    def __init__(self, prior: Gaussian, first: int, information: np.ndarray, pull: np.ndarray, at: np.ndarray) -> None:
        unit = np.sqrt(np.maximum(information.diagonal(), 1e-12))
        root, order, rank, _ = dpstrf(information / unit / unit[:, None], tol=RANK_TOLERANCE)
        order, root = order - 1, np.triu(root[:rank])
        H = np.empty((rank, len(at)))
        H[:, order] = root * unit[order]
        values = dtrtrs(root[:, :rank], (pull / unit)[order[:rank]], trans=1)[0] if rank else np.zeros(0)
        self._prior, self._rows = prior, H.dot(prior.covariance[first:])
        self._root = _cholesky(self._rows[:, first:].dot(H.T) + np.eye(rank))
        self.mean = prior.mean + dpotrs(self._root, values + H.dot(at - prior.mean[first:]), lower=True)[0].dot(
            self._rows
        )

    def gaussian(self) -> Gaussian:
        """The covariance costs more than the mean, and is on demand."""
        rows = dtrtrs(self._root, self._rows, lower=True)[0]
        return Gaussian(self.mean, self._prior.covariance - rows.T.dot(rows))


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """np.linalg.solve without its checks, which cost more than a small matrix's solution."""
    *_, x, failed = dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return np.asarray(x)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    """No measurement damps the skew part that rounding leaves, and within an hour it would spoil the covariance."""
    return (matrix + matrix.T) / 2


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive")
    return np.asarray(root)
