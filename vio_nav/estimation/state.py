"""The state of `fused`: the aircraft's motion first, then whatever each sensor asks for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

POSITION, VELOCITY, ATTITUDE = (
    slice(0, 3),
    slice(3, 6),
    slice(6, 9),
)  # the last is the attitude error
MOTION, YAW = slice(0, 9), 8
# The keyframes' states follow the sensors'. Each has its camera's position (3), the world rotation from its nominal
# attitude (3), and then the correction of its focal length, the ground level and the log of the scene's range.
KEYFRAME_STATES, ZOOM, GROUND, RANGE = 9, 6, 7, 8
GRAVITY = np.array([0.0, 0.0, -9.80665])
EYE = np.eye(3)


class CameraPose(NamedTuple):
    position: np.ndarray
    R_wc: np.ndarray


class Layout:
    """Hands out places in the state, and collects their first means and variances."""

    def __init__(self) -> None:
        self.mean: list[float] = []
        self.variance: list[float] = []

    def add(self, sigma: Sequence[float] | np.ndarray, mean: Sequence[float] | np.ndarray | None = None) -> slice:
        first = len(self.mean)
        self.mean += [0.0] * len(sigma) if mean is None else list(mean)
        self.variance += [each * each for each in sigma]
        return slice(first, len(self.mean))

    def add_one(self, sigma: float, mean: float = 0.0) -> int:
        return self.add([sigma], [mean]).start


class Nominal(NamedTuple):
    """The best guess, at which every model is linearised. Vectors are in the world frame."""

    x: np.ndarray  # the state, without the keyframes
    R_wb: np.ndarray
    rate: np.ndarray
    acceleration: np.ndarray
    is_inertial: bool  # rates and accelerations carry the state

    @property
    def position(self) -> np.ndarray:
        return self.x[POSITION]

    @property
    def velocity(self) -> np.ndarray:
        return self.x[VELOCITY]


class Transition:
    """One step, x = F x + shift + w, as the sensors fill it in. `walk` is added to the diagonal of `Q`."""

    def __init__(self, size: int, dt: float) -> None:
        self.dt = dt
        self.F, self.Q, self.walk = np.eye(size), np.zeros((size, size)), np.zeros(size)
        self.keep = self.F.reshape(-1)[:: size + 1]  # the diagonal of F

    def markov(self, states: slice | int, variance: float | np.ndarray, time_s: float) -> None:
        """Model a first-order Gauss-Markov error of this variance and time constant."""
        keep = math.exp(-self.dt / time_s)
        self.keep[states] = keep
        self.walk[states] += variance * (1 - keep * keep)

    def add_velocity_noise(self, variance: float | np.ndarray, spread: float = 1 / 3) -> None:
        """Add an unknown change of velocity. `spread` is 1/3 if it is a random walk, and 1/4 if it comes evenly."""
        self.walk[VELOCITY] += variance
        self.walk[POSITION] += variance * self.dt**2 * spread
        self.Q[POSITION, VELOCITY] += EYE * (variance * self.dt / 2)
        self.Q[VELOCITY, POSITION] = self.Q[POSITION, VELOCITY]

    def noise(self) -> np.ndarray:
        return self.Q + np.diag(self.walk)
