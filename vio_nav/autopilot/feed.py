"""The one policy for feeding an autopilot: what is sent, and when nothing is. docs/autopilot.md explains it.

`now` is any steady clock in seconds. Silence cannot be seen from stamps, so the caller supplies it.
"""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vio_nav.autopilot.local_frame import GlobalPosition, LocalFrame, LocalPosition
from vio_nav.core import rotations
from vio_nav.core.samples import Attitude, Estimate, Inertial, State, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.sensors.drift import HELD_WALK
from vio_nav.estimation.synchronisation.alignment import CLOCK_JUMP_S
from vio_nav.estimation.synchronisation.history import History

RATE_HZ = 30.0
LONGEST_BLIND_S = 0.35  # a few bad frames are ridden out with no IMU
LONGEST_CARRY_S = 0.7  # without a new estimate
LATE_FRAME_S, SLOWEST_CAMERA_S = 0.35, 2.0  # a slow camera's estimate is carried until its next frame is this late
LONGEST_LATENCY_S = 0.7  # of an estimate behind the inertial data, on arrival
LONGEST_SILENCE_S = 0.5  # of attitude or velocity
RESUME_AFTER_S, RESUME_SIGMA_SHARE = 1.0, 0.9
CARRY_SIGMA_MPS, STEADY_S = 0.1, 0.3  # the latter is for how long an acceleration is taken to last
REASONS = {
    State.STARTING: "vision has not started",
    State.DEAD_RECKONING: "blind: no usable vision",
    State.CONTRADICTED: "contradicted: vision and the INS disagree",
    State.STALE_INPUT: "stale input: the attitude is missing, or another input that the method needs",
}


class Report(NamedTuple):
    estimate: Estimate  # carried forward to its stamp
    reset_counter: int  # 0 to 255
    quality: int  # 1 to 100


class Feed:
    """Safe to call from several threads."""

    def __init__(self, max_sigma_m: float, max_blind_s: float = Settings.feed_max_blind_s) -> None:
        self.reason = REASONS[State.STARTING]  # why the feed is silent; empty while it runs
        self._max_sigma_m, self._max_blind_s = max_sigma_m, max_blind_s
        self._frame, self._held_t = LocalFrame(), -math.inf  # when more than the IMU last held the position
        self._lock = threading.Lock()
        self._history = History()
        self._arrivals: dict[type, float] = {}
        self._stamps: dict[type, float] = {}
        self._latest: Estimate | None = None
        self._visual: Estimate | None = None
        self._visual_at = self._sent_t = -math.inf
        self._interval_s = 0.0  # between frames
        self._good_since: float | None = None

    def add(self, sample: Inertial | LocalPosition | GlobalPosition, now: float) -> None:
        if isinstance(sample, LocalPosition | GlobalPosition):
            with self._lock:
                self._frame.add(sample)
        elif isinstance(sample, Attitude | Velocity):
            with self._lock:
                series = self._history.attitudes if isinstance(sample, Attitude) else self._history.velocities
                step, self._stamps[type(sample)] = sample.t - self._stamps.get(type(sample), -math.inf), sample.t
                if series.times and abs(sample.t - series.newest) > CLOCK_JUMP_S:
                    if not 0 < step < CLOCK_JUMP_S:
                        return  # a stray, unless the next one follows it
                    self._history.forget_stream(type(sample))
                self._history.add(sample)
                self._arrivals[type(sample)] = now

    def update(self, estimate: Estimate, now: float) -> None:
        estimate = replace(estimate, stamp_ns=estimate.stamp_ns + round(1e9 * estimate.clock_shift_s))
        with self._lock:
            if self._latest and estimate.resets != self._latest.resets:
                self._visual, self._good_since, self._sent_t = None, None, -math.inf
                self._history, self._arrivals, self.reason = History(), {}, REASONS[State.STARTING]
            elif self._latest:  # one long gap does not make a slow camera
                self._interval_s = min(estimate.t - self._latest.t, 1.5 * self._interval_s + 0.3, SLOWEST_CAMERA_S)
            self._latest = estimate
            self._frame.update(estimate)
            if estimate.state is State.CONTRADICTED:  # the IMU would only carry the doubted estimate on
                self._held_t = -math.inf
            elif (
                estimate.state is State.TRACKING
                or estimate.is_standing
                or (estimate.located and estimate.located.is_aided)
            ):
                self._held_t = estimate.t
            if self._is_good(estimate):
                self._visual, self._visual_at = estimate, now

    def tick(self, now: float) -> Report | None:
        """Call at RATE_HZ."""
        with self._lock:
            self._history.forget_before(self._history.attitudes.newest - 2 * SLOWEST_CAMERA_S)
            objection = self._objection(now)
            if objection or self._visual is None:
                self.reason, self._good_since = objection, None
                self._frame.pause()
                return None
            self._good_since = now if self._good_since is None else self._good_since
            if self._visual.learning_scale:
                self.reason = "learning the scale before the loop closes: the aircraft must move or climb"
                return None
            if self.reason:
                if min(now, self._visual_at) - self._good_since < RESUME_AFTER_S:
                    self.reason = "waiting for vision to hold for a second"
                    return None
                self.reason = ""
            t = max(self._history.attitudes.newest + now - self._arrivals[Attitude], self._sent_t + 1e-3)
            self._sent_t = t
            carried = self._carried(self._visual, t)
            carried.position, lag = self._frame.position(carried)
            carried.position_covariance += np.diag(lag**2)
            quality = round(100 * (1 - carried.horizontal_sigma / self._max_sigma_m))
            return Report(carried, self._frame.changes % 256, max(quality, 1))

    def _is_good(self, estimate: Estimate) -> bool:
        is_bridged = estimate.is_inertial and 0 <= estimate.t - self._held_t <= self._max_blind_s
        return estimate.state is State.TRACKING or (estimate.state is State.DEAD_RECKONING and is_bridged)

    def _covariance(self, estimate: Estimate) -> np.ndarray:
        return (
            estimate.located.covariance
            if estimate.located and self._frame.is_anchored
            else estimate.position_covariance
        )

    def _objection(self, now: float) -> str:
        latest, visual = self._latest, self._visual
        if latest is None or visual is None:
            return REASONS[latest.state if latest else State.STARTING]
        for stream in (Attitude,) if visual.loop_closed or visual.is_inertial else (Attitude, Velocity):
            if now - self._arrivals.get(stream, -math.inf) > LONGEST_SILENCE_S:
                return f"stale input: no {stream.__name__.lower()} is arriving"
        rides_out = latest.state is State.DEAD_RECKONING and not self.reason and latest.t - visual.t < LONGEST_BLIND_S
        if not self._is_good(latest) and not rides_out:
            return REASONS[latest.state]
        carry_s = max(LONGEST_CARRY_S, self._interval_s + LATE_FRAME_S)
        age_s = abs(self._history.attitudes.newest - visual.t)
        if now - self._visual_at > carry_s or age_s > carry_s + LONGEST_LATENCY_S:
            return "stale input: no fresh estimate, for want of images, pressure or processor time"
        sigma_m = math.sqrt(self._covariance(latest).diagonal()[:2].max())
        if not sigma_m <= self._max_sigma_m * (RESUME_SIGMA_SHARE if self.reason else 1):
            return f"sigma is {sigma_m:.1f} m, and feed.max_sigma_m is {self._max_sigma_m:g}"
        return ""

    def _carried(self, visual: Estimate, t: float) -> Estimate:
        """The attitude is the autopilot's own: it would take a better heading for a turn of our whole frame."""
        history, age = self._history, t - visual.t
        measured_t = min(t, history.attitudes.newest)
        R_ins = history.attitude(measured_t)
        rate = history.angular_velocity(measured_t, R_ins)
        if visual.is_inertial:
            speeding = visual.acceleration * min(age, STEADY_S)
            travel, velocity, walk = (
                age * (visual.velocity + speeding / 2),
                visual.velocity + speeding,
                CARRY_SIGMA_MPS**2,
            )
        elif visual.loop_closed:
            travel, velocity, walk = age * visual.velocity, visual.velocity, HELD_WALK * abs(age)
        else:
            correction = visual.velocity - visual.ins_velocity
            travel, velocity = history.travel(visual.t, t) + age * correction, history.velocity(t) + correction
            walk = CARRY_SIGMA_MPS**2
        velocity_covariance = visual.velocity_covariance + walk * np.eye(3)
        return replace(
            visual,
            stamp_ns=visual.stamp_ns + round(age * 1e9),
            position=visual.position + travel,
            R_wb=rotations.exp(rate * (t - measured_t)) @ R_ins,
            velocity=velocity,
            angular_velocity=rate,
            position_covariance=self._covariance(visual) + age**2 * velocity_covariance,
            velocity_covariance=velocity_covariance,
        )
