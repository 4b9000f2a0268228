"""The two Gaussians of the smoother, which every operation but vision's must change alike."""

import numpy as np

from vio_nav.estimation.gaussian import Gaussian


class Beliefs:
    """`prior` has everything but the tracks in the window. `best` adds those, and models are linearised at it."""

    def __init__(self, start: Gaussian) -> None:
        self.prior, self.best = start, start.copy()

    @property
    def both(self) -> tuple[Gaussian, Gaussian]:
        return self.prior, self.best

    def propagate(self, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        for gaussian in self.both:
            gaussian.propagate(F, shift, noise)

    def measure(self, H: np.ndarray, residual: np.ndarray, noise: np.ndarray) -> None:
        """`residual` is the measurement less its prediction from `best`, and `noise` its variances."""
        value = residual + H.dot(self.best.mean[: H.shape[1]])
        for gaussian in self.both:
            gaussian.measure_all(H, value, noise)

    def move(self, states: slice | int | np.ndarray, change: np.ndarray | float) -> None:
        for gaussian in self.both:
            gaussian.mean[states] += change

    def widen(self, directions: np.ndarray) -> None:
        """By an unknown step along each row of `directions`, over the leading states. A row's length is its sigma."""
        n, added = directions.shape[1], directions.T.dot(directions)
        for gaussian in self.both:
            gaussian.covariance[:n, :n] += added

    def loosen(self, states: slice, sigma: float | np.ndarray) -> None:
        self.widen(np.eye(states.stop)[states] * np.reshape(sigma, (-1, 1)))
