"""How far away the scene is: the level of the ground below, and the typical range of whatever else is in view.

Each landmark is tied loosely to one of the two. That keeps landmarks without parallax finite, and carries a rough scale
through a hover or a blind spell. The one that most landmarks are tied to is the estimator's unit of length.
The range changes by large factors, so its state is the logarithm: in metres, a smaller world would change less.
"""

import math

import numpy as np

from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

LEAST_DEPTH_M = 0.1
UNSET_M, UNSET_SIGMA = 100.0, 30.0  # no track is used until the initialiser has replaced this depth
GROUND_WALK = 0.1  # sigma of the ground level after flying as far as the height above it, as a share of that height
RANGE_WALK = 0.5  # the same of the range's logarithm, after flying as far as the range or turning by a radian
KNOWN_DEPTH = 0.2  # a sigma, as a share of the depth, below which one linearisation is enough
WELL_DOWN = 0.5  # the sine of the angle below the horizon from which a ray is expected to meet the ground


class SceneDepth(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.ground = layout.add_one(UNSET_SIGMA * UNSET_M, -UNSET_M)
        self.range = layout.add_one(UNSET_SIGMA, math.log(UNSET_M))
        self.looks_down = True  # most of the newest landmarks are tied to the ground

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        east, north, up = (now.velocity * step.dt).tolist()
        turned, ranges = (
            math.hypot(*now.rate.tolist()) * step.dt,
            math.hypot(east, north, up) / math.exp(now.x[self.range]),
        )
        step.walk[self.ground] = GROUND_WALK**2 * self.height(now.x) * math.hypot(east, north)
        step.walk[self.range] = RANGE_WALK**2 * (ranges + turned)

    def height(self, x: np.ndarray) -> float:
        """Return the height above the ground level."""
        return max(float(x[2] - x[self.ground]), LEAST_DEPTH_M)

    def height_sigma(self, x: np.ndarray, P: np.ndarray) -> float:
        """Return the sigma of `height`, as a share of it."""
        return math.sqrt(max(P[2, 2] - 2 * P[2, self.ground] + P[self.ground, self.ground], 0.0)) / self.height(x)

    def depth(self, x: np.ndarray) -> float:
        """Return the distance of the scene: the height, or for a camera that does not look down the range."""
        return self.height(x) if self.looks_down else max(math.exp(x[self.range]), LEAST_DEPTH_M)

    def depth_sigma(self, x: np.ndarray, P: np.ndarray) -> float:
        """Return the sigma of `depth`, as a share of it."""
        if self.looks_down:
            return self.height_sigma(x, P)
        return math.sqrt(max(P[self.range, self.range], 0.0))


def are_on_ground(rays: np.ndarray) -> np.ndarray:
    """Tell which world rays (3, n), of any length, point far enough down to be tied to the ground level."""
    return np.asarray(-rays[2] > WELL_DOWN * np.sqrt(np.add.reduce(rays * rays)))


def expected_rho(rays: np.ndarray, height: float, log_range: float) -> np.ndarray:
    """Return the inverse range at which the scene is expected along each world ray (3, n)."""
    down = -rays[2] / np.sqrt(np.add.reduce(rays * rays))
    return np.where(down > WELL_DOWN, down / max(height, LEAST_DEPTH_M), math.exp(-log_range))
