"""The one policy for feeding an autopilot: what is sent, and when nothing is. docs/autopilot.md explains it.

`now` is any steady clock in seconds. Silence cannot be seen from stamps, so the caller supplies it.
"""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from vio_nav.autopilot.local_frame import GlobalPosition, LocalFrame, LocalPosition
from vio_nav.autopilot.spreader import LONGEST_BRIDGED_PAUSE_S, SMALLEST_STEP_M, Course
from vio_nav.core.samples import Attitude, Estimate, Inertial, RawImu, State, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.predictor import Carrier, ins_attitude
from vio_nav.estimation.state import EYE
from vio_nav.synchronisation.history import History

RATE_HZ, PRESSED_RATE_HZ = 30.0, 15.0  # the latter on a processor that is short
LONGEST_BLIND_S = 0.35  # a few bad frames are ridden out with no IMU
LONGEST_CARRY_S, LONGEST_INERTIAL_CARRY_S = 0.7, 3.0  # without a new estimate; the latter by rates and accelerations
LATE_FRAME_S, SLOWEST_CAMERA_S = 0.35, 2.0  # a slow camera's estimate is carried until its next frame is this late
LONGEST_LATENCY_S = 0.7  # of an estimate behind the inertial data, on arrival
LONGEST_SILENCE_S = 0.5  # of attitude or velocity, and of the feed's own thread
CLOCK_STEP_S = 1.0  # between a stream's stamps, or between them and `now`
RESUME_AFTER_S, RESUME_SIGMA_SHARE = 1.0, 0.9
VELOCITY_SIGMA_MPS = 0.1  # the least that is sent
LARGEST_NUMBER = 1e12  # well within the messages' float32
REASONS = {
    State.STARTING: "vision has not started",
    State.DEAD_RECKONING: "blind: no usable vision",
    State.CONTRADICTED: "contradicted: vision and the INS disagree",
    State.STALE_INPUT: "stale input: the attitude is missing, or another input that the method needs",
}
DIVERGED = "diverged: the estimate is not finite"
LATE = "stale input: no fresh estimate, for want of images, pressure or processor time"
UNTIED = "not tied: no {}, which gives the autopilot's frame"
NOT_HEARD = "not heard by the autopilot"
STALLED = "stalled: the feed's thread is not getting its turn"


class Report(NamedTuple):
    estimate: Estimate  # carried forward to its stamp
    reset_counter: int  # 0 to 255
    quality: int  # 1 to 100


class Sent(NamedTuple):
    course: Course | None = None
    t: float = -math.inf
    at: float = -math.inf  # by `now`
    steps: int = 0
    frame_changes: int = 0


class Link(Protocol):
    """A way to an autopilot."""

    @property
    def sources(self) -> Mapping[type, str]:
        """Where its LocalPosition and GlobalPosition should come from."""

    @property
    def objection(self) -> str:
        """Why nothing should be sent, such as that nobody listens. Empty if all is well."""

    @property
    def unanswered(self) -> str:
        """Why it is not known that the autopilot hears us. Empty while it answers, or where nothing can be asked.

        The feed is still sent, since only the answers may be lost, but it does not count as running.
        """

    def send(self, report: Report) -> None:
        """Raises an exception if it fails."""


class Feed:
    """Safe to call from several threads. With no links, the caller of `tick` is the link."""

    def __init__(
        self, max_sigma_m: float, max_blind_s: float = Settings.feed_max_blind_s, links: Sequence[Link] = ()
    ) -> None:
        self.reason = REASONS[State.STARTING]  # why the feed is silent; empty while it runs
        self.links = list(links)
        self.is_heard = False  # on one of the links
        self._max_sigma_m, self._max_blind_s = max_sigma_m, max_blind_s
        self._frame, self._held_at = LocalFrame(), -math.inf  # when more than the IMU last held the position
        self._lock = threading.Lock()
        self._history = History()
        self._arrivals: dict[type, float] = {}
        self._stamps: dict[type, float] = {}
        self._latest: Estimate | None = None
        self._visual: Carrier | None = None  # of the last estimate that may be sent
        self._visual_at, self._sent = -math.inf, Sent()
        self._interval_s = 0.0  # between frames
        self._good_since: float | None = None
        self._is_proven = False  # estimates have been good for RESUME_AFTER_S, and none has been bad since
        self._is_finite = True

    def expect_frame(self) -> None:
        """Call when the autopilot's own receiver has a fix."""
        self._frame.has_fix = True

    def add(self, sample: Inertial | LocalPosition | GlobalPosition, now: float) -> None:
        """`now` is when the sample came, however long it then lay unread: the feed's stamps go by it."""
        if isinstance(sample, LocalPosition | GlobalPosition):
            if _is_sound(sample.t, sample.enu if isinstance(sample, LocalPosition) else sample.place[:2]):
                with self._lock:
                    self._frame.add(sample)
        elif isinstance(sample, Attitude | Velocity | RawImu) and _is_sound(sample.t, _numbers(sample)):
            with self._lock:
                if not self.reason and now - self._sent.at > LONGEST_SILENCE_S:
                    self.reason = STALLED
                history = self._history
                series: Any = {Attitude: history.attitudes, Velocity: history.velocities, RawImu: history.imu}[
                    type(sample)
                ]
                step, self._stamps[type(sample)] = sample.t - self._stamps.get(type(sample), -math.inf), sample.t
                if series.times and abs(sample.t - series.newest) > CLOCK_STEP_S:
                    if not 0 < step < CLOCK_STEP_S:
                        return  # a stray, unless the next one follows it
                    self._history.forget_stream(type(sample))
                self._history.add(sample)
                self._arrivals[type(sample)] = now

    def update(self, estimate: Estimate, now: float) -> None:
        with self._lock:
            self._is_finite = _is_usable(estimate)
            if not self._is_finite:
                self._visual, self._held_at = None, -math.inf
                return
            estimate = replace(estimate, stamp_ns=estimate.stamp_ns + round(1e9 * estimate.clock_shift_s))
            if self._latest and estimate.resets != self._latest.resets:
                self._visual, self._held_at = None, -math.inf
                self._stop(REASONS[State.STARTING])
            elif self._latest:  # one long gap does not make a slow camera
                self._interval_s = min(abs(estimate.t - self._latest.t), 1.5 * self._interval_s + 0.3, SLOWEST_CAMERA_S)
            self._latest = estimate
            self._frame.update(estimate)
            if estimate.state is State.CONTRADICTED:  # the IMU would only carry the doubted estimate on
                self._held_at = -math.inf
            elif (
                estimate.state is State.TRACKING
                or estimate.is_standing
                or estimate.moving_scene  # it steadies the IMU, and sigma says how well
                or (estimate.located and estimate.located.is_aided)
            ):
                self._held_at = now
            is_bridged = estimate.is_inertial and now - self._held_at <= self._max_blind_s
            if estimate.state is State.TRACKING or (estimate.state is State.DEAD_RECKONING and is_bridged):
                self._visual, self._visual_at = Carrier(estimate), now

    def tick(self, now: float) -> Report | None:
        """Call at RATE_HZ. Returns what was sent. An exception passes through, and leaves the feed with a reason."""
        try:
            objections = [link.objection for link in self.links]
            doubts = [link.unanswered for link, why in zip(self.links, objections, strict=True) if not why]
            self.is_heard, unheard = not all(doubts), _common(doubts)
            with self._lock:
                prepared = self._prepare(now, _common(objections))
                if prepared is None:
                    self.reason = unheard or self.reason
                    return None
            report, sent = prepared
            failures = [_failure(link, report) for link, why in zip(self.links, objections, strict=True) if not why]
        except Exception as error:
            with self._lock:
                self._stop(f"failed: {error!r}")
            raise
        with self._lock:
            if failures and all(failures):
                self.reason = failures[0]
                return None
            self.reason = _common([failure or doubt for failure, doubt in zip(failures, doubts, strict=True)])
            self._sent = sent
            self._frame.note_sent()
        return report

    def _stop(self, reason: str) -> None:
        """Late estimates are not bad ones, so after a short spell of them the feed resumes at once."""
        self.reason = reason
        if reason != LATE:
            self._good_since, self._is_proven = None, False

    def _prepare(self, now: float, link_objection: str) -> tuple[Report, Sent] | None:
        self._history.forget_before(self._history.attitudes.newest - 2 * SLOWEST_CAMERA_S)
        if now - self._visual_at > LONGEST_BRIDGED_PAUSE_S:
            self._good_since, self._is_proven = None, False
        objection = self._objection(now)
        if objection or self._visual is None:
            self._stop(objection)
            self.reason = link_objection or objection
            return None
        self._good_since = now if self._good_since is None else self._good_since
        self._is_proven |= min(now, self._visual_at) - self._good_since >= RESUME_AFTER_S
        if obstacle := link_objection or self._obstacle(self._visual.base):
            self.reason = obstacle
            return None
        return self._report(self._visual, now)

    def _report(self, visual: Carrier, now: float) -> tuple[Report, Sent] | None:
        last, t = self._sent, self._history.attitudes.newest + now - self._arrivals[Attitude]
        dt = now - last.at
        if last.course and abs(t - last.t - dt) < CLOCK_STEP_S:
            t = max(t, last.t + 1e-3)
            dt = t - last.t
        carried = self._carried(visual, t)
        if objection := self._sigma_objection(carried.horizontal_sigma) if _is_usable(carried) else DIVERGED:
            self._stop(objection)
            return None
        course, is_step = self._next_course(carried, dt)
        carried.position, carried.velocity = course.position, course.velocity
        carried.position_covariance = carried.position_covariance + np.diag(course.lag**2)
        carried.velocity_covariance = carried.velocity_covariance + np.diag(course.rate**2)
        if objection := self._sigma_objection(carried.horizontal_sigma):
            self._stop(objection)
            return None
        sent = Sent(course, t, now, last.steps + is_step, self._frame.changes)
        quality = round(100 * (1 - carried.horizontal_sigma / self._max_sigma_m))
        return Report(carried, sent.steps % 256, max(quality, 1)), sent

    def _carried(self, visual: Carrier, t: float) -> Estimate:
        """Carry the estimate to t, with its covariance in the autopilot's frame.

        The attitude is the autopilot's own, since it would take a better heading for a turn of our whole frame.
        """
        base, age_s = visual.base, t - visual.base.t
        carried = visual.carried(self._history, base.stamp_ns + round(age_s * 1e9)).in_place_of(base)
        growth = carried.position_covariance - base.position_covariance + (age_s * VELOCITY_SIGMA_MPS) ** 2 * EYE
        carried.position_covariance = self._frame.covariance(base) + growth
        carried.velocity_covariance = carried.velocity_covariance + VELOCITY_SIGMA_MPS**2 * EYE
        carried.R_wb, carried.angular_velocity = ins_attitude(self._history, t)
        carried.attitude_covariance = base.attitude_covariance
        return carried

    def _next_course(self, carried: Estimate, dt: float) -> tuple[Course, bool]:
        """And whether it begins with a step: in a new frame, after a long pause, or where the lag is too large."""
        last, position = self._sent, carried.position + self._frame.offset
        if last.course and last.frame_changes == self._frame.changes:
            course = last.course.towards(position, carried.velocity, dt)
            variance = (carried.position_covariance.diagonal() + course.lag**2)[:2].max()
            is_spreadable = dt <= LONGEST_BRIDGED_PAUSE_S and variance <= self._max_sigma_m**2
            if is_spreadable or math.hypot(*course.lag.tolist()) < SMALLEST_STEP_M:
                return course, False
        return Course.at(position, carried.velocity), last.course is not None

    def _objection(self, now: float) -> str:
        """To the estimate."""
        latest, carrier = self._latest, self._visual
        if not self._is_finite:
            return DIVERGED
        if latest is None or carrier is None:
            return REASONS[latest.state if latest else State.STARTING]
        visual, history = carrier.base, self._history
        for stream in (Attitude,) if visual.loop_closed or visual.is_inertial else (Attitude, Velocity):
            if now - self._arrivals.get(stream, -math.inf) > LONGEST_SILENCE_S:
                return f"stale input: no {stream.__name__.lower()} is arriving"
        rides_out = latest.state is State.DEAD_RECKONING and self._is_proven and latest.t - visual.t < LONGEST_BLIND_S
        if latest is not visual and not rides_out:
            return REASONS[latest.state]
        carry_s = max(LONGEST_CARRY_S, self._interval_s + LATE_FRAME_S)
        age_s = abs(history.attitudes.newest - visual.t)
        is_late = now - self._visual_at > carry_s or age_s > carry_s + LONGEST_LATENCY_S
        if is_late and not (
            age_s <= LONGEST_INERTIAL_CARRY_S and carrier.follow(history.imu.samples, visual.t + age_s)
        ):
            return LATE
        sigma_m = math.sqrt(self._frame.covariance(latest).diagonal()[:2].max())
        return self._sigma_objection(sigma_m, 1.0 if self._is_proven else RESUME_SIGMA_SHARE)

    def _sigma_objection(self, sigma_m: float, share: float = 1.0) -> str:
        is_small = sigma_m <= share * self._max_sigma_m
        return "" if is_small else f"sigma is {sigma_m:.1f} m, and feed.max_sigma_m is {self._max_sigma_m:g}"

    def _obstacle(self, visual: Estimate) -> str:
        """To sending an estimate that is good."""
        if missing := self._frame.missing:
            source = self.links[0].sources[missing] if self.links else missing.__name__
            return UNTIED.format(source)
        if visual.learning_scale:
            return "learning the scale before the loop closes: the aircraft must move or climb"
        return "" if self._is_proven else "waiting for vision to hold for a second"


def _common(reasons: Sequence[str]) -> str:
    """Return the first link's reason if every link has one."""
    return reasons[0] if reasons and all(reasons) else ""


def _failure(link: Link, report: Report) -> str:
    try:
        link.send(report)
    except Exception as error:  # sockets, pyserial and rclpy each have their own
        return f"sending failed: {str(error) or repr(error)}"
    return ""


def _numbers(sample: Attitude | Velocity | RawImu) -> Sequence[float]:
    return (*sample.rate, *sample.force) if isinstance(sample, RawImu) else sample[1]


def _is_sound(t: float, values: Sequence[float]) -> bool:
    return math.hypot(t, *values) < LARGEST_NUMBER


def _is_usable(estimate: Estimate) -> bool:
    """Whether every number that the feed uses is finite, and no variance is negative."""
    e = estimate
    covariances = [e.position_covariance, e.velocity_covariance, e.attitude_covariance]
    covariances += [e.located.covariance] if e.located else []
    vectors = [e.position, e.velocity, e.acceleration, e.ins_velocity, e.angular_velocity]
    numbers = [number for each in (*covariances, e.R_wb, *vectors) for number in each.ravel().tolist()]
    variances = [numbers[9 * k + i] for k in range(len(covariances)) for i in (0, 4, 8)]
    size = math.hypot(*numbers, *(e.place or (0.0, 0.0))[:2], e.clock_shift_s)
    return size < LARGEST_NUMBER and min(variances) >= 0
