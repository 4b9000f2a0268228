"""Poses for the frames that the estimator's thread is too busy to reach: its last estimate, carried on to their stamps.

The estimator still works through those frames, so its own estimates are the same with this and without.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from vio_nav.autopilot.carry import Carrier
from vio_nav.core.geodesy import moved_nearby
from vio_nav.core.samples import Estimate, Inertial, Located, RawImu, State
from vio_nav.estimation.predictor import longest_correction_m

LONGEST_S = 3.0  # from the last estimate
LONGEST_INTERVAL_S = 0.5  # between poses: a photo is worth its wait
TRACKED_S = 0.5  # from the last estimate: beyond it the pose is dead reckoning, and says so
MOST_SAMPLES = 3000


class Extrapolator:
    """Apart from `add_sample`, calls must not overlap."""

    def __init__(self) -> None:
        self.count = 0  # of the poses that went out and are not the estimator's own
        self._imu: deque[RawImu] = deque(maxlen=MOST_SAMPLES)
        self._carrier: Carrier | None = None  # of the estimator's last
        self._last: Estimate | None = None  # that went out
        self._is_off = False  # that one is not the estimator's own
        self._is_ahead = False  # and the estimator has yet to pass its stamp

    def add_sample(self, sample: Inertial) -> None:
        if isinstance(sample, RawImu):
            self._imu.append(sample)

    def own(self, estimate: Estimate) -> Estimate | None:
        """What to publish for one of the estimator's. None if its frame, or a later one, has had a pose."""
        self._carrier = Carrier(estimate, estimate.clock_shift_s)
        while len(self._imu) > 1 and self._imu[1].t < estimate.t + estimate.clock_shift_s:
            self._imu.popleft()
        if self._is_ahead and self._last and 0 <= self._last.t - estimate.t < LONGEST_S:
            return None
        self._is_ahead = False
        return self._going_out(estimate, is_own=True)

    def extrapolated(self, stamp_ns: int) -> Estimate | None:
        carrier, last, t = self._carrier, self._last, stamp_ns / 1e9
        if not (carrier and last and 0 < t - last.t < LONGEST_INTERVAL_S and 0 < t - carrier.base.t < LONGEST_S):
            return None
        estimate = self._carried(carrier, stamp_ns)
        if not math.isfinite(sum(estimate.position.tolist() + estimate.R_wb.ravel().tolist())):
            return None
        self._is_ahead = True
        return self._going_out(estimate, is_own=False)

    def _carried(self, carrier: Carrier, stamp_ns: int) -> Estimate:
        carrier.follow(self._imu.copy(), stamp_ns / 1e9)
        base, estimate = carrier.base, carrier.at(stamp_ns)
        estimate.recognition, estimate.solver_iterations, estimate.processing_s = None, 0, 0.0
        if base.state is State.STARTING or (base.state is State.TRACKING and estimate.t - base.t > TRACKED_S):
            estimate.state = State.DEAD_RECKONING
        if base.located and base.place:
            (point, covariance, is_aided), travel = base.located, estimate.position - base.position
            growth = estimate.position_covariance - base.position_covariance
            estimate.located = Located(point + travel, covariance + growth, is_aided)
            estimate.place = moved_nearby(base.place, travel)
        return estimate

    def _going_out(self, estimate: Estimate, is_own: bool) -> Estimate:
        """The estimator may have been corrected meanwhile. `odom` takes that in no faster than any other correction."""
        last = self._last
        if self._is_off and last and last.resets == estimate.resets and 0 < (dt := estimate.t - last.t) < LONGEST_S:
            step = estimate.position - last.position - (last.velocity + estimate.velocity) * dt / 2
            longest = longest_correction_m(dt, dt * math.hypot(*estimate.velocity.tolist()))
            if (length := math.hypot(*step.tolist())) > longest:
                lag, is_own = step * (1 - longest / length), False
                covariance = estimate.position_covariance + np.diag(lag**2)
                estimate = replace(estimate, position=estimate.position - lag, position_covariance=covariance)
        self._last, self._is_off = estimate, not is_own
        self.count += not is_own
        return estimate
