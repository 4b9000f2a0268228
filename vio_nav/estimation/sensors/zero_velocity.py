"""Standing on the ground, where the camera is too close to see: the IMU is quiet, so the speed is zero."""

import math

import numpy as np

from vio_nav.estimation.sensors.camera import CameraErrors
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import VELOCITY, YAW, Nominal
from vio_nav.estimation.synchronisation.alignment import Motion

QUIET_S, SMOOTHING_S = 0.7, 0.5
# Of a frame's mean rate and force about their recent means. Even a calm hover corrects itself by more.
QUIET_RATE, QUIET_FORCE_MPS2 = 0.012, 0.35
LARGEST_RATE = 0.05  # what a gyro's bias can be
NEAR_GROUND_M = 1.5
SIGMA_MPS, SINKING_MPS = 0.03, 0.2
SLIDING_MPS = 1.5  # a speed up to this, after a landing, is the error of a blind descent


class ZeroVelocity(Sensor):
    """Only the horizontal speed is held: a gentle lift-off is just as quiet, and the barometer holds the height."""

    def __init__(self, camera: CameraErrors) -> None:
        self.is_standing = self.sees_motion = False  # the latter is told by vision
        self._camera, self._trust = camera, Trust(math.inf)
        self.has_flown, self._quiet_s, self._is_low = False, 0.0, True
        self._recent: np.ndarray | None = None

    @property
    def may_stand(self) -> bool:
        return self._is_low and not self.sees_motion

    def measure(self, motion: Motion, now: Nominal) -> list[Measurement]:
        self.has_flown |= abs(now.position[2]) > NEAR_GROUND_M
        self._is_low = not self.has_flown or self._camera.depth(now.x) < NEAR_GROUND_M
        self._quiet_s = (
            self._quiet_s + motion.dt if self._is_low and self._is_quiet(motion) and not self.sees_motion else 0.0
        )
        if self.has_flown and abs(now.velocity[2]) > SINKING_MPS:  # a steady descent is quiet too
            self._quiet_s = 0.0
        self.is_standing = self._quiet_s > QUIET_S and not self._trust.refused_s
        if self._quiet_s <= QUIET_S:
            return []
        H = np.zeros((2, len(now.x)))
        H[:, VELOCITY] = np.eye(3)[:2]
        H[:, YAW] = now.velocity[1], -now.velocity[0]  # it is the speed in the body that is zero: this tells no north
        has_landed = self.has_flown and math.hypot(*now.velocity[:2].tolist()) < SLIDING_MPS
        self._trust.patience_s = QUIET_S if has_landed else math.inf
        level = slice(VELOCITY.start, VELOCITY.start + 2)
        return [Measurement(-now.velocity[:2], H, np.full(2, SIGMA_MPS**2), self._trust, level)]

    def _is_quiet(self, motion: Motion) -> bool:
        span = motion.imu
        if span is None:
            return False
        reading = np.concatenate([span.dt.dot(span.rates) / span.dt.sum(), span.mean_force])
        recent = reading if self._recent is None else self._recent
        self._recent = recent - (reading - recent) * math.expm1(-motion.dt / SMOOTHING_S)
        rate, force = np.linalg.norm((reading - recent).reshape(2, 3), axis=1).tolist()
        return rate < QUIET_RATE and force < QUIET_FORCE_MPS2 and math.hypot(*reading[:3].tolist()) < LARGEST_RATE
