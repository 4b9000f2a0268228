"""Poses for the frames that the estimator's thread is too busy to reach: its last estimate, carried on to their stamps.

The estimator still works through those frames, so its own estimates are the same with this and without.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from vio_nav.autopilot.carry import carried_by
from vio_nav.core import rotations
from vio_nav.core.geodesy import moved
from vio_nav.core.samples import Estimate, Inertial, Located, State
from vio_nav.estimation.method import numerics
from vio_nav.estimation.predictor import RATE_BY_SPEED, RATE_MPS
from vio_nav.estimation.synchronisation.history import History

LONGEST_S = 3.0  # from the last estimate
LONGEST_INTERVAL_S = 0.5  # between poses: a photo is worth its wait
TRACKED_S = 0.5  # from the last estimate: beyond it the pose is dead reckoning, and says so
MOST_SAMPLES = 5000


class Extrapolator:
    """`add_sample` and `extrapolated` are for one thread. Apart from `add_sample`, calls must not overlap."""

    def __init__(self) -> None:
        self.count = 0  # of the poses that went out and are not the estimator's own
        self._samples: deque[Inertial] = deque(maxlen=MOST_SAMPLES)  # sorted into the history only when it is needed
        self._history = History()
        self._base: Estimate | None = None  # the estimator's last
        self._last: Estimate | None = None  # that went out
        self._is_off = False  # that one is not the estimator's own
        self._is_ahead = False  # and the estimator has yet to pass its stamp

    def add_sample(self, sample: Inertial) -> None:
        self._samples.append(sample)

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
        estimate = self._carried(base, t - base.t)
        if not math.isfinite(estimate.position.sum() + estimate.R_wb.sum()):
            return None
        self._is_ahead = True
        return self._going_out(replace(estimate, stamp_ns=stamp_ns), is_own=False)

    def _carried(self, base: Estimate, age_s: float) -> Estimate:
        base = replace(base, stamp_ns=base.stamp_ns + round(1e9 * base.clock_shift_s))  # on the samples' clock
        history, t = self._history, base.t + age_s
        for sample in (self._samples.popleft() for _ in range(len(self._samples))):
            if abs(sample.t - base.t) < 2 * LONGEST_S:
                history.add(sample)
        history.forget_before(base.t - LONGEST_INTERVAL_S)
        with numerics():
            estimate = carried_by(history, base, base.position_covariance, t)
        estimate.R_wb, estimate.angular_velocity = _turned(history, base, t)
        estimate.recognition, estimate.solver_iterations, estimate.processing_s = None, 0, 0.0
        if base.state is State.STARTING or (base.state is State.TRACKING and age_s > TRACKED_S):
            estimate.state = State.DEAD_RECKONING
        if base.located and base.place:
            travel, growth = estimate.position - base.position, estimate.position_covariance - base.position_covariance
            point, covariance, is_aided = base.located
            estimate.located = Located(point + travel, covariance + growth, is_aided)
            estimate.place = moved(base.place, travel)
        return estimate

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


def _turned(history: History, base: Estimate, t: float) -> tuple[np.ndarray, np.ndarray]:
    """The attitude and the rate at t: by the gyro, or else as the INS's attitude has turned, or else held."""
    if base.is_inertial and {"imu", "gyro"}.isdisjoint(base.excluded) and (span := history.imu_span(base.t, t)):
        R_wb = rotations.integrated(base.R_wb, span.rates * span.dt[:, None])[1]
        return R_wb, R_wb.dot(span.last_rate)
    correction, R_ins = base.R_wb.dot(history.attitude(base.t).T), history.attitude(t)
    return correction.dot(R_ins), correction.dot(history.angular_velocity(t, R_ins))
