"""A Gaussian over a state that can grow and shrink, with the linear operations of a Kalman filter."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgesv, dpotrf, dpotrs, dpstrf, dtrtri, dtrtrs

RANK_TOLERANCE = 1e-11  # of a unit diagonal: less is rounding
AXES = 3  # of each probe


@dataclass
class Probes:
    """Faults that the filter takes for zero, followed through every operation on it (Willsky and Jones, 1976).

    Were the faults theta, the true state would be the mean + effect theta, and each innovation would show a part of it.
    """

    effect: np.ndarray  # (states, probes * AXES)
    evidence: np.ndarray  # (probes, AXES) the innovations, correlated with what each probe would do to them
    information: np.ndarray  # (probes, AXES, AXES)

    @staticmethod
    def none(states: int, count: int) -> "Probes":
        return Probes(np.zeros((states, count * AXES)), np.zeros((count, AXES)), np.zeros((count, AXES, AXES)))

    def copy(self) -> "Probes":
        return Probes(self.effect.copy(), self.evidence.copy(), self.information.copy())

    def begin(self, probes: slice, effect: np.ndarray) -> None:
        """Start these probes anew. `effect` (leading states, probes, AXES) is what each does at its onset."""
        by_probe = self.effect.reshape(len(self.effect), -1, AXES)
        by_probe[:, probes], self.evidence[probes], self.information[probes] = 0, 0, 0
        by_probe[: len(effect), probes] = effect

    def copy_over(self, source: np.ndarray, target: np.ndarray) -> None:
        by_probe = self.effect.reshape(len(self.effect), -1, AXES)
        by_probe[:, target] = by_probe[:, source]
        self.evidence[target], self.information[target] = self.evidence[source], self.information[source]

    def measure(self, states: slice, H: np.ndarray, innovation: np.ndarray, gain: np.ndarray) -> None:
        """Follow a whitened measurement H x[states], which moved the mean by innovation . gain."""
        shown = H.dot(self.effect[states])
        by_probe = np.ascontiguousarray(shown.T).reshape(len(self.evidence), AXES, len(H))
        self.effect = _add_products(self.effect, gain, shown, -1.0)
        self.evidence += innovation.dot(shown).reshape(-1, AXES)
        self.information += by_probe @ by_probe.transpose(0, 2, 1)


@dataclass
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray
    probes: Probes = field(default_factory=lambda: Probes.none(0, 0))

    def __post_init__(self) -> None:
        if not len(self.probes.effect):
            self.probes = Probes.none(len(self.mean), 0)

    def copy(self) -> "Gaussian":
        return Gaussian(self.mean.copy(), self.covariance.copy(), self.probes.copy())

    def propagate(self, changed: np.ndarray, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Step the leading states to F x + shift + w. F has only the rows `changed`, and w the covariance `noise`."""
        n, P, effect = len(shift), self.covariance, self.probes.effect
        self.mean[changed], effect[changed] = F.dot(self.mean[:n]), F.dot(effect[:n])
        self.mean[:n] += shift
        rows = F.dot(P[:n])
        rows[:, changed] = _symmetric(rows[:, :n].dot(F.T))
        P[changed], P[:, changed] = rows, rows.T
        P[:n, :n] += noise

    def measure_all(self, H: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
        """Update with values = H x + noise, over the leading states."""
        n = H.shape[1]
        HP = H.dot(self.covariance[:n])
        root = _cholesky(HP[:, :n].dot(H.T) + np.diag(variances))
        whitener = dtrtri(root, lower=True)[0]
        rows, innovation = whitener.dot(HP), whitener.dot(values - H.dot(self.mean[:n]))
        self.mean += innovation.dot(rows)
        self.probes.measure(slice(n), whitener.dot(H), innovation, rows)
        self.add_products(rows, rows, -1.0)

    def pull(self, gradient: np.ndarray) -> None:
        """Add the cost -gradient . x, which moves the mean and favours the faults that lie its way."""
        self.mean += self.covariance.dot(gradient)
        self.probes.evidence += gradient.dot(self.probes.effect).reshape(-1, AXES)

    def add_states(self, G: np.ndarray, states: slice) -> None:
        """Add G x[states] to the whole state."""
        P = self.covariance
        half = P[states] + P[states, states].dot(G.T) / 2
        self.mean += G.dot(self.mean[states])
        self.probes.effect = _add_products(self.probes.effect, G.T, self.probes.effect[states].copy())
        self.add_products(np.concatenate([G.T, half]), np.concatenate([half, G.T]))

    def add_products(self, left: np.ndarray, right: np.ndarray, gain: float = 1.0) -> None:
        """Add gain left^T right, which must be symmetric, to the covariance in place."""
        self.covariance = _add_products(self.covariance, left, right, gain)

    def append(self, J: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Add the states J x + shift + w, from the leading states. `noise` is the covariance of w."""
        n = J.shape[1]
        cross = J.dot(self.covariance[:n])
        self.mean = np.concatenate([self.mean, J.dot(self.mean[:n]) + shift])
        self.probes.effect = np.concatenate([self.probes.effect, J.dot(self.probes.effect[:n])])
        old, P = len(self.covariance), np.empty((len(self.mean), len(self.mean)))
        P[:old, :old], P[old:, :old], P[:old, old:] = self.covariance, cross, cross.T
        P[old:, old:], self.covariance = _symmetric(cross[:, :n].dot(J.T) + noise), P

    def redefine(self, states: slice, J: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        """Let these states be J x + shift + w from now on."""
        rows = J.dot(self.covariance)
        rows[:, states] = _symmetric(rows.dot(J.T) + noise)
        self.mean[states], self.probes.effect[states] = J.dot(self.mean) + shift, J.dot(self.probes.effect)
        self.covariance[states], self.covariance[:, states] = rows, rows.T

    def remove(self, states: slice) -> None:
        start, stop, P = states.start, states.stop, self.covariance
        parts = self.mean, P, self.probes.effect
        self.mean, P, self.probes.effect = (np.concatenate([each[:start], each[stop:]]) for each in parts)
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
        self._first, self._H, self._innovation = first, H, values + H.dot(at - prior.mean[first:])
        self.mean = prior.mean + dpotrs(self._root, self._innovation, lower=True)[0].dot(self._rows)

    def gaussian(self) -> Gaussian:
        """Return the whole result, which costs more than its mean."""
        whitener = dtrtri(self._root, lower=True)[0]
        rows, H, innovation = (whitener.dot(each) for each in (self._rows, self._H, self._innovation))
        result = Gaussian(self.mean, self._prior.covariance.copy(), self._prior.probes.copy())
        result.probes.measure(slice(self._first, None), H, innovation, rows)
        result.add_products(rows, rows, -1.0)
        return result


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a linear system without NumPy's checks, which cost more than a small matrix's solution."""
    *_, x, failed = dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return np.asarray(x)


def _add_products(matrix: np.ndarray, left: np.ndarray, right: np.ndarray, gain: float = 1.0) -> np.ndarray:
    """Return matrix + gain left^T right, in the matrix's own memory."""
    if not (matrix.size and len(left)):
        return matrix
    return np.asarray(dgemm(gain, right.T, left.T, 1.0, matrix.T, trans_b=True, overwrite_c=True).T)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric part.

    No measurement damps the skew part that rounding leaves, and within an hour it would spoil the covariance.
    """
    return (matrix + matrix.T) / 2


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive")
    return np.asarray(root)
