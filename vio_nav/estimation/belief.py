"""The two Gaussians of the smoother, which every operation but vision's must change alike."""

from collections.abc import Iterable

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.state import ATTITUDE, KEYFRAME_STATES, POSITION, VELOCITY


class Belief:
    """`prior` has everything but the tracks in the window. `posterior` adds those, and models are linearised at it."""

    def __init__(self, start: Gaussian) -> None:
        self.prior, self.posterior = start, start.copy()
        self.size = len(start.mean)  # without the keyframes
        self.level_pairs: list[int] = []  # other states of east, each followed by north
        self.turns_freely = False  # what carries the state knows nothing of north

    @property
    def both(self) -> tuple[Gaussian, Gaussian]:
        return self.prior, self.posterior

    @property
    def east(self) -> np.ndarray:
        """The states that hold east of the aircraft and of each keyframe. North follows each."""
        return np.array([POSITION.start, *range(self.size, len(self.posterior.mean), KEYFRAME_STATES)])

    def propagate(self, F: np.ndarray, shift: np.ndarray, noise: np.ndarray) -> None:
        changed, noise = (np.eye(len(F)) != F).any(axis=1).nonzero()[0], (noise + noise.T) / 2
        for gaussian in self.both:
            gaussian.propagate(changed, F[changed], shift, noise)

    def measure(self, H: np.ndarray, residual: np.ndarray, noise: np.ndarray) -> None:
        """Update both with a measurement: its `residual` from `posterior`'s prediction, and its `noise` variances."""
        old = self.posterior.mean.copy()
        value = residual + H.dot(old[: H.shape[1]])
        for gaussian in self.both:
            gaussian.measure_all(H, value, noise)
        self.relinearise(old)

    def guess(self, H: np.ndarray, value: np.ndarray, sigma: float | np.ndarray) -> None:
        """Move H x to a value that is near enough to linearise at, and take that for a measurement of this sigma."""
        n, old = H.shape[1], self.posterior.mean
        change = value - H.dot(old[:n])
        covariance, noise = H.dot(self.posterior.covariance[:n, :n]).dot(H.T), np.ones(len(H)) * sigma**2
        if (covariance.diagonal() < noise / 4).all() and (change**2 < noise).all():  # it is known better already
            return
        self.move(slice(n), np.linalg.lstsq(H, change, rcond=None)[0])
        self.inflate(np.linalg.lstsq(H, np.diag(np.sqrt(noise + change**2)), rcond=None)[0].T)
        self.measure(H, np.zeros(len(H)), noise)

    def relinearise(self, old: np.ndarray) -> None:
        """Carry both Gaussians over to a new estimate, after a measurement has moved `posterior` away from `old`."""
        self.carry_over(self.both, old, self.posterior.mean)

    def carry_over(self, gaussians: Iterable[Gaussian], old: np.ndarray, new: np.ndarray) -> None:
        """Make Gaussians that suit models linearised at `old` suit those at `new`.

        The camera cannot sense a turn of the whole flight. Nor can the IMU about the vertical, and about other axes
        hardly better than its bias. Those directions of the state depend on the estimate, and a covariance that did
        not follow them would find the attitude in its own corrections. With S their change, as in an invariant EKF:

            x <- x + S (attitude error - its estimate)
        """
        if not self.turns_freely:
            return
        change, S = new - old, np.zeros((len(old), 3))
        moved = np.append(self.east, VELOCITY.start)[:, None] + np.arange(3)
        turned = moved[1:-1] + 3  # a keyframe's rotation counts from its nominal attitude, which halves the effect
        S[moved], S[turned] = rotations.skews(-change[moved]), rotations.skews(change[turned] / -2)
        for east in self.level_pairs:
            S[east : east + 2, 2] = -change[east + 1], change[east]
        for gaussian in gaussians:
            gaussian.add_states(S, ATTITUDE)
            gaussian.mean -= S.dot(new[ATTITUDE])

    def move(self, states: slice | int | np.ndarray, change: np.ndarray | float) -> None:
        for gaussian in self.both:
            gaussian.mean[states] += change

    def inflate(self, directions: np.ndarray) -> None:
        """Add an unknown step along each row of `directions`, over the leading states. A row's length is its sigma."""
        n, added = directions.shape[1], directions.T.dot(directions)
        for gaussian in self.both:
            gaussian.covariance[:n, :n] += added

    def inflate_position(self, covariance: np.ndarray, with_pairs: tuple[int, ...] = ()) -> None:
        """Add an unknown horizontal shift, of covariance (2, 2), to the aircraft and its whole window."""
        east, (variances, axes) = np.array([*self.east, *with_pairs]), np.linalg.eigh(covariance)
        directions = np.zeros((2, len(self.posterior.mean)))
        directions[0, east] = directions[1, east + 1] = 1
        self.inflate((axes * np.sqrt(np.maximum(variances, 0.0))).T.dot(directions))

    def decay(self, states: slice, keep: float, variance: float) -> None:
        """Multiply these states by `keep`, and add noise of this variance."""
        index = np.arange(states.start, states.stop)
        for gaussian in self.both:
            gaussian.mean[states] *= keep
            gaussian.probes.effect[states] *= keep
            gaussian.covariance[states] *= keep
            gaussian.covariance[:, states] *= keep
            gaussian.covariance[index, index] += variance

    def shift(self, east: np.ndarray, states: slice, J: np.ndarray) -> None:
        """Add J x[states], which is (2,), to each of these pairs of east and north."""
        G = np.zeros((len(self.posterior.mean), J.shape[1]))
        G[east], G[east + 1] = J
        for gaussian in self.both:
            gaussian.add_states(G, states)

    def inflate_states(self, states: slice | np.ndarray, sigma: float | np.ndarray) -> None:
        """Add an unknown step of this sigma to each of these states."""
        index = np.r_[states]
        for gaussian in self.both:
            gaussian.covariance[index, index] += np.square(sigma)
