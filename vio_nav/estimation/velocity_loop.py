"""A velocity that comes from the autopilot which fuses our output. docs/autopilot.md explains the loop.

While the autopilot follows us, even the changes of its velocity are our own corrections, and taking them for
acceleration makes the two filters swing ever wider. So once the loop has closed, that input counts as absent.
Its attitude then aligns to our track, so where there is a raw IMU it serves only until the aircraft has flown.
"""

import math

from vio_nav.core.settings import Settings
from vio_nav.synchronisation.alignment import Motion

LEARNING_S = 2.0  # of tracking, before the loop may close
OPENS_AFTER_S = 0.5  # without tracking or an IMU; the feed has stopped by then
SCALE_SIGMA = 0.05  # the largest sigma of the scale at which the loop may close
SLOW_MPS = 1.0  # from here an IMU learns the scale by itself, as the aircraft gathers speed


class VelocityLoop:
    def __init__(self, settings: Settings) -> None:
        self.closed = self._has_closed = self._is_aided = False
        self._is_independent = settings.velocity_independent
        # A receiver's fix does not show that the autopilot uses it: it may have been switched to our feed alone.
        self._knows_what_is_fused = settings.autopilot == "px4"
        self._tracking_since = self._tracked_t = -math.inf

    @property
    def is_learning(self) -> bool:
        """Whether the estimate still leans on a velocity that feeding the autopilot would spoil."""
        return not (self._is_independent or self.closed or self._is_aided)

    def heard(self, motion: Motion, has_flown: bool) -> Motion:
        """Return the motion without a velocity that may be feedback of our own output."""
        self._is_aided = self._knows_what_is_fused and bool(motion.aided) and motion.imu is None
        if self._is_aided or not self._has_closed:
            return motion
        if self.closed:
            return motion._replace(stale=(*motion.stale, "velocity"), attitude_is_echo=has_flown)
        return motion._replace(velocity_variance=None, aided=False)

    def update(self, motion: Motion, is_tracking: bool, scale_sigma: float, speed_mps: float) -> None:
        t, has_imu = motion.t, motion.imu is not None
        if is_tracking:
            self._tracked_t = t
        elif t - self._tracked_t > OPENS_AFTER_S:
            self._tracking_since, self.closed = t, self.closed and has_imu
        if self._is_independent or self._is_aided:
            self.closed = False
            return
        needs_no_velocity = has_imu and (motion.fix or speed_mps < SLOW_MPS or "velocity" in motion.stale)
        has_learnt = t - self._tracking_since > LEARNING_S and (scale_sigma < SCALE_SIGMA or self._has_closed)
        if needs_no_velocity or has_learnt:
            self.closed = self._has_closed = True
