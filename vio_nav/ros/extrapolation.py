"""Poses for the frames that the estimator's thread is too busy to reach: its last estimate, carried on to their stamps.

The estimator still works through those frames, so its own estimates are the same with this and without.
"""

import copy
import math
from collections import deque
from dataclasses import replace

import numpy as np
from geographiclib.geodesic import Geodesic

from vio_nav.autopilot.carry import ACCELERATION_SIGMA_MPS2, INERTIAL_SOURCES, MANOEUVRE_WALK, STEADY_S
from vio_nav.core import rotations
from vio_nav.core.geodesy import FLAT_WITHIN_DEG, Place, moved
from vio_nav.core.samples import Estimate, Inertial, Located, RawImu, State
from vio_nav.estimation.predictor import RATE_BY_SPEED, RATE_MPS
from vio_nav.estimation.state import GRAVITY
from vio_nav.estimation.synchronisation.history import LONGEST_IMU_GAP_S

LONGEST_S = 3.0  # from the last estimate
LONGEST_INTERVAL_S = 0.5  # between poses: a photo is worth its wait
TRACKED_S = 0.5  # from the last estimate: beyond it the pose is dead reckoning, and says so
GYRO_SIGMA, TURN_SIGMA = 0.01, 0.3  # rad/s: of a gyro whose bias is not taken out, and of a rate that is not measured
MOST_SAMPLES = 3000
IDENTITY = np.eye(3)


class Extrapolator:
    """Apart from `add_sample`, calls must not overlap."""

    def __init__(self) -> None:
        self.count = 0  # of the poses that went out and are not the estimator's own
        self._imu: deque[RawImu] = deque(maxlen=MOST_SAMPLES)
        self._base: Estimate | None = None  # the estimator's last
        self._last: Estimate | None = None  # that went out
        self._is_off = False  # that one is not the estimator's own
        self._is_ahead = False  # and the estimator has yet to pass its stamp

    def add_sample(self, sample: Inertial) -> None:
        if isinstance(sample, RawImu):
            self._imu.append(sample)

    def own(self, estimate: Estimate) -> Estimate | None:
        """What to publish for one of the estimator's. None if its frame, or a later one, has had a pose."""
        self._base = estimate
        if self._is_ahead and self._last and 0 <= self._last.t - estimate.t < LONGEST_S:
            return None
        self._is_ahead = False
        return self._going_out(estimate, is_own=True)

    def extrapolated(self, stamp_ns: int) -> Estimate | None:
        base, last, t = self._base, self._last, stamp_ns / 1e9
        if not (base and last and 0 < t - last.t < LONGEST_INTERVAL_S and 0 < t - base.t < LONGEST_S):
            return None
        estimate = self._carried(base, stamp_ns)
        if not math.isfinite(estimate.position.sum() + estimate.R_wb.sum()):
            return None
        self._is_ahead = True
        return self._going_out(estimate, is_own=False)

    def _carried(self, base: Estimate, stamp_ns: int) -> Estimate:
        """This runs when the processor is shortest, so it must cost less than the estimator's own prediction."""
        estimate = copy.copy(base)
        estimate.stamp_ns, estimate.recognition, estimate.solver_iterations = stamp_ns, None, 0
        age_s, estimate.processing_s = estimate.t - base.t, 0.0
        is_trusted = base.is_inertial and INERTIAL_SOURCES.isdisjoint(base.excluded)
        rows = self._readings(base.t + base.clock_shift_s, age_s) if is_trusted else []
        position, velocity, attitude = _integrated(base, estimate, np.array(rows)) if rows else _held(base, estimate)
        growth = age_s**2 * base.velocity_covariance + position * IDENTITY
        estimate.position_covariance = base.position_covariance + growth
        estimate.velocity_covariance = base.velocity_covariance + velocity * IDENTITY
        estimate.attitude_covariance = base.attitude_covariance + attitude * IDENTITY
        if base.state is State.STARTING or (base.state is State.TRACKING and age_s > TRACKED_S):
            estimate.state = State.DEAD_RECKONING
        if base.located and base.place:
            (point, covariance, is_aided), travel = base.located, estimate.position - base.position
            estimate.located = Located(point + travel, covariance + growth, is_aided)
            estimate.place = _moved(base.place, travel)
        return estimate

    def _readings(self, start: float, age_s: float) -> list[tuple[float, ...]]:
        """Each with the interval that is nearest to it. Empty if there is a gap."""
        rows: list[tuple[float, ...]] = []
        end, later = start + age_s, None
        for sample in reversed(self._imu.copy()):
            if later and later.t - LONGEST_IMU_GAP_S < sample.t < later.t:
                if (middle := max((sample.t + later.t) / 2, start)) < end:
                    rows.append((end - middle, *later.rate, *later.force))
                    end = middle
                if end == start:
                    return rows[::-1]
            elif sample.t < (later.t if later else end) - LONGEST_IMU_GAP_S:
                break
            later = sample if later is None or sample.t < later.t else later
        return []

    def _going_out(self, estimate: Estimate, is_own: bool) -> Estimate:
        """The estimator may have been corrected meanwhile. `odom` takes that in no faster than any other correction."""
        last = self._last
        if self._is_off and last and last.resets == estimate.resets and 0 < (dt := estimate.t - last.t) < LONGEST_S:
            step = estimate.position - last.position - (last.velocity + estimate.velocity) * dt / 2
            longest = (RATE_MPS + RATE_BY_SPEED * math.hypot(*estimate.velocity.tolist())) * dt * (1 + dt)
            if (length := math.hypot(*step.tolist())) > longest:
                lag, is_own = step * (1 - longest / length), False
                covariance = estimate.position_covariance + np.diag(lag**2)
                estimate = replace(estimate, position=estimate.position - lag, position_covariance=covariance)
        self._last, self._is_off = estimate, not is_own
        self.count += not is_own
        return estimate


def _integrated(base: Estimate, estimate: Estimate, rows: np.ndarray) -> tuple[float, float, float]:
    """By rows of interval, rates and forces. Returns the variance that position, velocity and attitude gain."""
    dt, age_s = rows[:, :1], estimate.t - base.t
    halfway, estimate.R_wb = rotations.integrated(base.R_wb, rows[:, 1:4] * dt)
    changes = ((halfway @ rows[:, 4:, None])[..., 0] + GRAVITY) * dt
    estimate.position = base.position + age_s * base.velocity + (age_s - dt.cumsum() + dt[:, 0] / 2).dot(changes)
    estimate.velocity, estimate.angular_velocity = base.velocity + changes.sum(axis=0), estimate.R_wb.dot(rows[-1, 1:4])
    variance = (ACCELERATION_SIGMA_MPS2 * age_s) ** 2
    return variance * age_s**2 / 4, variance, (GYRO_SIGMA * age_s) ** 2


def _held(base: Estimate, estimate: Estimate) -> tuple[float, float, float]:
    """The same with no IMU: the velocity is held, and the rate for a moment."""
    age_s = estimate.t - base.t
    estimate.position = base.position + age_s * base.velocity
    estimate.R_wb = rotations.exp(base.angular_velocity * min(age_s, STEADY_S)).dot(base.R_wb)
    return MANOEUVRE_WALK * age_s**3 / 3, MANOEUVRE_WALK * age_s, (TURN_SIGMA * age_s) ** 2


def _moved(place: Place, by: np.ndarray) -> Place:
    """By the ellipsoid's radii of curvature, which for some tens of metres is as good as a geodesic."""
    if abs(place.latitude) > FLAT_WITHIN_DEG:
        return moved(place, by)
    (east, north, up), latitude, flat = by.tolist(), math.radians(place.latitude), (1 - Geodesic.WGS84.f) ** 2
    squared = 1 - (1 - flat) * math.sin(latitude) ** 2
    degrees = math.degrees(math.sqrt(squared) / Geodesic.WGS84.a)  # for a metre, along the prime vertical
    longitude = math.remainder(place.longitude + east * degrees / math.cos(latitude), 360)
    return Place(place.latitude + north * degrees * squared / flat, longitude, place.altitude + up)
