"""Aligns frames with inertial data: each frame waits for the samples that bracket it.

Only stamps count, never the clock.
"""

import copy
import math
from bisect import bisect_right, insort
from typing import Any, NamedTuple, cast

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import offset
from vio_nav.core.samples import Aiding, Fix, Frame, Inertial, MagneticField, MapFix, Range, Sample, Vector
from vio_nav.synchronisation.cadence import Cadence
from vio_nav.synchronisation.history import SWEEP_S, History, ImuSpan, Series

LONGEST_WAIT_S = 0.6  # of stamp time, for the samples that bracket a frame
LATEST_FRAME_S = 5.0  # an image further behind the inertial data than this finds them gone
LONGEST_STEP_S = 0.5  # longer spells between frames are crossed in steps
CLOCK_JUMP_S = 1.0  # backwards, within one stream
LONGEST_SILENCE_S = 600.0  # a longer leap forwards is a clock jump too
STALE_AFTER_S = 0.55  # from the nearest sample
HEIGHT_LEAD_S = 0.05  # barometers are slow: the last stretch comes from the vertical velocity, not from waiting
BEHIND_IMU_S = 0.25  # an input that lags the IMU by more has stopped
FIX_LAG_S = 0.2  # fixes come late, and no frame waits for them: each is used by a later one
FIRST_LOOK_S = 0.5  # back from the first frame, for the direction of gravity and the speed
NEAR_S = 0.008  # an exposure this close to its stamp follows from the rates there
MOST_WAITING_FRAMES = 64


class Motion(NamedTuple):
    """The sensors' readings at time t, uncorrected and in the world frame. A stale input is held, or made up."""

    t: float
    dt: float  # since the previous Motion; zero for the first
    travel: np.ndarray  # over dt
    R_wb: np.ndarray
    velocity: np.ndarray
    angular_velocity: np.ndarray
    height: float
    attitude_variance: Vector | None = None
    velocity_variance: float | None = None
    aided: bool | None = None
    stale: tuple[str, ...] = ()  # the inputs that have no sample near t
    velocity_is_zero: bool = False  # exactly, as an autopilot with no position source says; it counts as stale
    attitude_age_s: float = 0.0  # from the nearest sample
    imu: ImuSpan | None = None  # over dt; for the first, over the moments before it
    fix: Fix | None = None  # one that no earlier Motion had
    range_m: float | None = None
    map_fix: MapFix | None = None  # the same on the map, which the Estimator keeps
    field: np.ndarray | None = None  # the magnetometer's, in tesla in the body
    attitude_is_echo: bool = False  # it comes from an autopilot that follows our feed


class TimedFrame(NamedTuple):
    """A frame with the INS's readings at its exposure, `offset_s` after its stamp."""

    frame: Frame
    offset_s: float
    travel: np.ndarray  # over offset_s
    R_wb: np.ndarray
    angular_velocity: np.ndarray
    imu: ImuSpan | None = None  # over offset_s


class Aligner:
    """Buffers samples, and hands out time steps in order once their data has arrived."""

    def __init__(self, notices: Notices, needs_all: bool = True) -> None:
        """Begin with no samples.

        `needs_all` is for methods that take attitude, velocity and height as they come, and nothing else.
        """
        self._notices, self._needs_all = notices, needs_all
        self._fix_t = -math.inf  # of the last fix that was handed on
        self._history, self._cadence = History(), Cadence(notices)
        self._frames: list[Frame] = []
        self._newest: dict[type, float] = {}
        self._suspects: dict[type, Sample] = {}
        self._ahead: dict[type, Sample] = {}
        self._t: float | None = None  # of the last Motion

    @property
    def waiting(self) -> bool:
        return bool(self._frames)

    @property
    def has_work(self) -> bool:
        """Whether `pop` may have anything to do. It is quicker than calling `pop`."""
        if self._t is None:
            return True
        newest = max(self._newest.values(), default=0)
        if not self._frames:
            return newest > self._t + LATEST_FRAME_S
        t, is_one = self._frames[0].t, len(self._frames) == 1 and not self._needs_all
        return not (is_one and newest - BEHIND_IMU_S < self._history.imu.newest < t + SWEEP_S and t > self._t)

    def restart(self) -> None:
        """Make the next Motion a first one."""
        self._t = None

    def add(self, sample: Sample) -> bool:
        """Add a sample, and return whether the clock has jumped, in which case all earlier samples are forgotten."""
        stream = type(sample)
        step = sample.t - self._newest.get(stream, sample.t)
        if 0 < step < CLOCK_JUMP_S and stream is not Frame and not (self._suspects or self._ahead):  # nearly always
            self._newest[stream] = sample.t
            self._history.add(cast(Inertial, sample))
            return False
        if -CLOCK_JUMP_S <= step <= LONGEST_SILENCE_S or (sample.t > self._newest[stream] and self._is_current(sample)):
            self._suspects.pop(stream, None)
            self._accept_unless_ahead(sample)
            return False
        previous = self._suspects.get(stream)
        self._suspects[stream] = sample
        if previous is None or not 0 < sample.t - previous.t < LONGEST_SILENCE_S:
            return False  # one stray stamp is not a jump
        near = [held for held in self._suspects.values() if abs(held.t - sample.t) < LATEST_FRAME_S]
        stragglers = any(abs(t - sample.t) < CLOCK_JUMP_S for t in self._newest.values())
        if stragglers:  # the other streams jumped first, and this one had a sample of the old time under way
            self._forget_stream(stream)
        else:
            self._history, self._frames, self._newest, self._t = History(), [], {}, None
        self._suspects, self._ahead = {}, {}
        for held in (previous, *near):
            self._accept(held)
        return not stragglers

    def pop(self, offset_s: float, flush: bool = False) -> tuple[Motion, TimedFrame | None] | None:
        """Return the next step in time, if its data has come. `flush` stops waiting, for the end of a recording."""
        history = self._history
        newest = sorted(series.newest for series in self._streams if series.times)
        if not self._has_begun(math.inf):
            return None
        agreed, inertial = newest[max(len(newest) - 2, 0)], newest[-1]
        while self._frames and not self._is_usable(self._frames[0]):
            del self._frames[0]
        if not self._frames:
            if self._t is None:
                history.forget_before(agreed - LATEST_FRAME_S)
            elif agreed - self._t > LATEST_FRAME_S + LONGEST_STEP_S:
                return self._advance(self._t + LONGEST_STEP_S), None
            return None

        frame = self._frames[0]
        t, exposure = frame.t, frame.t + offset_s
        overdue = max(inertial, self._frames[-1].t) > max(t, exposure) + LONGEST_WAIT_S
        if not (self._is_bracketed(t, exposure) or overdue or flush or len(self._frames) >= MOST_WAITING_FRAMES):
            return None
        if self._t is not None and t - self._t > 1.5 * LONGEST_STEP_S:
            return self._advance(self._t + LONGEST_STEP_S), None
        del self._frames[0]
        motion, offset_s = self._advance(t), offset_s - self._cadence.lateness_s(frame)
        exposure = t + offset_s
        if motion.imu is not None and abs(offset_s) < NEAR_S:
            return motion, TimedFrame(frame, offset_s, offset_s * motion.velocity, motion.R_wb, motion.angular_velocity)
        R_wb, span = history.attitude(exposure), None if motion.imu is None else history.imu_span(t, exposure)
        rate = history.angular_velocity(exposure, R_wb)
        return motion, TimedFrame(frame, offset_s, history.travel(t, exposure), R_wb, rate, span)

    def look_ahead(self) -> list[Motion]:
        """Return the motions from the last one to the newest inertial sample. It changes nothing."""
        end, ahead = max(self._history.imu.newest, self._history.attitudes.newest), copy.copy(self)
        if self._t is None or not 0 < end - self._t < 2 * LATEST_FRAME_S:
            return []
        times = np.linspace(self._t, end, math.ceil((end - self._t) / (0.49 * LONGEST_STEP_S)) + 1)[1:]
        return [ahead._advance(t, forgets=False) for t in times.tolist()]

    @property
    def _streams(self) -> list[Series[Any]]:
        history = self._history
        streams: list[Series[Any]] = [history.attitudes, history.velocities, history.heights, history.imu]
        return streams[:3] if self._needs_all else streams

    def _has_begun(self, t: float) -> bool:
        """Tell whether the inputs that a first estimate needs have begun by t."""
        begun = [bool(series.times) and series.times[0] - STALE_AFTER_S < t for series in self._streams]
        return all(begun) if self._needs_all else begun[0] or begun[3]

    def _is_bracketed(self, t: float, exposure: float) -> bool:
        """Tell whether the inputs have come that a frame must wait for.

        Once under way, nothing waits for an input that it can do without and that has stopped.
        """
        history, end = self._history, max(t, exposure)
        wanted = list(zip(self._streams, (end, end, t - HEIGHT_LEAD_S, end + SWEEP_S), strict=False))
        if self._needs_all:
            return all(series.newest >= until for series, until in wanted)
        if self._t is None and not (history.attitudes.times and history.velocities.times and history.heights.times):
            return False
        oldest = max(t - LONGEST_WAIT_S - STALE_AFTER_S, history.imu.newest - BEHIND_IMU_S)
        live = [series.newest >= until for series, until in wanted if series.newest > oldest]
        return bool(live) and all(live)

    def _accept_unless_ahead(self, sample: Sample) -> None:
        """Accept a sample, but hold one that leaps ahead of every stream until another bears it out."""
        stream = type(sample)
        if stream not in self._newest or sample.t < max(self._newest.values()) + CLOCK_JUMP_S:
            if stream in self._ahead and self._ahead[stream].t > sample.t:
                del self._ahead[stream]
        elif not any(
            sample.t > held.t if kind is stream else abs(sample.t - held.t) < CLOCK_JUMP_S
            for kind, held in self._ahead.items()
        ):
            self._ahead[stream] = sample
            return
        for kind, held in list(self._ahead.items()):
            if held.t < sample.t + CLOCK_JUMP_S:
                self._accept(self._ahead.pop(kind))
        self._accept(sample)

    def _is_current(self, sample: Sample) -> bool:
        """Tell whether a stream that was long silent has come back at the time of the others."""
        return abs(sample.t - max(self._newest.values())) < LATEST_FRAME_S

    def _forget_stream(self, stream: type) -> None:
        del self._newest[stream]
        if stream is Frame:
            self._frames = []
        self._history.forget_stream(stream)

    def _accept(self, sample: Sample) -> None:
        if not isinstance(sample, Aiding | Fix | Range | MagneticField):
            self._newest[type(sample)] = max(sample.t, self._newest.get(type(sample), -math.inf))
        if not isinstance(sample, Frame):
            self._history.add(sample)
        elif sample.t != self._t and all(frame.stamp_ns != sample.stamp_ns for frame in self._frames):
            insort(self._frames, sample, key=lambda frame: frame.stamp_ns)
            del self._frames[:-MOST_WAITING_FRAMES]

    def _is_usable(self, frame: Frame) -> bool:
        if self._t is None:
            return self._has_begun(frame.t) and frame.t < max(each.newest for each in self._streams) + LATEST_FRAME_S
        if frame.t > self._t + LONGEST_SILENCE_S:
            return False
        if frame.t <= self._t:
            self._notices.add(
                "late_image",
                "An image came out of order, or seconds after its inertial data, and was skipped.",
                "Check the camera driver's stamps and the computer's load.",
            )
        return frame.t > self._t

    def _advance(self, t: float, forgets: bool = True) -> Motion:
        history = self._history
        start = t if self._t is None else self._t
        dt, R_wb, velocity = t - start, history.attitude(t), history.velocity(t)
        ages_s = {
            "attitude": history.attitudes.distance_to_sample(t),
            "velocity": history.velocities.distance_to_sample(t),
            "height": history.heights.distance_to_sample(t - HEIGHT_LEAD_S),
        }
        stale = tuple(name for name, age_s in ages_s.items() if age_s > STALE_AFTER_S)
        east, north, up = velocity.tolist()
        span, is_zero = None, False
        if self._needs_all:
            fix = history.fix(max(start, t - 1.0) - FIX_LAG_S, t - FIX_LAG_S)
        else:
            is_zero = "velocity" not in stale and not (east or north)
            stale += ("velocity",) * is_zero
            span = history.imu_span(t - (dt or FIRST_LOOK_S), t) or (None if dt else history.imu_span(t - SWEEP_S, t))
            fix = self._new_fix(t, dt)
            if fix and not dt and "velocity" in stale and (earlier := history.fix(t - 3.0, fix.t - FIRST_LOOK_S)):
                velocity = offset(earlier.place, fix.place) / (fix.t - earlier.t)
        motion = Motion(
            t=t,
            dt=dt,
            travel=history.travel(start, t),
            R_wb=R_wb,
            velocity=velocity,
            angular_velocity=history.angular_velocity(t, R_wb),
            height=history.height(t - HEIGHT_LEAD_S) + HEIGHT_LEAD_S * up,
            attitude_variance=history.attitudes.around(t)[0].variance if history.attitudes.times else None,
            velocity_variance=history.velocities.around(t)[0].variance if history.velocities.times else None,
            aided=history.aided(t),
            stale=stale,
            velocity_is_zero=is_zero,
            attitude_age_s=ages_s["attitude"],
            imu=span,
            fix=fix,
            range_m=None if self._needs_all else history.range_m(t),
            field=self._field(t, span),
        )
        self._t = t
        if forgets and int(t) != int(start):
            history.forget_before(t - 2.5)  # an exposure may lie two seconds before its stamp
        return motion

    def _new_fix(self, t: float, dt: float) -> Fix | None:
        if not dt:
            self._fix_t = -math.inf
        fix = self._history.fix(max(self._fix_t, t - 1.0), t - FIX_LAG_S * (0 < dt < LONGEST_STEP_S / 2))
        self._fix_t = fix.t if fix else self._fix_t
        return fix

    def _field(self, t: float, span: ImuSpan | None) -> np.ndarray | None:
        """Return the last magnetic field that is old enough to have come, turned on by the gyro."""
        fields = self._history.fields
        i = bisect_right(fields.times, t - HEIGHT_LEAD_S)
        if not i or span is None or (age_s := t - fields.times[i - 1]) > LONGEST_STEP_S / 2:
            return None
        return rotations.exp(-age_s * span.last_rate).dot(fields.samples[i - 1].tesla)
