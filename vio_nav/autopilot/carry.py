"""An estimate, extrapolated by the best that has been measured since: for the feed, and for a pose that cannot wait.

This runs while the estimator's thread is busy, so it counts in plain floats. OpenCV and `dot` let Python's lock go, and
each time the caller would wait for it.
"""

import copy
import math
from collections.abc import Reversible, Sequence

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import Quaternion
from vio_nav.core.samples import Estimate, RawImu, Vector
from vio_nav.estimation.state import GRAVITY
from vio_nav.synchronisation.history import LONGEST_IMU_GAP_S, History

VELOCITY_SIGMA_MPS = 0.1
ACCELERATION_SIGMA_MPS2 = 0.4  # of an IMU whose biases are not taken out
GYRO_SIGMA, TURN_SIGMA = 0.01, 0.3  # rad/s: of such a gyro, and of a rate that is not measured
STEADY_S = 0.3  # for how long the last acceleration and rate are taken to last, where the IMU has not told
MANOEUVRE_WALK = 1.5**2  # m^2/s^3, of a velocity that is held
INERTIAL_SOURCES = frozenset({"imu", "gyro", "accelerometer"})
IDENTITY = np.eye(3)


class Carrier:
    """Of one estimate. Each reading is integrated once, so the work does not grow while the next estimate is late."""

    def __init__(self, base: Estimate, imu_ahead_s: float = 0.0) -> None:
        """`imu_ahead_s` is by how much the IMU's stamps are ahead of the estimate's."""
        self.base, self._imu_ahead_s = base, imu_ahead_s
        self._is_trusted = base.is_inertial and INERTIAL_SOURCES.isdisjoint(base.excluded)
        self._t = base.t  # up to which the IMU has told the following
        self._position, self._velocity = base.position.tolist(), base.velocity.tolist()
        self._acceleration, self._quat = base.acceleration.tolist(), rotations.xyzw_from_matrix(base.R_wb)
        self._rate = (base.angular_velocity @ base.R_wb).tolist()  # in the body

    def follow(self, imu: Reversible[RawImu], t: float) -> bool:
        """Integrates toward t, as far as the readings go without a gap. Returns whether that is nearly all the way."""
        if not self._is_trusted:
            return False
        start, before, gravity = self._t, self._velocity, GRAVITY.tolist()
        for dt, (_, rate, force) in _readings(imu, start + self._imu_ahead_s, t + self._imu_ahead_s):
            halfway = _turned(self._quat, rate, dt / 2)
            velocity = _plus(self._velocity, dt, _plus(gravity, 1.0, _rotated(halfway, force)))
            self._position = _plus(self._position, dt / 2, _plus(velocity, 1.0, self._velocity))
            self._t, self._velocity = self._t + dt, velocity
            self._quat, self._rate = _turned(halfway, rate, dt / 2), rate
        if self._t > start:  # one reading would be mostly vibration
            self._acceleration = [(b - a) / (self._t - start) for a, b in zip(before, self._velocity, strict=True)]
        return t - self._t < LONGEST_IMU_GAP_S / 2

    def at(self, stamp_ns: int) -> Estimate:
        """Beyond what `follow` has reached, the acceleration is held for a moment, and then the velocity."""
        base, estimate = self.base, copy.copy(self.base)
        estimate.stamp_ns = stamp_ns
        age_s, measured_s, rest_s = estimate.t - base.t, self._t - base.t, estimate.t - self._t
        steady_s = min(rest_s, STEADY_S) if base.is_inertial else 0.0
        held_s, coasted = abs(rest_s - steady_s), _plus(self._position, rest_s, self._velocity)
        estimate.position = np.array(_plus(coasted, steady_s * (rest_s - steady_s / 2), self._acceleration))
        estimate.velocity = np.array(_plus(self._velocity, steady_s, self._acceleration))
        estimate.angular_velocity = np.array(_rotated(self._quat, self._rate))
        estimate.R_wb = rotations.matrix_from_xyzw(_turned(self._quat, self._rate, min(rest_s, STEADY_S)))
        drift, walk = (ACCELERATION_SIGMA_MPS2 * (measured_s + steady_s)) ** 2, MANOEUVRE_WALK * held_s
        position = drift * ((age_s + held_s) / 2) ** 2 + walk * held_s**2 / 3
        attitude = (GYRO_SIGMA * measured_s) ** 2 + (TURN_SIGMA * rest_s) ** 2
        estimate.position_covariance = (
            base.position_covariance + age_s**2 * base.velocity_covariance + position * IDENTITY
        )
        estimate.velocity_covariance = base.velocity_covariance + (drift + walk) * IDENTITY
        estimate.attitude_covariance = base.attitude_covariance + attitude * IDENTITY
        return estimate


def carried_by(history: History, carrier: Carrier, covariance: np.ndarray, t: float) -> Estimate:
    """For the feed. `covariance` is of the position. The attitude is the autopilot's own, since it would take a better
    heading for a turn of our whole frame.
    """
    base = carrier.base
    age_s, measured_t = t - base.t, min(t, history.attitudes.newest)
    carrier.follow(history.imu.samples, t)
    carried = carrier.at(base.stamp_ns + round(age_s * 1e9))
    growth = carried.position_covariance - base.position_covariance
    if not (base.is_inertial or base.loop_closed):  # the INS's velocity tells of the way since
        correction = base.velocity - base.ins_velocity
        carried.position = base.position + history.travel(base.t, t) + age_s * correction
        carried.velocity, carried.velocity_covariance = history.velocity(t) + correction, base.velocity_covariance
        growth = age_s**2 * base.velocity_covariance
    carried.position_covariance = covariance + growth + (age_s * VELOCITY_SIGMA_MPS) ** 2 * IDENTITY
    carried.velocity_covariance = carried.velocity_covariance + VELOCITY_SIGMA_MPS**2 * IDENTITY
    R_ins = history.attitude(measured_t)
    carried.angular_velocity = rate = history.angular_velocity(measured_t, R_ins)
    carried.R_wb = rotations.exp(rate * (t - measured_t)) @ R_ins
    carried.attitude_covariance = base.attitude_covariance
    return carried


def _readings(imu: Reversible[RawImu], start: float, end: float) -> list[tuple[float, RawImu]]:
    """Successive intervals from `start` toward `end`, each with the reading that is nearest to it."""
    samples: list[RawImu] = []
    for sample in reversed(imu):
        if not samples or sample.t < samples[-1].t:
            samples.append(sample)
            if sample.t <= start:
                break
    rows = []
    while samples and start < end and abs(samples[-1].t - start) < LONGEST_IMU_GAP_S:
        sample = samples.pop()
        goes_on = samples and samples[-1].t - sample.t < LONGEST_IMU_GAP_S
        if (until := min((sample.t + samples[-1].t) / 2 if goes_on else sample.t, end)) > start + 1e-6:
            rows.append((until - start, sample))
            start = until
    return rows


def _plus(a: Sequence[float], gain: float, b: Sequence[float]) -> Vector:
    return a[0] + gain * b[0], a[1] + gain * b[1], a[2] + gain * b[2]


def _turned(quat: Quaternion, rate: Sequence[float], dt: float) -> Quaternion:
    """By a rate in the body."""
    (x, y, z, w), size = quat, math.hypot(*rate) or 1e-12
    gain, d = math.sin(size * dt / 2) / size, math.cos(size * dt / 2)
    a, b, c = gain * rate[0], gain * rate[1], gain * rate[2]
    return (
        x * d + w * a + y * c - z * b,
        y * d + w * b + z * a - x * c,
        z * d + w * c + x * b - y * a,
        w * d - x * a - y * b - z * c,
    )


def _rotated(quat: Quaternion, vector: Sequence[float]) -> Vector:
    (x, y, z, w), (a, b, c) = quat, vector
    p, q, r = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * p + y * r - z * q, b + w * q + z * p - x * r, c + w * r + x * q - y * p
