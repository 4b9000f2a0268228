"""The poses that go out: one for each frame, whichever thread has it first, and one for each of the IMU's samples.

Where the estimator has none yet, its last estimate is carried on. It still works through every frame, so its own
estimates are the same with this and without.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import sub
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import moved_nearby
from vio_nav.core.samples import Attitude, Estimate, Inertial, Located, RawImu, State, Velocity
from vio_nav.estimation.predictor import Carried, Carrier, longest_correction_m, plus_diagonal
from vio_nav.messages.frame_rate import RateLimit
from vio_nav.ros.diagnostics import surviving
from vio_nav.synchronisation.alignment import CLOCK_JUMP_S, MOST_WAITING_FRAMES
from vio_nav.synchronisation.history import LONGEST_IMU_GAP_S, History

LONGEST_S = 3.0  # from the last estimate
LONGEST_INTERVAL_S = 0.5  # between poses: a photo is worth its wait
TRACKED_S = 0.5  # from the last estimate: beyond it the pose is dead reckoning, and says so
EARLY_SHARE = 0.375  # of a period, by which a pose may be early. With a half, every second sample would be a tie
FORGET_EVERY = 500  # samples
CARRYING = RawImu, Attitude, Velocity


class _Sent(NamedTuple):
    t: float
    position: Sequence[float]
    velocity: Sequence[float]
    resets: int


class Extrapolator:
    """One stream of poses in order and without a jump. Apart from `add_sample`, calls must not overlap."""

    def __init__(self) -> None:
        self.count = 0  # of the poses that went out and are not the estimator's own
        self._history, self._added = History(), 0
        self._lock = threading.Lock()  # of the history
        self._carrier: Carrier | None = None  # of the estimator's last
        self._last: _Sent | None = None
        self._is_off = False  # that one is not the estimator's own
        self._is_ahead = False  # and the estimator has yet to pass its stamp
        self._stamps: dict[type, float] = {}

    def add_sample(self, sample: Inertial) -> None:
        if isinstance(sample, CARRYING):
            with self._lock:
                if sample.t < self._stamps.get(type(sample), -math.inf) - CLOCK_JUMP_S:
                    self._history.forget_stream(type(sample))
                self._stamps[type(sample)], self._added = sample.t, self._added + 1
                self._history.add(sample)
                if self._added % FORGET_EVERY == 0:
                    self._history.forget_before(sample.t - 2 * LONGEST_S)

    def rebase(self, estimate: Estimate) -> None:
        """Carry this estimate on from now."""
        self._carrier = Carrier(estimate, estimate.clock_shift_s)

    def own(self, estimate: Estimate) -> Estimate | None:
        """Return what to publish for one of the estimator's. None if its frame, or a later one, has had a pose."""
        self.rebase(estimate)
        if self._is_ahead and self._last and 0 <= self._last.t - estimate.t < LONGEST_S:
            return None
        self._is_ahead = False
        return self._going_out(estimate, is_own=True)

    def extrapolated(self, stamp_ns: int) -> Estimate | None:
        """Return the pose of a frame that the estimator has not reached, if it is soon enough after the last."""
        is_soon, carrier = self._last and 0 < stamp_ns / 1e9 - self._last.t < LONGEST_INTERVAL_S, self._carrier
        if not (is_soon and carrier and (carried := self._carried(carrier, stamp_ns))):
            return None
        base, estimate = carrier.base, carried.in_place_of(carrier.base)
        estimate.recognition, estimate.solver_iterations, estimate.processing_s = None, 0, 0.0
        if base.state is State.STARTING or (base.state is State.TRACKING and estimate.t - base.t > TRACKED_S):
            estimate.state = State.DEAD_RECKONING
        if base.located and base.place:
            (point, covariance, is_aided), travel = base.located, estimate.position - base.position
            growth = estimate.position_covariance - base.position_covariance
            estimate.located = Located(point + travel, covariance + growth, is_aided)
            estimate.place = moved_nearby(base.place, travel)
        self._is_ahead = True
        return self._going_out(estimate, is_own=False)

    def motion(self, stamp_ns: int) -> Carried | None:
        """Return no more than the motion at this stamp, which costs far less than an estimate."""
        if not ((carrier := self._carrier) and (carried := self._carried(carrier, stamp_ns))):
            return None
        if lag := self._lag(_Sent(stamp_ns / 1e9, carried.position, carried.velocity, carrier.base.resets), False):
            covariance = plus_diagonal(carried.position_covariance, [each * each for each in lag])
            return carried._replace(position=list(map(sub, carried.position, lag)), position_covariance=covariance)
        return carried

    def _carried(self, carrier: Carrier, stamp_ns: int) -> Carried | None:
        """Carry the last estimate to this stamp. None if that is too old."""
        if not 0 <= stamp_ns / 1e9 - carrier.base.t < LONGEST_S:
            return None
        with self._lock:
            carried = carrier.carried(self._history, stamp_ns)
        return carried if math.isfinite(sum(carried.position) + sum(carried.quat_xyzw)) else None

    def _going_out(self, estimate: Estimate, is_own: bool) -> Estimate:
        sent = _Sent(estimate.t, estimate.position.tolist(), estimate.velocity.tolist(), estimate.resets)
        if lag := self._lag(sent, is_own):
            covariance = estimate.position_covariance + np.diag(np.square(lag))
            return replace(estimate, position=estimate.position - lag, position_covariance=covariance)
        return estimate

    def _lag(self, now: _Sent, is_own: bool) -> list[float] | None:
        """Note a pose that goes out, and return by how much it must stay behind, if at all.

        A correction that the estimator has made meanwhile is let into `odom` no faster than any other.
        """
        last, lag = self._last, None
        if self._is_off and last and last.resets == now.resets and 0 < (dt := now.t - last.t) < LONGEST_S:
            axes = zip(now.position, last.position, now.velocity, last.velocity, strict=True)
            step = [p - p_last - (v + v_last) * (dt / 2) for p, p_last, v, v_last in axes]
            if (length := math.hypot(*step)) > (longest := longest_correction_m(dt, dt * math.hypot(*now.velocity))):
                lag, is_own = [each * (1 - longest / length) for each in step], False
                now = now._replace(position=list(map(sub, now.position, lag)))
        self._last, self._is_off = now, not is_own
        self.count += not is_own
        return lag


class Poses:
    """One pose for each frame, in order: the estimator's own, or an extrapolated one."""

    def __init__(self, publish: Callable[[Estimate, float], None], notices: Notices) -> None:
        self.extrapolator = Extrapolator()
        self.lock = threading.Lock()  # held by whoever publishes
        self._publish, self._notices = publish, notices
        self._owed: deque[tuple[int, float]] = deque(maxlen=MOST_WAITING_FRAMES)  # stamps and arrivals

    @property
    def owed_since(self) -> float:
        with self.lock:
            return self._owed[0][1] if self._owed else math.inf

    def owe(self, stamp_ns: int, arrival: float) -> None:
        with self.lock:
            self._owed.append((stamp_ns, arrival))

    def give_up_newest(self) -> None:
        with self.lock:
            if self._owed:
                self._owed.pop()

    def extrapolate(self) -> bool:
        """Publish a pose for the oldest frame that has had none. While that cannot be done, the later ones wait."""
        with self.lock, surviving(self._notices, "pose"):
            if self._owed and (estimate := self.extrapolator.extrapolated(self._owed[0][0])):
                self._publish(estimate, self._owed.popleft()[1])
                return True
        return False

    def add_own(self, estimate: Estimate, arrival: float) -> None:
        with self.lock, surviving(self._notices, "pose"):
            while self._owed and (self._owed[0][0] <= estimate.stamp_ns or self._owed[0][1] < arrival):
                self._owed.popleft()
            if pose := self.extrapolator.own(estimate):
                self._publish(pose, arrival)


class ImuPoses:
    """A pose for each of the IMU's samples, or without those for each attitude, with its stamp and up to a rate."""

    def __init__(self, rate_hz: float, publish: Callable[[Carried], None], notices: Notices) -> None:
        self._rate_hz, self._publish, self._notices = rate_hz, publish, notices
        self._extrapolator, self._limit, self._lock = Extrapolator(), RateLimit(EARLY_SHARE), threading.Lock()
        self._raw_t = -math.inf

    def add_own(self, estimate: Estimate) -> None:
        """Take one of the estimator's, however late. It is moved to the IMU's clock."""
        stamp_ns = estimate.stamp_ns + round(1e9 * estimate.clock_shift_s)
        self._extrapolator.rebase(replace(estimate, stamp_ns=stamp_ns, clock_shift_s=0.0))

    def add_sample(self, sample: Inertial, stamp_ns: int = 0) -> None:
        """Publish on the caller's thread. `stamp_ns` is the message's own stamp, which a float cannot hold exactly."""
        self._extrapolator.add_sample(sample)
        if isinstance(sample, RawImu):
            self._raw_t = sample.t
        elif not isinstance(sample, Attitude) or abs(sample.t - self._raw_t) < LONGEST_IMU_GAP_S:
            return
        stamp_ns = stamp_ns if abs(stamp_ns / 1e9 - sample.t) < 1e-6 else round(1e9 * sample.t)
        with self._lock, surviving(self._notices, "odometry_imu"):
            is_new = not 0 <= self._limit.taken_t - sample.t < CLOCK_JUMP_S
            if is_new and self._limit.takes(sample.t, self._rate_hz) and (pose := self._extrapolator.motion(stamp_ns)):
                self._publish(pose)
