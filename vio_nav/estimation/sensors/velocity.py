"""The velocity that the INS reports: reading = truth + drift + short-lived noise."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation.sensors.drift import ACCELERATION_TIME_S, HELD_WALK, UNSEEN_DRIFT_MPS, DriftModel
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import EYE, VELOCITY, Layout, Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.estimation.synchronisation.velocity_check import VelocityCheck

NOISE_TIME_S = 2.0
NOISE_MPS, TIMING_S = 0.03, 0.05  # against the accelerometer: the INS filters, and may lag
TILTED_MPS2 = 0.1  # the acceleration error of an INS that may be unaided: half a degree of tilt
COASTING_MPS = 3.0  # the error of one that is known to be so from the start
PATIENCE_S = 0.3
MOST_STEPS, STEPS_TIME_S = 2.5, 30.0  # more than an autopilot's resets explain
MOST_EARLY_DOUBT, EARLY_S = 50.0, 10.0  # of moving: a velocity that never fitted has not drifted


def is_coasting(motion: Motion) -> bool:
    """Whether the velocity is nothing but the integral of the IMU that we read ourselves."""
    return motion.imu is not None and motion.aided is False and motion.velocity_variance is None


class InsVelocity(Sensor):
    def __init__(self, layout: Layout, first: Motion, default_acceleration_mps2: float, notices: Notices) -> None:
        self._notices, self._model = notices, DriftModel(default_acceleration_mps2)
        drift = self._model.advance(first)
        self._acceleration_variance = drift.acceleration_variance
        self._drift = layout.add([COASTING_MPS if is_coasting(first) else math.sqrt(drift.step_variance)] * 3)
        self._acceleration = layout.add([math.sqrt(drift.acceleration_variance)] * 3)
        self._noise = layout.add([math.sqrt(drift.noise_variance)] * 3)
        self._trust, self._steps = Trust(PATIENCE_S), 0.0
        self._check = VelocityCheck()
        self._moved_s, self.is_false = 0.0, False  # if it is, so is all that it taught

    @property
    def is_misread(self) -> bool:
        return self._check.is_misread

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        dt, doubt = step.dt, self._trust.doubt
        self._moved_s += dt * (math.hypot(*now.velocity.tolist()) > 1)
        self._check.take(motion)
        self._steps *= math.exp(-dt / STEPS_TIME_S)
        if "velocity" in motion.stale or is_coasting(motion):
            if not motion.aided:
                step.walk[self._drift] = HELD_WALK * dt
            return
        self._model.watch(now.x[self._noise], motion)
        drift = self._model.advance(motion)
        wanted = drift.acceleration_variance
        if now.is_inertial and motion.aided is None and motion.velocity_variance is None:
            wanted = max(wanted, TILTED_MPS2**2)
        lasting = math.exp(-dt / ACCELERATION_TIME_S) * drift.keep
        carried = self._acceleration_variance * lasting**2
        self._acceleration_variance = max(wanted * doubt, carried)
        step.keep[self._drift], step.walk[self._drift] = drift.keep, drift.step_variance * doubt
        step.keep[self._acceleration], step.walk[self._acceleration] = lasting, self._acceleration_variance - carried
        step.F[self._drift, self._acceleration] = EYE * dt
        step.markov(self._noise, drift.noise_variance * doubt, NOISE_TIME_S)
        is_absurd = math.hypot(*now.x[self._drift]) > max(COASTING_MPS, math.hypot(*now.velocity))
        self._steps += math.inf if now.is_inertial and self._model.doubted and is_absurd else 0
        if self._model.doubted and math.hypot(*now.x[self._drift]) > UNSEEN_DRIFT_MPS:
            self._notices.add(
                "velocity_variance",
                "The INS velocity drifts by more than its reported variance allows, or is in another frame.",
                "Publish a variance that grows, or none, or set topics.gnss, so that the drift is expected in time. "
                "`vio-nav check` tests the frame.",
            )

    def measure(self, motion: Motion, now: Nominal) -> list[Measurement]:
        if "velocity" in motion.stale or (is_coasting(motion) and motion.dt):
            return []
        H = np.zeros((3, len(now.x)))
        H[:, VELOCITY] = H[:, self._drift] = H[:, self._noise] = EYE
        noise = NOISE_MPS**2 + TIMING_S**2 * now.acceleration.dot(now.acceleration) if now.is_inertial else 1e-8
        return [
            Measurement(
                motion.velocity - H.dot(now.x), H, np.full(3, noise), self._trust, self._drift, on_step=self._stepped
            )
        ]

    def _stepped(self, residual: np.ndarray) -> None:
        self._steps += 1

    def settle(self) -> None:
        never_fitted = self._trust.doubt > MOST_EARLY_DOUBT and self._moved_s < EARLY_S
        self.is_false |= self._steps > MOST_STEPS or never_fitted
        if self.is_false or self.is_misread:
            self._notices.add(
                "velocity_frame",
                "The INS velocity changes in ways that the other sensors do not show. It may be in another frame.",
                "`vio-nav check` finds the right ins.velocity_frame.",
            )

    def follow(self, steps: np.ndarray) -> None:
        steps[:, self._drift] = -steps[:, VELOCITY]
