"""The zero-velocity update (ZUPT): on the ground the camera is too close to see, but the IMU is quiet."""

import math

import numpy as np

from vio_nav.estimation.sensors.scene_depth import KNOWN_DEPTH, SceneDepth
from vio_nav.estimation.sensors.sensor import GATES, Measurement, Sensor
from vio_nav.estimation.state import VELOCITY, YAW, Nominal
from vio_nav.synchronisation.alignment import Motion

QUIET_S, SMOOTHING_S = 0.7, 0.5
# Of a frame's mean rate and force about their recent means. Even a calm hover corrects itself by more.
QUIET_RATE, QUIET_FORCE_MPS2 = 0.012, 0.35
LARGEST_RATE = 0.15  # what a gyro's bias can be
NEAR_GROUND_M = 1.5
SIGMA_MPS, SINKING_MPS = 0.03, 0.2
SLIDING_MPS = 1.5  # a speed up to this, after a landing, is the error of a blind descent


class ZeroVelocity(Sensor):
    """Only the horizontal speed is held: a gentle lift-off is just as quiet, and the barometer holds the height.

    Steady flight in calm air is quiet too. So before the first flight, something else must speak for the ground.
    """

    def __init__(self, scene: SceneDepth, is_vouched_for: bool) -> None:
        self.is_standing = self.has_flown = False
        self._scene = scene
        self._quiet_s, self._is_low, self._sees_motion, self._is_vouched_for = 0.0, True, False, is_vouched_for
        self._recent: np.ndarray | None = None

    @property
    def may_stand(self) -> bool:
        return self._is_low and not self._sees_motion

    def would_learn(self, sees_motion: bool) -> bool:
        return sees_motion != self._sees_motion or not self._is_vouched_for

    def take_view(self, sees_motion: bool, is_blank: bool) -> None:
        self._sees_motion = sees_motion
        self._is_vouched_for |= not (is_blank or sees_motion)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        is_aloft = (
            self._scene.height(now.x) > 2 * NEAR_GROUND_M and self._scene.height_sigma(now.x, covariance) < KNOWN_DEPTH
        )
        self.has_flown |= is_aloft or abs(now.position[2]) > NEAR_GROUND_M
        self._is_low = not self.has_flown or self._scene.height(now.x) < NEAR_GROUND_M
        self._is_vouched_for |= self.has_flown or covariance[VELOCITY.start, VELOCITY.start] < SLIDING_MPS**2
        self._is_vouched_for |= motion.velocity_is_zero or (motion.range_m or math.inf) < NEAR_GROUND_M
        is_still = self._is_low and self._is_quiet(motion) and not self._sees_motion and self._is_vouched_for
        if self.has_flown and abs(now.velocity[2]) > SINKING_MPS:  # a steady descent is quiet too
            is_still = False
        self._quiet_s = self._quiet_s + motion.dt if is_still else 0.0
        self.is_standing = False
        if self._quiet_s <= QUIET_S:
            return []
        H = np.zeros((2, len(now.x)))
        H[:, VELOCITY] = np.eye(3)[:2]
        H[:, YAW] = now.velocity[1], -now.velocity[0]  # it is the speed in the body that is zero: this tells no north
        still = Measurement(-now.velocity[:2], H, np.full(2, SIGMA_MPS**2))
        agrees = still.nis(covariance) < GATES[2]
        has_landed = self.has_flown and self._quiet_s > 2 * QUIET_S and math.hypot(*still.residual) < SLIDING_MPS
        self.is_standing = agrees or has_landed
        if agrees:
            return [still]
        return [still._replace(anchor=slice(VELOCITY.start, VELOCITY.start + 2))] if has_landed else []

    def _is_quiet(self, motion: Motion) -> bool:
        span = motion.imu
        if span is None:
            return False
        reading = np.concatenate([span.dt.dot(span.rates) / span.dt.sum(), span.mean_force])
        recent = reading if self._recent is None else self._recent
        self._recent = recent - (reading - recent) * math.expm1(-motion.dt / SMOOTHING_S)
        rate, force = np.linalg.norm((reading - recent).reshape(2, 3), axis=1).tolist()
        return rate < QUIET_RATE and force < QUIET_FORCE_MPS2 and math.hypot(*reading[:3].tolist()) < LARGEST_RATE
