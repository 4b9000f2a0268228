"""A surface that moves, such as water or cloud: its velocity `w` is a state, and it carries the older keyframes along.

    c_k <- c_k + w dt

In the frame of the surface its landmarks stand still, so the tracks still tell attitude and changes of velocity.
"""

import numpy as np

from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import Layout

SPEED_SIGMA_MPS = 5.0  # of a wind, or of waves
FLUID_WALK = 0.3**2  # (m/s)^2 for each height flown: a current differs from place to place
RIGID_WALK = 0.1**2  # the same for a layer that keeps its pattern, and so drifts as one
SHEAR_WALK = 2.0**2  # and where the view does not move as one, as near a bank
FLUID_JITTER = 0.002  # of the depth: a pattern that is being renewed shifts to and fro as a whole
RESTING_MPS, REST_GATE = 0.1, 11.8  # the gate is as rare as three sigma
TIME_WALK = 0.03**2  # (m/s)^2 a second


class Surface(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.velocity = layout.add([0.0] * 2)
        self.is_moving = False  # by the images, so that its velocity is modelled here

    @property
    def biases(self) -> dict[str, slice]:
        return {"scene": self.velocity}

    def begin(self, belief: Belief) -> None:
        """Take the surface for another, whose velocity is unknown."""
        belief.decay(self.velocity, 0.0, SPEED_SIGMA_MPS**2)
        self.is_moving = True

    def end(self, belief: Belief) -> None:
        """Take what is tracked for fixed ground again."""
        belief.decay(self.velocity, 0.0, 0.0)
        self.is_moving = False

    def may_rest(self, belief: Belief) -> bool:
        w, P = belief.posterior.mean[self.velocity], belief.posterior.covariance[self.velocity, self.velocity]
        return bool(w.dot(np.linalg.solve(P + RESTING_MPS**2 * np.eye(2), w)) < REST_GATE)

    def wander(self, belief: Belief, dt: float, heights: float, walk: float) -> None:
        """Let the velocity change over the time between two keyframes, which lie `heights` apart."""
        belief.decay(self.velocity, 1.0, walk * heights + TIME_WALK * dt)

    def carry(self, belief: Belief, dt: float) -> None:
        """Move the older keyframes with the surface, over the time between the two newest."""
        belief.shift(belief.east[1:-1], self.velocity, dt * np.eye(2))
