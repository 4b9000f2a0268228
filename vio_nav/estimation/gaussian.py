"""A Gaussian over a state that can grow and shrink, with the linear operations of a Kalman filter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dtrtri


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
        rows[:, :n] = rows[:, :n].dot(F.T) + noise
        P[:n], P[:, :n] = rows, rows.T

    def innovation(self, h: np.ndarray, value: float) -> tuple[float, float]:
        """How far `value` is from h . x of the leading states, and the variance of h . x."""
        n = len(h)
        return value - h.dot(self.mean[:n]), h.dot(self.covariance[:n, :n]).dot(h)

    def measure(self, h: np.ndarray, value: float, variance: float) -> None:
        """Update with value = h . x + noise, over the leading states."""
        n = len(h)
        Ph = h.dot(self.covariance[:n])
        gain = Ph / (Ph[:n].dot(h) + variance)
        self.mean += gain * (value - h.dot(self.mean[:n]))
        self.covariance -= gain[:, None].dot(Ph[None])

    def measure_all(self, H: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
        """The same for several values at once."""
        n = H.shape[1]
        HP = H.dot(self.covariance[:n])
        root, failed = dpotrf(HP[:, :n].dot(H.T) + np.diag(variances), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive")
        whitener = dtrtri(root, lower=True)[0]
        rows = whitener.dot(HP)
        self.mean += whitener.dot(values - H.dot(self.mean[:n])).dot(rows)
        self.covariance -= rows.T.dot(rows)

    def append(self, J: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Add the states J x + shift + w, from the leading states. `noise` is the covariance of w."""
        n = J.shape[1]
        cross = J.dot(self.covariance[:n])
        self.mean = np.concatenate([self.mean, J.dot(self.mean[:n]) + shift])
        self.covariance = np.block([[self.covariance, cross.T], [cross, cross[:, :n].dot(J.T) + noise]])

    def remove(self, states: slice) -> None:
        self.mean = np.delete(self.mean, states)
        self.covariance = np.delete(np.delete(self.covariance, states, 0), states, 1)


class Update:
    """A Gaussian combined with the quadratic cost d^T information d / 2 - pull . d, where d = x[first:] - at.

    Neither matrix is inverted, so both may be singular. The covariance costs more than the mean, and is on demand.
    """

    def __init__(self, prior: Gaussian, first: int, information: np.ndarray, pull: np.ndarray, at: np.ndarray) -> None:
        self._prior, self._information = prior, information
        self._rows = prior.covariance[first:]
        *self._factors, singular = dgetrf(np.eye(len(at)) + information.dot(self._rows[:, first:]))
        if singular:
            raise np.linalg.LinAlgError("the update is singular")
        pull_at_prior = pull + information.dot(at - prior.mean[first:])
        self.mean = prior.mean + dgetrs(*self._factors, pull_at_prior)[0].dot(self._rows)

    def gaussian(self) -> Gaussian:
        gain = dgetrs(*self._factors, self._information)[0]
        covariance = self._prior.covariance - self._rows.T.dot(gain.dot(self._rows))
        return Gaussian(self.mean, (covariance + covariance.T) / 2)
