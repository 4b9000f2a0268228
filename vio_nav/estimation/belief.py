"""The two Gaussians of the smoother, which every operation but vision's must change alike."""

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.state import KEYFRAME_STATES, POSITION, VELOCITY, YAW


def relinearised(gaussian: Gaussian, old: np.ndarray, new: np.ndarray, size: int, pairs: list[int]) -> Gaussian:
    """The Gaussian for models linearised at `new`, if it suited those at `old`.

    `size` states precede the keyframes, and among those `pairs` are the first of each east and north.

    Turning the whole flight about the vertical changes nothing that IMU and camera sense. That direction of the state
    depends on the estimate, and a covariance that did not follow it would find north in its own corrections.
    With s the change of that direction, and e the unit vector of the heading error:

        P <- T P T^T,    T = I + s e^T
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
    """`prior` has everything but the tracks in the window. `posterior` adds those, and models are linearised at it."""

    def __init__(self, start: Gaussian) -> None:
        self.prior, self.posterior = start, start.copy()
        self.size = len(start.mean)  # without the keyframes
        self.level_pairs = [POSITION.start, VELOCITY.start]  # states of east, each followed by north
        self.turns_freely = False  # what carries the state knows nothing of north

    @property
    def both(self) -> tuple[Gaussian, Gaussian]:
        return self.prior, self.posterior

    @property
    def east(self) -> np.ndarray:
        """The states that hold east of the aircraft and of each keyframe. North follows each."""
        return np.array([POSITION.start, *range(self.size, len(self.posterior.mean), KEYFRAME_STATES)])

    def propagate(self, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        for gaussian in self.both:
            gaussian.propagate(F, shift, noise)

    def measure(self, H: np.ndarray, residual: np.ndarray, noise: np.ndarray) -> None:
        """`residual` is the measurement less its prediction from `posterior`, and `noise` its variances."""
        old = self.posterior.mean.copy()
        value = residual + H.dot(old[: H.shape[1]])
        for gaussian in self.both:
            gaussian.measure_all(H, value, noise)
        self.relinearise(old)

    def relinearise(self, old: np.ndarray) -> None:
        """Call when a measurement has moved `posterior` away from `old`."""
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

    def inflate_position(self, covariance: np.ndarray, with_pairs: tuple[int, ...] = ()) -> None:
        """By an unknown horizontal shift, of covariance (2, 2), of the aircraft and its whole window."""
        east, (variances, axes) = np.array([*self.east, *with_pairs]), np.linalg.eigh(covariance)
        directions = np.zeros((2, len(self.posterior.mean)))
        directions[0, east] = directions[1, east + 1] = 1
        self.inflate((axes * np.sqrt(np.maximum(variances, 0.0))).T.dot(directions))

    def decay(self, states: slice, keep: float, variance: float) -> None:
        """x[states] <- keep x[states] + noise of this variance."""
        index = np.arange(states.start, states.stop)
        for gaussian in self.both:
            gaussian.mean[states] *= keep
            gaussian.covariance[states] *= keep
            gaussian.covariance[:, states] *= keep
            gaussian.covariance[index, index] += variance

    def shift(self, east: np.ndarray, states: slice, J: np.ndarray) -> None:
        """Add J x[states], which is (2,), to each of these pairs of east and north."""
        G = np.zeros((len(self.posterior.mean), J.shape[1]))
        G[east], G[east + 1] = J
        for gaussian in self.both:
            P = gaussian.covariance
            half = G.dot(P[states] + P[states, states].dot(G.T) / 2)
            gaussian.mean += G.dot(gaussian.mean[states])
            P += half + half.T

    def inflate_states(self, states: slice, sigma: float | np.ndarray) -> None:
        self.inflate(np.eye(states.stop)[states] * np.reshape(sigma, (-1, 1)))
