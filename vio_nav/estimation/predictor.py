"""The output predictor: it makes an estimate of the filter's state, and carries that on to any later time.

The place on Earth is the filter's, and may jump. `odom` follows the travel at once and every correction gradually.
Its error is then the filter's plus the lag, which is known, so the lag's square is added to its covariance.
"""

import copy
import math
from collections.abc import Reversible, Sequence
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import Quaternion, rotated_by_xyzw, turned_xyzw
from vio_nav.core.samples import Estimate, Located, RawImu, State, Vector
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.probes import Mixture
from vio_nav.estimation.state import ATTITUDE, GRAVITY, MOTION, POSITION, VELOCITY
from vio_nav.estimation.window.visual_updater import UNKNOWN_DEPTH
from vio_nav.synchronisation.history import LONGEST_IMU_GAP_S, History

TIME_S = 0.3  # in which a correction is let in,
RATE_MPS, RATE_BY_SPEED = 2.0, 0.1  # but no faster than this
ACCELERATION_SIGMA_MPS2 = 0.4  # of an IMU whose biases and tilt may not be learnt yet
GYRO_SIGMA, TURN_SIGMA = 0.01, 0.3  # rad/s: of such a gyro, and of a rate that is not measured
STEADY_S = 0.3  # for how long the last acceleration and rate are taken to last, where the IMU has not told
MANOEUVRE_WALK = 1.5**2  # m^2/s^3, of a velocity that is held
INERTIAL_SOURCES = frozenset({"imu", "gyro", "accelerometer"})  # as `Estimate.excluded` names them
LONGEST_INS_LAG_S = 1.0  # of its attitude or velocity, beyond which that tells nothing of the way since


def longest_correction_m(elapsed_s: float, travelled_m: float) -> float:
    """Between photos seconds apart there is no smoothness to keep, so the limit opens with the interval."""
    return (RATE_MPS * elapsed_s + RATE_BY_SPEED * travelled_m) * (1 + elapsed_s)


class OutputPredictor:
    def __init__(self) -> None:
        self._position = np.zeros(3)
        self._elapsed_s = self._travelled_m = 0.0

    def advance(self, travel: np.ndarray, dt: float) -> None:
        travel = travel if math.isfinite(travel.sum()) else np.zeros(3)
        self._position = self._position + travel
        self._elapsed_s += dt
        self._travelled_m += math.hypot(*travel.tolist())

    def estimate(
        self, state: Filter, mixture: Mixture, stamp_ns: int, status: State, deviation: np.ndarray
    ) -> Estimate:
        """Publish the mixture of the fault hypotheses. `deviation` is the three-frame solution's from the filter."""
        now, P, gnss, (shift, spread) = state.nominal, state.covariance, state.gnss, mixture
        mixed, best = P[MOTION, MOTION] + spread[MOTION, MOTION], now.position + shift[POSITION]
        position = self._towards(best + deviation)
        place = now.position + deviation + now.x[gnss.origin] + shift[MOTION.stop :]
        located = Located(place, gnss.place_covariance(P) + spread[MOTION.stop :, MOTION.stop :], False)
        return Estimate(
            stamp_ns=stamp_ns,
            state=status,
            position=position,
            R_wb=rotations.exp(shift[ATTITUDE]).dot(now.R_wb),
            velocity=now.velocity + shift[VELOCITY],
            angular_velocity=now.rate,
            position_covariance=mixed[POSITION, POSITION] + np.diag((position - best) ** 2),
            attitude_covariance=mixed[ATTITUDE, ATTITUDE],
            velocity_covariance=mixed[VELOCITY, VELOCITY],
            is_inertial=now.is_inertial,
            acceleration=now.acceleration,
            depth=state.scene.height(now.x) if state.scene.height_sigma(now.x, P) < UNKNOWN_DEPTH else None,
            gyro_bias=tuple(now.x[state.imu.biases["gyro"]].tolist()),
            force_bias=tuple(now.x[state.imu.biases["accelerometer"]].tolist()),
            is_standing=state.zero_velocity.is_standing,
            located=located._replace(is_aided=gnss.is_aiding(state.inputs.t)) if gnss.has_begun else None,
        )

    def _towards(self, target: np.ndarray) -> np.ndarray:
        step = (target - self._position) * -math.expm1(-self._elapsed_s / TIME_S)
        longest = longest_correction_m(self._elapsed_s, self._travelled_m)
        if math.isfinite(length := math.hypot(*step.tolist())):
            self._position = self._position + step * min(1.0, longest / max(length, 1e-12))
        self._elapsed_s = self._travelled_m = 0.0
        return self._position


class Carried(NamedTuple):
    """An estimate's motion at a later stamp, in plain floats. The covariances are in the world frame, row by row."""

    stamp_ns: int
    position: Sequence[float]
    velocity: Sequence[float]
    quat_xyzw: Quaternion
    rate: Sequence[float]  # in the body
    position_covariance: list[float]
    velocity_covariance: list[float]
    attitude_covariance: list[float]

    def in_place_of(self, base: Estimate) -> Estimate:
        """Return a copy of an estimate with this motion."""
        estimate = copy.copy(base)
        estimate.stamp_ns, estimate.R_wb = self.stamp_ns, rotations.matrix_from_xyzw(self.quat_xyzw)
        estimate.position, estimate.velocity = np.array(self.position), np.array(self.velocity)
        estimate.angular_velocity = np.array(rotated_by_xyzw(self.quat_xyzw, self.rate))
        estimate.position_covariance = np.reshape(self.position_covariance, (3, 3))
        estimate.velocity_covariance = np.reshape(self.velocity_covariance, (3, 3))
        estimate.attitude_covariance = np.reshape(self.attitude_covariance, (3, 3))
        return estimate


class Carrier:
    """Carries one estimate on by what has been measured since: for the feed, a late frame, and the IMU's rate.

    Each reading is integrated once, so the work does not grow while the next estimate is late. This runs while the
    estimator's thread is busy, so it counts in plain floats: OpenCV and `dot` let Python's lock go, and each time the
    caller would wait for it. At the IMU's rate, small arrays would also cost several times as much.
    """

    def __init__(self, base: Estimate, imu_ahead_s: float = 0.0) -> None:
        """`imu_ahead_s` is by how much the IMU's stamps are ahead of the estimate's."""
        self.base, self._imu_ahead_s = base, imu_ahead_s
        self._is_trusted = base.is_inertial and INERTIAL_SOURCES.isdisjoint(base.excluded)
        self._t = base.t  # up to which the IMU has told the following
        self._position, self._velocity = base.position.tolist(), base.velocity.tolist()
        self._acceleration, self._quat = base.acceleration.tolist(), rotations.xyzw_from_matrix(base.R_wb)
        self._rate = (base.angular_velocity @ base.R_wb).tolist()  # in the body
        covariances = base.position_covariance, base.velocity_covariance, base.attitude_covariance
        self._covariances = [each.ravel().tolist() for each in covariances]

    def follow(self, imu: Reversible[RawImu], t: float) -> bool:
        """Integrate toward t, as far as the readings go without a gap. Return whether that is nearly all the way."""
        if not self._is_trusted:
            return False
        start, before, gravity = self._t, self._velocity, GRAVITY.tolist()
        for dt, (_, rate, force) in _readings(imu, start + self._imu_ahead_s, t + self._imu_ahead_s):
            rate, force = _plus(rate, -1.0, self.base.gyro_bias), _plus(force, -1.0, self.base.force_bias)
            halfway = turned_xyzw(self._quat, rate, dt / 2)
            velocity = _plus(self._velocity, dt, _plus(gravity, 1.0, rotated_by_xyzw(halfway, force)))
            self._position = _plus(self._position, dt / 2, _plus(velocity, 1.0, self._velocity))
            self._t, self._velocity = self._t + dt, velocity
            self._quat, self._rate = turned_xyzw(halfway, rate, dt / 2), rate
        if self._t > start:  # one reading would be mostly vibration
            self._acceleration = [(b - a) / (self._t - start) for a, b in zip(before, self._velocity, strict=True)]
        return t - self._t < LONGEST_IMU_GAP_S / 2

    def carried(self, history: History, stamp_ns: int) -> Carried:
        """Return the motion at this stamp: by the IMU, or else by the INS's attitude and velocity, or else held."""
        base, t = self.base, stamp_ns / 1e9
        is_measured, carried = self.follow(history.imu.samples, t), self._held(stamp_ns)
        start, end = base.t + self._imu_ahead_s, t + self._imu_ahead_s
        if not (base.is_inertial or base.loop_closed) and end - history.velocities.newest < LONGEST_INS_LAG_S:
            correction = base.velocity - base.ins_velocity
            carried = carried._replace(
                position=(base.position + history.travel(start, end) + (t - base.t) * correction).tolist(),
                velocity=(history.velocity(end) + correction).tolist(),
                position_covariance=self._position_covariance(t - base.t),
                velocity_covariance=self._covariances[1],
            )
        if not is_measured and history.attitudes.newest > max(start, end - LONGEST_INS_LAG_S):
            correction, (R_ins, rate) = base.R_wb @ history.attitude(start).T, ins_attitude(history, end)
            quat = rotations.xyzw_from_matrix(correction @ R_ins)
            carried = carried._replace(quat_xyzw=quat, rate=(rate @ R_ins).tolist())
        return carried

    def _held(self, stamp_ns: int) -> Carried:
        """Go on from where `follow` has reached: the acceleration is held for a moment, and then the velocity."""
        measured_s, rest_s = self._t - self.base.t, stamp_ns / 1e9 - self._t
        age_s, steady_s = measured_s + rest_s, min(rest_s, STEADY_S) if self.base.is_inertial else 0.0
        held_s, coasted = abs(rest_s - steady_s), _plus(self._position, rest_s, self._velocity)
        drift, walk = (ACCELERATION_SIGMA_MPS2 * (measured_s + steady_s)) ** 2, MANOEUVRE_WALK * held_s
        position = drift * ((age_s + held_s) / 2) ** 2 + walk * held_s**2 / 3
        attitude = (GYRO_SIGMA * measured_s) ** 2 + (TURN_SIGMA * rest_s) ** 2
        return Carried(
            stamp_ns,
            _plus(coasted, steady_s * (rest_s - steady_s / 2), self._acceleration),
            _plus(self._velocity, steady_s, self._acceleration),
            turned_xyzw(self._quat, self._rate, min(rest_s, STEADY_S)),
            self._rate,
            plus_diagonal(self._position_covariance(age_s), [position] * 3),
            plus_diagonal(self._covariances[1], [drift + walk] * 3),
            plus_diagonal(self._covariances[2], [attitude] * 3),
        )

    def _position_covariance(self, age_s: float) -> list[float]:
        """Return the estimate's, with what the error of its velocity adds in this time."""
        return [p + age_s * age_s * v for p, v in zip(*self._covariances[:2], strict=True)]


def plus_diagonal(matrix: list[float], diagonal: Sequence[float]) -> list[float]:
    """Add to the diagonal of a 3 by 3 matrix that is given row by row."""
    a, b, c, d, e, f, g, h, i = matrix
    return [a + diagonal[0], b, c, d, e + diagonal[1], f, g, h, i + diagonal[2]]


def ins_attitude(history: History, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the INS's R_wb and its rate in the world. Beyond the newest sample, the rate is held."""
    measured_t = min(t, history.attitudes.newest)
    R_wb = history.attitude(measured_t)
    rate = history.angular_velocity(measured_t, R_wb)
    return rotations.exp(rate * (t - measured_t)) @ R_wb, rate


def _readings(imu: Reversible[RawImu], start: float, end: float) -> list[tuple[float, RawImu]]:
    """Return successive intervals from `start` toward `end`, each with the reading that is nearest to it."""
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
