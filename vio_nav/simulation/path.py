"""The true motion of a scenario: its legs, joined by smooth turns, in light turbulence."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from vio_nav.simulation.noise import wander
from vio_nav.simulation.scenario import Scenario

STEP_S = 0.05
GRAVITY_MPS2 = 9.81
ROCKING_DEG = 1.5
SHAKE_S, SHAKE_TURN_S = 0.5, 0.3  # over which the quick sway and the quick turns are smooth


class FlightPath:
    """Position, velocity and attitude at any times (n,) from the start. The mean ground is at height zero."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        t = np.arange(0, scenario.duration_s + 1, STEP_S)
        legs = np.array(scenario.legs)
        legs[:, 2] = np.unwrap(np.radians(legs[:, 2]))
        current = np.minimum(np.searchsorted(np.cumsum(legs[:, 0]), t, side="right"), len(legs) - 1)
        is_multirotor = scenario.aircraft == "multirotor"
        speed, course, climb = _smoothed(legs[current, 1:], 1.2 if is_multirotor else 2.5).T
        sway = _smoothed(wander(rng, len(t), STEP_S, 4.0), 1.0)
        velocity = np.column_stack([speed * np.cos(course), speed * np.sin(course), climb])
        aloft = np.tanh(np.maximum(climb.cumsum() * STEP_S, 0)[:, None] / 3) ** 2 if scenario.from_ground else 1.0
        velocity += scenario.gust_m * np.gradient(sway * aloft, STEP_S, axis=0)
        rocking = np.radians(ROCKING_DEG) * _smoothed(wander(rng, len(t), STEP_S, 1.0), 0.25)
        velocity += scenario.shake_m * np.gradient(_shake(rng, len(t), SHAKE_S) * aloft, STEP_S, axis=0)
        rocking += np.radians(scenario.shake_deg) * _shake(rng, len(t), SHAKE_TURN_S)
        self._velocity = CubicSpline(t, velocity)
        self._travel, self.start = self._velocity.antiderivative(), np.array([0.0, 0.0, scenario.height_m])

        east, north, _ = self._velocity(t, 1).T / GRAVITY_MPS2
        ahead, left = east * np.cos(course) + north * np.sin(course), north * np.cos(course) - east * np.sin(course)
        pitch = np.arctan(ahead) if is_multirotor else -np.arctan2(climb, np.maximum(speed, 5))
        self._angles = CubicSpline(t, np.column_stack([-np.arctan(left), pitch, course]) + rocking * aloft)

    def position(self, t: np.ndarray) -> np.ndarray:
        return self.start + self._travel(t)

    def velocity(self, t: np.ndarray) -> np.ndarray:
        return self._velocity(t)

    def attitude(self, t: np.ndarray) -> Rotation:
        return Rotation.from_euler("xyz", self._angles(t))


def _shake(rng: np.random.Generator, count: int, seconds: float) -> np.ndarray:
    """Draw smoothed white noise (count, 3) of unit sigma."""
    width = seconds / STEP_S
    smooth = gaussian_filter1d(rng.standard_normal((count, 3)), width, axis=0, mode="wrap", truncate=6)
    return np.asarray(smooth * np.sqrt(2 * np.sqrt(np.pi) * width))


def _smoothed(values: np.ndarray, seconds: float) -> np.ndarray:
    return gaussian_filter1d(values, seconds / STEP_S, axis=0, mode="nearest")
