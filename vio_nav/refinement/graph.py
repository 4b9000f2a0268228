"""Solves the factors with GTSAM. Loop closures get a Cauchy loss, by iteratively reweighted least squares."""

from collections.abc import Callable, Iterable, Sequence

import gtsam
import numpy as np
from gtsam import EliminateQR  # new in 4.3, so an older release is refused here

from vio_nav.refinement.factors import Factor, Key

CAUCHY_SIGMAS = 3.0  # the residual at which a loop closure has half its weight
OUTLIER_WEIGHT = 0.25  # at about five sigma
MOST_ITERATIONS, SETTLED_WEIGHT = 8, 0.05
CACHED_MARGINALS = 500  # GTSAM keeps about 60 kB for each


class Graph:
    """The solved graph: each variable's mean and variances, and each loop closure's weight.

    The iterations start from the solution without loop closures. There a false one has a large residual, and so no
    weight with which to make that smaller. True ones, whose residuals the odometry's own uncertainty explains, gain
    weight at each iteration. The outliers are then left out altogether, since even a light one pulls loose odometry.
    """

    def __init__(self, trusted: Iterable[Factor], closures: Sequence[Factor], on_step: Callable[[], object]) -> None:
        base = gtsam.GaussianFactorGraph()
        for factor in trusted:
            base.push_back(_linear(factor))
        self._base, self._closures, self._marginals = base, closures, 0
        self._solve(np.zeros(len(closures)))
        loss = gtsam.noiseModel.mEstimator.Cauchy.Create(CAUCHY_SIGMAS)
        for iteration in range(MOST_ITERATIONS if closures else 0):
            on_step()
            weights = np.array([loss.weight(self._distance(closure)) for closure in closures])
            if iteration > 1 and np.abs(np.log(weights / self.weights)).max() < SETTLED_WEIGHT:
                break
            self._solve(weights)
        if (is_outlier := self.weights < OUTLIER_WEIGHT).any():
            self._solve(self.weights * ~is_outlier)

    def mean(self, key: Key) -> np.ndarray:
        return np.array(self._values.at(gtsam.symbol(key[0][0], key[1])))

    def variances(self, key: Key) -> np.ndarray:
        self._marginals += 1
        if self._marginals % CACHED_MARGINALS == 0:
            self._tree.deleteCachedShortcuts()
        return np.array(self._tree.marginalCovariance(gtsam.symbol(key[0][0], key[1])).diagonal())

    def _solve(self, weights: np.ndarray) -> None:
        self.weights, graph = weights, gtsam.GaussianFactorGraph()
        graph.push_back(self._base)
        for i in np.flatnonzero(weights).tolist():
            graph.push_back(_linear(self._closures[i], weights[i] ** 0.5))
        self._tree = gtsam.GaussianBayesTree()  # so that two are never in memory at once
        try:
            self._tree = graph.eliminateMultifrontal(function=EliminateQR)
            self._values = self._tree.optimize()
        except RuntimeError as error:  # GTSAM's only type of exception in Python
            raise np.linalg.LinAlgError(str(error)) from None

    def _distance(self, factor: Factor) -> float:
        return float(np.linalg.norm(sum(A @ self.mean(key) for key, A in factor.terms) - factor.b))


def _linear(factor: Factor, scale: float = 1.0) -> gtsam.JacobianFactor:
    """Make GTSAM's factor, by way of a conditional: in Python, only its constructor takes any number of variables."""
    terms = [(gtsam.symbol(kind[0], index), scale * A) for (kind, index), A in factor.terms]
    unit = gtsam.noiseModel.Unit.Create(len(factor.b))
    return gtsam.JacobianFactor(gtsam.GaussianConditional(terms, 1, scale * factor.b, unit))
