"""The velocity that the INS reports: reading = truth + drift + short-lived noise + bias."""

import math

import numpy as np

from vio_nav.core.settings import Settings
from vio_nav.estimation.sensors.drift import ACCELERATION_TIME_S, HELD_WALK, DriftModel
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import EYE, VELOCITY, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

NOISE_TIME_S = 2.0
NOISE_MPS, TIMING_S = 0.03, 0.05  # against the accelerometer: the INS filters, and may lag
TILTED_MPS2 = 0.1  # the acceleration error of an unaided INS of which nothing is known: half a degree of tilt
COASTING_MPS = 3.0  # the error of one that is known to be so from the start


def is_coasting(motion: Motion) -> bool:
    """Tell whether the velocity is nothing but the integral of the IMU that we read ourselves."""
    return motion.imu is not None and motion.aided is False and motion.velocity_variance is None


class InsVelocity(Sensor):
    def __init__(self, layout: Layout, first: Motion, settings: Settings) -> None:
        self._is_given = settings.acceleration_error_mps2 != Settings.acceleration_error_mps2
        self._model = DriftModel(settings.acceleration_error_mps2)
        drift = self._model.advance(first)
        self._acceleration_variance = drift.acceleration_variance
        self._drift = layout.add([COASTING_MPS if is_coasting(first) else math.sqrt(drift.step_variance)] * 3)
        self._acceleration = layout.add([math.sqrt(drift.acceleration_variance)] * 3)
        self._noise = layout.add([math.sqrt(drift.noise_variance)] * 3)
        self._bias = layout.add([0.0] * 3)

    @property
    def biases(self) -> dict[str, slice]:
        return {"velocity": self._bias}

    def error(self, x: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the reading's estimated drift, and the sigma of the reading less that."""
        return x[self._drift], math.sqrt(abs(P.diagonal()[self._drift].max() + P.diagonal()[self._noise].max()))

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        dt = step.dt
        if "velocity" in motion.stale or is_coasting(motion):
            if not motion.aided:
                step.walk[self._drift] = HELD_WALK * dt
            return
        drift = self._model.advance(motion)
        wanted = drift.acceleration_variance
        # Where nothing tells of the aiding and there is no IMU, the velocity is believed: it alone gives the scale.
        is_unaided = motion.aided is False or (motion.aided is None and now.is_inertial)
        if is_unaided and motion.velocity_variance is None and not self._is_given:
            wanted = TILTED_MPS2**2
        lasting = math.exp(-dt / ACCELERATION_TIME_S) * drift.keep
        carried = self._acceleration_variance * lasting**2
        self._acceleration_variance = max(wanted, carried)
        step.keep[self._drift], step.walk[self._drift] = drift.keep, drift.step_variance
        step.keep[self._acceleration], step.walk[self._acceleration] = lasting, self._acceleration_variance - carried
        step.F[self._drift, self._acceleration] = EYE * dt
        step.markov(self._noise, drift.noise_variance, NOISE_TIME_S)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if "velocity" in motion.stale or (is_coasting(motion) and motion.dt):
            return []
        H = np.zeros((3, len(now.x)))
        H[:, VELOCITY] = H[:, self._drift] = H[:, self._noise] = H[:, self._bias] = EYE
        noise = NOISE_MPS**2 + TIMING_S**2 * now.acceleration.dot(now.acceleration) if now.is_inertial else 1e-8
        return [Measurement(motion.velocity - H.dot(now.x), H, np.full(3, noise))]

    def follow(self, steps: np.ndarray) -> None:
        steps[:, self._drift] = -steps[:, VELOCITY]
