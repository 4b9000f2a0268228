"""A velocity that comes from the autopilot which fuses our output. docs/autopilot.md explains the loop.

While the autopilot follows us, even the changes of its velocity are our own corrections, and taking them for
acceleration makes the two filters swing ever wider. So the input is then not used at all: the last velocity is held,
and vision finds the truth as that velocity's drift. Once the feed has stopped, the changes are inertial again.

A smoother with nothing but vision and a smooth-motion prior shrinks an uncertain scale, and believes it. So the scale
is pinned when the loop closes, and its uncertainty is carried here instead.
"""

import math

import numpy as np

from vio_nav.estimation.sensors.drift import AIDED_TIME_S
from vio_nav.estimation.timeline.alignment import Motion, Shot
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.settings import Settings

LEARNING_S = 2.0  # of tracking, before the loop may close
OPENS_AFTER_S = 0.5  # without tracking; the feed has stopped by then
# The largest sigma of the scale at which it may close: while a GNSS fix makes waiting pay, without one, and again.
AIDED_SCALE_DOUBT, FIRST_SCALE_DOUBT, LATER_SCALE_DOUBT = 0.01, 0.05, 0.3
SCALE_CREEP = 0.001**2  # variance of the scale for each second that it rests on vision alone


class VelocityLoop:
    def __init__(self, first: Motion, settings: Settings) -> None:
        self.closed = self._has_closed = False
        self._is_independent = settings.velocity_independent
        # A receiver's fix does not show that the autopilot uses it: it may have been switched to our feed alone.
        self._knows_what_is_fused = settings.autopilot == "px4" and not settings.gnss_topic
        self._has_fix = bool(first.aided)
        self._velocity, self._offset = first.velocity, np.zeros(3)  # what is passed on, and that minus the input
        self._tracking_since = self._tracked_t = -math.inf
        self.position_covariance = np.zeros((3, 3))  # that the pinned scale leaves out
        self._scale_variance, self._with_scale = 0.0, np.zeros(3)  # and that scale's covariance with the position

    @property
    def _aided(self) -> bool:
        return self._has_fix and self._knows_what_is_fused

    @property
    def is_learning(self) -> bool:
        """Whether the estimate still leans on a velocity that feeding the autopilot would spoil."""
        return not (self._is_independent or self.closed or self._aided)

    def motion(self, motion: Motion) -> Motion:
        """Call once for each."""
        if self._is_independent:
            return motion
        self._has_fix = bool(motion.aided)
        if self.closed:
            travel, self._offset = motion.dt * self._velocity, self._velocity - motion.velocity
        else:
            self._offset = self._offset * (math.exp(-motion.dt / AIDED_TIME_S) if self._aided else 1.0)
            travel, self._velocity = motion.travel + motion.dt * self._offset, motion.velocity + self._offset
        if self._has_closed and not self._aided:
            motion = motion._replace(velocity_variance=None, aided=False)
        return motion._replace(travel=travel, velocity=self._velocity, held=self.closed)

    def at_frame(self, motion: Motion, shot: Shot) -> tuple[Motion, Shot]:
        if not self._has_closed:
            return motion, shot
        return motion._replace(velocity=self._velocity), shot._replace(travel=shot.offset_s * self._velocity)

    def travelled(self, travel: np.ndarray, dt: float) -> None:
        if self._has_closed and not self._aided:
            self._scale_variance += SCALE_CREEP * dt
            half = np.outer(self._with_scale + self._scale_variance * travel / 2, travel)
            self.position_covariance += half + half.T
            self._with_scale += self._scale_variance * travel

    def update(self, t: float, is_tracking: bool, smoother: Smoother) -> None:
        if self._is_independent:
            return
        if is_tracking:
            self._tracked_t = t
        elif t - self._tracked_t > OPENS_AFTER_S:
            self._tracking_since, self.closed = t, False
        if self._aided:
            self.closed, self._scale_variance, self._with_scale = False, 0.0, np.zeros(3)
        elif not self.closed and t - self._tracking_since > LEARNING_S:
            self._close(smoother)

    def _close(self, smoother: Smoother) -> None:
        first_doubt = AIDED_SCALE_DOUBT if self._has_fix else FIRST_SCALE_DOUBT
        if pinned := smoother.pin_scale(LATER_SCALE_DOUBT if self._has_closed else first_doubt):
            variance, with_scale = pinned
            self._scale_variance += variance
            self._with_scale += with_scale
            self.position_covariance += np.outer(with_scale, with_scale) / variance
            self.closed = self._has_closed = True
