"""The path by which corrections reach the autopilot: gently, or else in one step that is announced."""

import math
from typing import NamedTuple

import numpy as np

FOLLOW_TIME_S = 0.5  # of small corrections
RATE_TIME_S = FOLLOW_TIME_S / 4  # in which their speed follows, for critical damping
FOLLOW_MPS, CATCH_UP_S = 0.3, 10.0  # a large one comes no faster than this speed plus its size in this time
LARGEST_ACCELERATION_MPS2 = 0.5  # which the autopilot's IMU does not feel
LONGEST_BRIDGED_PAUSE_S = 3.0  # an autopilot dead-reckons well for this long
SMALLEST_STEP_M = 1.0


class Course(NamedTuple):
    """What is sent. `position` is the integral of `velocity`, by trapezoids, from one step to the next."""

    position: np.ndarray
    velocity: np.ndarray
    lag: np.ndarray  # the part of the corrections that is still to come
    rate: np.ndarray  # the part of `velocity` that brings it

    @classmethod
    def at(cls, position: np.ndarray, velocity: np.ndarray) -> "Course":
        return cls(position, velocity, np.zeros(3), np.zeros(3))

    def towards(self, position: np.ndarray, velocity: np.ndarray, dt: float) -> "Course":
        """The course `dt` later, when the estimate is at `position` and has `velocity`."""
        lag = position - self.position - (self.velocity + velocity + self.rate) * (dt / 2)
        size = math.hypot(*lag.tolist())
        change = lag * min(1 / FOLLOW_TIME_S, FOLLOW_MPS / max(size, 1e-9) + 1 / CATCH_UP_S) - self.rate
        gain = min(1 / RATE_TIME_S, LARGEST_ACCELERATION_MPS2 / max(math.hypot(*change.tolist()), 1e-9))
        rate = self.rate + change * gain * min(dt, RATE_TIME_S)
        reached = self.position + (self.velocity + velocity + rate) * (dt / 2)
        return Course(reached, velocity + rate, position - reached, rate)
