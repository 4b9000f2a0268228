"""The two Gaussians of the smoother, which every operation but vision's must change alike."""

from collections.abc import Iterable

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.state import KEYFRAME_STATES, POSITION, VELOCITY, YAW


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
        self.carry_over(self.both, old, self.posterior.mean)

    def carry_over(self, gaussians: Iterable[Gaussian], old: np.ndarray, new: np.ndarray) -> None:
        """Make Gaussians that suit models linearised at `old` suit those at `new`.

        Turning the whole flight about the vertical changes nothing that IMU and camera sense. That direction of the
        state depends on the estimate, and a covariance that did not follow it would find north in its own corrections.
        With s the change of that direction, and e the unit vector of the heading error:

            P <- T P T^T,    T = I + s e^T
        """
        if not self.turns_freely:
            return
        change, sweep = (new - old).tolist(), [0.0] * len(old)
        for east in self.level_pairs:
            sweep[east : east + 2] = -change[east + 1], change[east]
        for first in range(self.size, len(old), KEYFRAME_STATES):
            x, y, _, turn_x, turn_y = change[first : first + 5]
            # A keyframe's rotation counts from its nominal attitude, which halves the effect.
            sweep[first : first + 5] = -y, x, 0.0, -turn_y / 2, turn_x / 2
        s, heading = np.array(sweep), new[YAW]
        for gaussian in gaussians:
            half = gaussian.covariance[YAW] + s * (gaussian.covariance[YAW, YAW] / 2)
            gaussian.mean = gaussian.mean + s * (gaussian.mean[YAW] - heading)
            gaussian.add_products(np.array([s, half]), np.array([half, s]))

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
            half = P[states] + P[states, states].dot(G.T) / 2
            gaussian.mean += G.dot(gaussian.mean[states])
            gaussian.add_products(np.concatenate([G.T, half]), np.concatenate([half, G.T]))

    def inflate_states(self, states: slice, sigma: float | np.ndarray) -> None:
        self.inflate(np.eye(states.stop)[states] * np.reshape(sigma, (-1, 1)))
