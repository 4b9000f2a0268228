"""The position and the sensors' errors as one linear Gaussian model. docs/method.md lists the states and sizes."""

import math
from collections.abc import Iterable

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.sensors.drift import ACCELERATION_TIME_S, DriftModel
from vio_nav.estimation.timeline.alignment import Motion

POSITION = slice(0, 3)
DRIFT, ACCELERATION, VELOCITY_NOISE = slice(3, 6), slice(6, 9), slice(9, 12)  # INS minus truth
SLOW_TURN, FAST_TURN, HEADING = slice(12, 15), slice(15, 18), 18  # world rotations from the INS attitude to the truth
STEP_TURN = [SLOW_TURN.start, SLOW_TURN.start + 1, HEADING]  # the states that take up a step in the INS attitude
MOUNT = slice(19, 22)  # body rotation from the configured camera to the true one
TIME_OFFSET, BARO_BIAS, BARO_SCALE, GROUND = 22, 23, 24, 25
LENS = slice(26, 28)  # image-plane points are corrected by the factor 1 + LENS[0] + LENS[1] r^2
CORE = 28

DEFAULT_ATTITUDE_SIGMA = np.radians([1.0, 1.0, 5.0])
ATTITUDE_SIGMA_LIMITS = math.radians(0.02), math.radians(25)  # a larger one is a placeholder, as MAVROS's 1 rad is
LEAST_HEADING_SIGMA = math.radians(2.0)  # an INS does not know its own compass error
SLOW_SHARE, FAST_SHARE = np.array([0.5, 0.5, 0.3]), np.array([0.7, 0.7, 0.4])  # of the reported attitude sigma
SLOW_TIME_S, FAST_TIME_S, NOISE_TIME_S = 60.0, 5.0, 2.0
MOUNT_SIGMA, TIME_OFFSET_SIGMA_S, LENS_SIGMA = math.radians(2.0), 0.05, (0.01, 0.01)
BARO_NOISE_M, BARO_NOISE_TIME_S, BARO_WALK_M2PS, BARO_SCALE_SIGMA = 0.3, 0.1, 0.01, 0.02
BARO_GATE = 3.0  # sigmas; a sample further out counts for less, and moves the bias
STALE_ATTITUDE_WALK = math.radians(20) ** 2  # a second
POSITION_WALK_M2PS = 0.01**2
TIME_OFFSET_WALK = 0.0003**2  # a second: clocks are steered

TURN = np.zeros((3, CORE))  # the whole attitude error of the INS
TURN[:, SLOW_TURN] = TURN[:, FAST_TURN] = np.eye(3)
TURN[2, HEADING] = 1
VELOCITY_ERROR = np.zeros((3, CORE))
VELOCITY_ERROR[:, DRIFT] = VELOCITY_ERROR[:, VELOCITY_NOISE] = np.eye(3)


def _diagonal(rows: slice, columns: slice) -> np.ndarray:
    return np.arange(rows.start, rows.stop) * CORE + np.arange(columns.start, columns.stop)


_COUPLED = (POSITION, DRIFT), (POSITION, VELOCITY_NOISE), (POSITION, ACCELERATION), (DRIFT, ACCELERATION)
_COUPLINGS = np.concatenate([_diagonal(rows, columns) for rows, columns in _COUPLED])


def attitude_sigma(motion: Motion) -> np.ndarray:
    low, high = ATTITUDE_SIGMA_LIMITS
    if motion.attitude_variance is None or max(motion.attitude_variance) > high**2:
        return DEFAULT_ATTITUDE_SIGMA
    return np.maximum(np.sqrt(motion.attitude_variance), low)


class ErrorModel:
    """Carries Gaussians whose first CORE states are the above from one Motion to the next."""

    def __init__(self, first: Motion, time_offset_s: float, default_acceleration_mps2: float) -> None:
        self.drift = DriftModel(default_acceleration_mps2)
        self.ground_walk_m2pm = 0.0  # variance of the ground level for each metre flown
        self._first_height = first.height
        drift, sigma = self.drift.advance(first), attitude_sigma(first)
        self._acceleration_variance = drift.acceleration_variance
        mean, variance = np.zeros(CORE), np.zeros(CORE)
        mean[TIME_OFFSET] = time_offset_s
        variance[DRIFT], variance[ACCELERATION] = drift.step_variance, drift.acceleration_variance
        variance[VELOCITY_NOISE] = drift.noise_variance
        variance[SLOW_TURN], variance[FAST_TURN] = (SLOW_SHARE * sigma) ** 2, (FAST_SHARE * sigma) ** 2
        variance[HEADING] = max(sigma[2], LEAST_HEADING_SIGMA) ** 2
        variance[MOUNT], variance[TIME_OFFSET] = MOUNT_SIGMA**2, TIME_OFFSET_SIGMA_S**2
        variance[BARO_BIAS], variance[BARO_SCALE] = BARO_NOISE_M**2, BARO_SCALE_SIGMA**2
        variance[LENS] = np.square(LENS_SIGMA)
        self.start = Gaussian(mean, np.diag(variance))

    def advance(self, motion: Motion, beliefs: Iterable[Gaussian]) -> None:
        """Propagate over `motion.dt` and take in the barometer. The first belief is the best informed."""
        best, *others = beliefs
        F, shift, noise = self._transition(motion, best)
        for belief in (best, *others):
            belief.propagate(F, shift, noise)
        if "height" in motion.stale:
            return
        climb = motion.height - self._first_height
        h = np.zeros(CORE)
        h[2], h[BARO_BIAS], h[BARO_SCALE] = 1, 1, climb
        variance = BARO_NOISE_M**2 * max(1.0, BARO_NOISE_TIME_S / motion.dt)
        miss, doubt = best.innovation(h, climb)
        unexplained = max(miss**2 / BARO_GATE**2 - doubt - variance, 0.0)
        for belief in (best, *others):
            belief.covariance[BARO_BIAS, BARO_BIAS] += unexplained
            belief.measure(h, climb, variance + unexplained)

    def _transition(self, motion: Motion, best: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.drift.watch(best.mean[VELOCITY_NOISE], motion)
        dt, drift, sigma = motion.dt, self.drift.advance(motion), attitude_sigma(motion)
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
        noise[BARO_BIAS], noise[TIME_OFFSET] = BARO_WALK_M2PS * dt, TIME_OFFSET_WALK * dt
        east, north, _ = (motion.travel - dt * best.mean[DRIFT]).tolist()
        noise[GROUND] = self.ground_walk_m2pm * math.hypot(east, north)
        F, Q = np.diag(keep), np.diag(noise)
        Q.flat[_COUPLINGS[0]] = Q.T.flat[_COUPLINGS[0]] = -drift.step_variance * dt / 2
        F.flat[_COUPLINGS] = np.array([-dt * drift.keep, -NOISE_TIME_S * (1 - brief), -dt * dt / 2, dt]).repeat(3)
        return F, shift, Q
