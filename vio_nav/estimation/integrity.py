"""Fault detection and exclusion: when a monitor raises the alarm, which source is the odd one out?

Every source is tested against a prediction that rests on the IMU. So:

- one that disagrees alone is at fault;
- where two that are independent disagree, and the camera does not bear the prediction out, the IMU is;
- where nothing can decide, the covariance is made to cover both.

The solution is then rolled back to before the fault began.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation import faults
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.gnss_integrity import GnssIntegrity
from vio_nav.estimation.monitor import PROBATION_S, Health, Monitor
from vio_nav.estimation.recovery import Change, Recovery
from vio_nav.estimation.sensors.imu import LONGEST_HOLD_S
from vio_nav.estimation.sensors.imu_check import ImuCheck
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.estimation.window import initialiser
from vio_nav.estimation.window.scene import Kind
from vio_nav.estimation.window.visual_updater import LONGEST_UNSCALED, MISREAD_SIGMA, VisualUpdater

MARGIN_S = 1.0  # a fault begins before it shows
TRIAL_INTERVAL_S = 10.0
RECENT_S = 6.0  # for which a source that was excluded still counts against the IMU


class Source(NamedTuple):
    name: str
    monitor: Callable[[VisualUpdater], Monitor]
    warning: str
    device: str  # sources of one device may fail together
    tests: str  # the part of the IMU that it can contradict


SOURCES = (
    Source("tilt", lambda s: s.filter.attitude.tilt_monitor, "tilt", "ins", "gyro"),
    Source("heading", lambda s: s.filter.attitude.heading_monitor, "heading_step", "ins", "gyro"),
    Source("magnetometer", lambda s: s.filter.magnetometer.monitor, "magnetometer", "ins", "gyro"),
    Source("velocity", lambda s: s.filter.velocity.monitor, "velocity_frame", "ins", "accelerometer"),
    Source("barometer", lambda s: s.filter.barometer.monitor, "barometer", "barometer", "accelerometer"),
    Source("rangefinder", lambda s: s.filter.rangefinder.monitor, "rangefinder", "rangefinder", ""),
    GNSS := Source("gnss", lambda s: s.filter.gnss.monitor, "", "gnss", "accelerometer"),
    CAMERA := Source("camera", lambda s: s.monitor, "camera", "camera", "either"),
    GYRO := Source("gyro", lambda s: s.filter.imu.gyro_monitor, "gyro", "imu", ""),
    ACCELEROMETER := Source("accelerometer", lambda s: s.filter.imu.force_monitor, "accelerometer", "imu", ""),
)


class _Exclusion(NamedTuple):
    t: float
    since: float  # when the fault had begun
    change: Change


def _exclude(source: Source, t: float, solution: VisualUpdater) -> None:
    source.monitor(solution).exclude(t)


class Integrity:
    def __init__(self, recovery: Recovery, notices: Notices) -> None:
        self._recovery, self._notices = recovery, notices
        self._imu_check, self._gnss = ImuCheck(), GnssIntegrity(recovery, notices)
        self._exclusions: dict[Source, _Exclusion] = {}  # the last of each
        self._imu_failed_t = self._tried_t = -math.inf
        self._holding: set[str] = set()  # the warnings whose cause lasts
        self._flown_m = 0.0
        self._has_heading = False  # the fixes have borne it out

    @property
    def excluded(self) -> tuple[str, ...]:
        solution = self._recovery.solution
        names = tuple(source.name for source in SOURCES if source.monitor(solution).is_faulty)
        return (*names, "imu") if solution.filter.drops_imu else names

    def take(self, motion: Motion, travel: np.ndarray) -> None:
        self._imu_check.take(motion)
        self._flown_m += math.hypot(*travel[:2].tolist())

    def review(self) -> None:
        """After each step of the filter, and each keyframe."""
        t = self._recovery.solution.filter.inputs.t
        self._review_imu(t)
        self._review_heading(t)
        if finding := self._recovery.solution.scene.finding:
            self._recovery.roll_back(finding[1], lambda s: s.scene.take_for(finding[0], t))
        for source in SOURCES:
            if source.monitor(self._recovery.solution).has_alarm and not self._blames_imu(source, t):
                if source is CAMERA:
                    self._judge_camera(t)
                elif source is not GNSS:
                    self._exclude(source, t)
        self._gnss.review(t)
        self._name_what_lasts()

    def retime(self, offset_s: float, step_s: float) -> None:
        """The recent keyframes were placed by a wrong time offset. `step_s` is unaccounted for in either clock."""
        state = self._recovery.solution.filter
        t, variance = state.inputs.t, step_s**2 * state.nominal.velocity.dot(state.nominal.velocity)
        since = min(self._recovery.solution.monitor.sound_t, t) - RECENT_S if step_s else -math.inf

        def retimed(solution: VisualUpdater) -> None:
            solution.void_until = t
            solution.filter.camera.set_time_offset(solution.filter.belief, offset_s)
            solution.filter.belief.inflate_position(variance * np.eye(2))

        self._acquit(list(self._exclusions), since, retimed)

    def _exclude(self, source: Source, t: float) -> None:
        solution = self._recovery.solution
        state, since = solution.filter, source.monitor(solution).sound_t - MARGIN_S
        figures = (state.rangefinder.reading_m, solution.smoother.depth) if source.name == "rangefinder" else ()
        faults.name(self._notices, source.warning, *figures)
        is_void = source.name == "velocity" and state.velocity.is_unproven  # it never fitted, nor does what it taught

        def exclude(solution: VisualUpdater) -> None:
            source.monitor(solution).exclude(t)
            if is_void:
                solution.smoother.forget_scale()

        self._roll_back_without(source, t, -math.inf if is_void else since, exclude)

    def _roll_back_without(self, source: Source, t: float, since: float, exclude: Change) -> None:
        self._exclusions[source] = _Exclusion(t, since, exclude)
        self._recovery.roll_back(since, exclude)

    def _acquit(self, sources: list[Source], since: float, change: Change) -> None:
        """The true cause of what these were blamed for has been found, and the change deals with it."""
        self._recovery.revoke([self._exclusions.pop(each).change for each in sources if each in self._exclusions])
        self._recovery.roll_back(since, change)

    def _blames_imu(self, alarmed: Source, t: float) -> bool:
        solution = self._recovery.solution
        if not (alarmed.tests and solution.filter.nominal.is_inertial) or solution.monitor.vouches(t):
            return False
        onsets = {source: each.since for source, each in self._exclusions.items() if t - each.t < RECENT_S}
        for source in SOURCES:
            if (monitor := source.monitor(solution)).objects(t) and not (monitor.is_faulty or monitor.has_jumped):
                onsets[source] = monitor.sound_t - MARGIN_S
        for part in GYRO, ACCELEROMETER:
            against = [source for source in onsets if source.tests in (part.name, "either")]
            if len({source.device for source in against}) > 1 and not part.monitor(solution).is_faulty:
                faults.name(self._notices, part.warning)
                self._acquit(against, min(onsets[each] for each in against), partial(_exclude, part, t))
                return True
        return False

    def _judge_camera(self, t: float) -> None:
        """The IMU and the camera disagree. Only a source that senses the same kind of motion can decide."""
        solution = self._recovery.solution
        state, innovation, since = solution.filter, solution.innovation, solution.monitor.sound_t - MARGIN_S
        if state.gnss.is_aiding(t) and not self._has_heading and t - since < initialiser.LONGEST_STRETCH_S:
            return  # the heading may be what is wrong, and that is about to show
        kind = innovation.kind(solution.smoother.depth) if innovation else "travel"
        is_aided = state.gnss.is_aiding(t) or (state.inputs.aided and state.velocity.monitor.vouches(t))
        if kind == "travel" and is_aided and not solution.scene.moves and self._is_layer(since, t):
            return
        if not solution.monitor.failing_s:  # no more than a strain: the IMU's noise takes it
            return
        witnesses = {"climb": [state.barometer.monitor], "turn": [state.attitude.tilt_monitor]}.get(kind, [])
        # A camera that has never agreed is more likely to want calibrating, which the smoother can do.
        if solution.monitor.health is Health.ACTIVE and any(each.vouches(t) for each in witnesses):
            faults.name(self._notices, "camera", "zoom in or out" if kind == "climb" else "turn")
            self._roll_back_without(CAMERA, t, since, partial(_exclude, CAMERA, t))
            return
        if not (solution.scene.moves or solution.complaint):
            self._recovery.roll_back(since, lambda s: setattr(s, "believed_until", t + MARGIN_S))
        self._recovery.apply(lambda s: setattr(s.monitor, "failing_s", 0.0))

    def _is_layer(self, since: float, t: float) -> bool:
        """Try the tracks as those of a layer that drifts. If it then turns out to rest, take that back."""
        if t - self._tried_t < TRIAL_INTERVAL_S:
            return False
        self._tried_t = t

        def trial(solution: VisualUpdater) -> None:
            solution.scene.take_for(Kind.LAYER, t)

        self._recovery.roll_back(since, trial)
        solution = self._recovery.solution
        if not (solution.monitor.failing_s or solution.filter.surface.may_rest(solution.filter.belief)):
            return True
        self._recovery.revoke([trial])
        self._recovery.roll_back(since)
        return False

    def _review_heading(self, t: float) -> None:
        solution = self._recovery.solution
        error, knows_north = solution.initialiser.heading_error, solution.filter.knows_north
        if error is None:
            return
        if knows_north and abs(error) < initialiser.AGREEING:
            self._has_heading = True
            return
        if self._has_heading and not solution.complaint:
            return
        if knows_north:
            faults.name(self._notices, "heading", abs(math.degrees(error)))
        since = solution.monitor.sound_t - MARGIN_S if self._has_heading else -math.inf
        turn = Filter.turn_heading if knows_north else Filter.set_north
        self._acquit(list(self._exclusions), since, lambda s: turn(s.filter, error, initialiser.HEADING_SIGMA))
        self._recovery.apply(lambda s: s.initialiser.restart_heading())

    def _review_imu(self, t: float) -> None:
        """Rates and accelerations that cannot be right at all are dropped, and the INS's attitude serves."""
        check, solution = self._imu_check, self._recovery.solution
        is_dropped, cause = solution.filter.drops_imu, ""
        if check.wrong_lift_mps2 is not None:
            cause = f"The accelerometer reads {check.wrong_lift_mps2:.1f} m/s^2 upward, where gravity would give 9.8."
        elif check.differs(slice(3 if is_dropped or solution.filter.imu.gyro_monitor.is_faulty else 2)):
            cause = "The gyro does not turn as the attitude does." * (is_dropped or not solution.monitor.vouches(t))
        if cause:
            self._imu_failed_t = t
        if cause and not is_dropped:
            faults.name(self._notices, "imu", cause)
            self._acquit(list(self._exclusions), -math.inf, lambda s: setattr(s.filter, "drops_imu", True))
        elif is_dropped and t - self._imu_failed_t > PROBATION_S * 2 ** self._notices.count("imu"):
            self._recovery.apply(lambda s: setattr(s.filter, "drops_imu", False))

    def _name_what_lasts(self) -> None:
        """Each of these is named once as it begins."""
        solution = self._recovery.solution
        state, step = solution.filter, solution.innovation if solution.last_link.linked else None
        jump = f"The INS heading and the camera disagree by {abs(math.degrees(solution.heading_step)):.0f} degrees."
        found = {
            "held_force": state.imu.hold_s > LONGEST_HOLD_S and (1 / state.imu.hold_s,),
            "velocity_frame": state.velocity.is_misread and (),
            "velocity_variance": bool(state.velocity.hidden_drift_mps(state.nominal.x)) and (),
            "moving_scene": solution.scene.moves and (solution.scene.kind.value,),
            "contradiction": bool(solution.complaint or solution.heading_step) and (solution.complaint or jump,),
            "surprise": step is not None and (step.metres, math.degrees(step.angle)),
            "no_scale": solution.unscaled > LONGEST_UNSCALED and (),
        }
        holding = {kind: figures for kind, figures in found.items() if not isinstance(figures, bool)}
        for kind in holding.keys() - self._holding:
            faults.name(self._notices, kind, *holding[kind])
            if kind == "velocity_frame":  # it was as wrong before it was found out
                variance = 2 * (MISREAD_SIGMA * self._flown_m) ** 2
                self._recovery.apply(lambda s, v=variance: s.filter.belief.inflate_position(v * np.eye(2)))  # type: ignore[misc]
        self._holding = set(holding)
