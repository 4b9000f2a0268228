"""The two Gaussians of the smoother, which every operation but vision's must change alike."""

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.state import KEYFRAME_STATES, POSITION, VELOCITY, YAW


def relinearised(gaussian: Gaussian, old: np.ndarray, new: np.ndarray, size: int, pairs: list[int]) -> Gaussian:
    """The Gaussian for models linearised at `new`, if it suited those at `old`.

    `size` states precede the keyframes, and among those `pairs` are the first of each east and north.

    Turning the whole flight about the vertical changes nothing that IMU and camera sense. That direction of the state
    depends on the estimate, and a covariance that did not follow it would find north in its own corrections.
    """
    east = np.array([*pairs, *range(size, len(old), KEYFRAME_STATES)])
    change, sweep = new - old, np.zeros(len(old))
    sweep[east], sweep[east + 1] = -change[east + 1], change[east]
    turn = east[len(pairs) :] + 3  # a keyframe's rotation counts from its nominal attitude, which halves the effect
    sweep[turn], sweep[turn + 1] = -change[turn + 1] / 2, change[turn] / 2
    P = gaussian.covariance
    pair = np.array([sweep, P[YAW] + sweep * (P[YAW, YAW] / 2)])
    return Gaussian(gaussian.mean + sweep * (gaussian.mean[YAW] - new[YAW]), P + pair.T.dot(pair[::-1].copy()))


class Belief:
    """`prior` has everything but the tracks in the window. `best` adds those, and models are linearised at it."""

    def __init__(self, start: Gaussian) -> None:
        self.prior, self.posterior = start, start.copy()
        self.size = len(start.mean)  # without the keyframes
        self.level_pairs = [POSITION.start, VELOCITY.start]  # states of east, each followed by north
        self.turns_freely = False  # what carries the state knows nothing of north

    @property
    def both(self) -> tuple[Gaussian, Gaussian]:
        return self.prior, self.posterior

    def propagate(self, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        for gaussian in self.both:
            gaussian.propagate(F, shift, noise)

    def measure(self, H: np.ndarray, residual: np.ndarray, noise: np.ndarray) -> None:
        """`residual` is the measurement less its prediction from `best`, and `noise` its variances."""
        old = self.posterior.mean.copy()
        value = residual + H.dot(old[: H.shape[1]])
        for gaussian in self.both:
            gaussian.measure_all(H, value, noise)
        self.relinearise(old)

    def relinearise(self, old: np.ndarray) -> None:
        """Call when a measurement has moved `best` away from `old`."""
        self.prior, self.posterior = (self.moved_to(each, old, self.posterior.mean) for each in self.both)

    def moved_to(self, gaussian: Gaussian, old: np.ndarray, new: np.ndarray) -> Gaussian:
        return relinearised(gaussian, old, new, self.size, self.level_pairs) if self.turns_freely else gaussian

    def move(self, states: slice | int | np.ndarray, change: np.ndarray | float) -> None:
        for gaussian in self.both:
            gaussian.mean[states] += change

    def inflate(self, directions: np.ndarray) -> None:
        """By an unknown step along each row of `directions`, over the leading states. A row's length is its sigma."""
        n, added = directions.shape[1], directions.T.dot(directions)
        for gaussian in self.both:
            gaussian.covariance[:n, :n] += added

    def inflate_states(self, states: slice, sigma: float | np.ndarray) -> None:
        self.inflate(np.eye(states.stop)[states] * np.reshape(sigma, (-1, 1)))
