"""The errors of an INS and a barometer as one linear Gaussian model, which gives `ins` and `paper` a covariance."""

import math

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.sensors import barometer
from vio_nav.estimation.sensors.attitude import (
    FAST_SHARE,
    FAST_TIME_S,
    LEAST_HEADING_SIGMA,
    SLOW_SHARE,
    SLOW_TIME_S,
    reported_sigma,
)
from vio_nav.estimation.sensors.drift import ACCELERATION_TIME_S, DriftModel
from vio_nav.estimation.sensors.velocity import NOISE_TIME_S
from vio_nav.synchronisation.alignment import Motion

POSITION = slice(0, 3)
DRIFT, ACCELERATION, VELOCITY_NOISE = slice(3, 6), slice(6, 9), slice(9, 12)  # INS minus truth
SLOW_TURN, FAST_TURN, HEADING = slice(12, 15), slice(15, 18), 18  # world rotations from the INS attitude to the truth
BARO_BIAS, BARO_SCALE, CORE = 19, 20, 21

BARO_GATE = 3.0  # sigmas; a sample further out counts for less, and moves the bias
STALE_ATTITUDE_WALK = math.radians(20) ** 2  # a second
POSITION_WALK_M2PS = 0.01**2

TURN = np.zeros((3, CORE))  # the whole attitude error of the INS
TURN[:, SLOW_TURN] = TURN[:, FAST_TURN] = np.eye(3)
TURN[2, HEADING] = 1
VELOCITY_ERROR = np.zeros((3, CORE))
VELOCITY_ERROR[:, DRIFT] = VELOCITY_ERROR[:, VELOCITY_NOISE] = np.eye(3)


def _diagonal(rows: slice, columns: slice) -> np.ndarray:
    return np.arange(rows.start, rows.stop) * CORE + np.arange(columns.start, columns.stop)


_COUPLED = (POSITION, DRIFT), (POSITION, VELOCITY_NOISE), (POSITION, ACCELERATION), (DRIFT, ACCELERATION)
_COUPLINGS = np.concatenate([_diagonal(rows, columns) for rows, columns in _COUPLED])


class ErrorModel:
    def __init__(self, first: Motion, default_acceleration_mps2: float) -> None:
        self.drift = DriftModel(default_acceleration_mps2)
        self._first_height = first.height
        drift, sigma = self.drift.advance(first), reported_sigma(first)
        self._acceleration_variance = drift.acceleration_variance
        mean, variance = np.zeros(CORE), np.zeros(CORE)
        variance[DRIFT], variance[ACCELERATION] = drift.step_variance, drift.acceleration_variance
        variance[VELOCITY_NOISE] = drift.noise_variance
        variance[SLOW_TURN], variance[FAST_TURN] = (SLOW_SHARE * sigma) ** 2, (FAST_SHARE * sigma) ** 2
        variance[HEADING] = max(sigma[2], LEAST_HEADING_SIGMA) ** 2
        variance[BARO_BIAS], variance[BARO_SCALE] = barometer.NOISE_M**2, barometer.SCALE_SIGMA**2
        self.belief = Gaussian(mean, np.diag(variance))

    def advance(self, motion: Motion) -> None:
        """Propagate over `motion.dt` and take in the barometer."""
        belief = self.belief
        F, shift, noise = self._transition(motion)
        belief.propagate(np.arange(len(F)), F, shift, noise)
        if "height" in motion.stale:
            return
        climb = motion.height - self._first_height
        h = np.zeros(CORE)
        h[2], h[BARO_BIAS], h[BARO_SCALE] = 1, 1, climb
        variance = barometer.NOISE_M**2 * max(1.0, barometer.NOISE_TIME_S / motion.dt)
        miss, spread = climb - h.dot(belief.mean), h.dot(belief.covariance).dot(h)
        unexplained = max(miss**2 / BARO_GATE**2 - spread - variance, 0.0)
        belief.covariance[BARO_BIAS, BARO_BIAS] += unexplained
        belief.measure_all(h[None], np.array([climb]), np.array([variance + unexplained]))

    def _transition(self, motion: Motion) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.drift.watch(self.belief.mean[VELOCITY_NOISE], motion)
        dt, drift, sigma = motion.dt, self.drift.advance(motion), reported_sigma(motion)
        lasting, slow, fast, brief = (
            math.exp(-dt / time_s) for time_s in (ACCELERATION_TIME_S, SLOW_TIME_S, FAST_TIME_S, NOISE_TIME_S)
        )
        lasting *= drift.keep
        carried = self._acceleration_variance * lasting**2
        self._acceleration_variance = max(drift.acceleration_variance, carried)

        keep, shift, noise = np.ones(CORE), np.zeros(CORE), np.zeros(CORE)
        shift[POSITION] = motion.travel
        noise[POSITION] = POSITION_WALK_M2PS * dt + (drift.step_variance + drift.noise_variance * dt) * dt * dt / 3
        keep[DRIFT], noise[DRIFT] = drift.keep, drift.step_variance
        keep[ACCELERATION], noise[ACCELERATION] = lasting, self._acceleration_variance - carried
        keep[VELOCITY_NOISE], noise[VELOCITY_NOISE] = brief, drift.noise_variance * (1 - brief**2)
        keep[SLOW_TURN], noise[SLOW_TURN] = slow, (SLOW_SHARE * sigma) ** 2 * (1 - slow**2)
        keep[FAST_TURN], noise[FAST_TURN] = fast, (FAST_SHARE * sigma) ** 2 * (1 - fast**2)
        if "attitude" in motion.stale:
            noise[FAST_TURN] += STALE_ATTITUDE_WALK * dt
        noise[BARO_BIAS] = barometer.WALK_M2PS * dt
        F, Q = np.diag(keep), np.diag(noise)
        Q.flat[_COUPLINGS[0]] = Q.T.flat[_COUPLINGS[0]] = -drift.step_variance * dt / 2
        F.flat[_COUPLINGS] = np.array([-dt * drift.keep, -NOISE_TIME_S * (1 - brief), -dt * dt / 2, dt]).repeat(3)
        return F, shift, Q
