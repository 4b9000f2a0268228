"""Fault detection and exclusion: when a monitor raises the alarm, which source is the odd one out?

Every source is tested against a prediction that rests on the IMU. So:

- one that disagrees alone is at fault;
- where several disagree, or the camera insists, `isolation.py` tries the solution without each suspect;
- where nothing can decide, the covariance is made to cover both.

The solution is then rolled back to before the fault began.
"""

import math
from collections import deque

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation import faults
from vio_nav.estimation.exclusions import Exclusion, Exclusions
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.gnss_integrity import GnssIntegrity
from vio_nav.estimation.isolation import MARGIN_S, RECENT_S, Isolation
from vio_nav.estimation.monitor import PROBATION_S, Health
from vio_nav.estimation.recovery import Change, Recovery
from vio_nav.estimation.sensors.camera import KNOWN_DEPTH
from vio_nav.estimation.sensors.imu_check import ImuCheck
from vio_nav.estimation.sources import ACCELEROMETER, CAMERA, GNSS, GYRO, SOURCES, VELOCITY, Source
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.estimation.window import initialiser
from vio_nav.estimation.window.visual_updater import LEFT_OUT_SIGMA, MISREAD_SIGMA, UNKNOWN_DEPTH, VisualUpdater

SHARED_CLIMB = 0.2  # of a climb that the camera sees, which the barometer's innovation must show too
LEAST_ZOOM = 0.1
LEAST_GUESS_S = 3.0
CAMERA_CAUSES = {"mirrored", "mount", "gimbal"}
RESCALE_INTERVAL_S = 10.0


class Integrity:
    def __init__(self, recovery: Recovery, notices: Notices) -> None:
        self._recovery, self._notices = recovery, notices
        self._imu_check, self._exclusions = ImuCheck(), Exclusions(recovery, notices)
        self._gnss = GnssIntegrity(recovery, self._exclusions, notices)
        self._isolation = Isolation(recovery, self._exclusions)
        self._imu_failed_t = self._rescaled_t = -math.inf
        self._guessed_since = math.inf  # the depth
        self._by_camera: deque[Change] = deque(maxlen=8)  # changes that rest on its word alone
        self._holding: set[str] = set()  # the warnings whose cause lasts
        self._knows_setup = False
        self._has_heading = False  # the fixes have borne it out

    @property
    def excluded(self) -> tuple[str, ...]:
        solution = self._recovery.solution
        names = tuple(source.name for source in SOURCES if source.monitor(solution).is_faulty)
        return (*names, "imu") if solution.filter.drops_imu else names

    def take(self, motion: Motion) -> None:
        self._imu_check.take(motion)

    def review(self) -> None:
        """After each step of the filter, and each keyframe."""
        t = self._recovery.solution.filter.inputs.t
        self._review_setup()
        self._review_imu(t)
        self._review_heading(t)
        self._review_scale(t)
        if finding := self._recovery.solution.scene.finding:
            self._by_camera.append(lambda s: s.scene.take_for(finding[0], t))
            self._exclusions.revoke([GYRO, ACCELEROMETER])
            self._recovery.roll_back(finding[1], self._by_camera[-1])
        self._isolate(t)
        self._review_zoom(t)
        for source in SOURCES:
            monitor = source.monitor(self._recovery.solution)
            if monitor.has_alarm and source is CAMERA:
                self._judge_camera(t)
            elif monitor.has_alarm and source is not GNSS:
                self._exclude(source, t, monitor.sound_t - MARGIN_S)
        self._gnss.review(t, self._has_heading)
        self._exclusions.name_due(t)
        self._name_what_lasts()

    def retime(self, offset_s: float, step_s: float) -> None:
        """The recent keyframes were placed by a wrong time offset. `step_s` is unaccounted for in either clock."""
        state = self._recovery.solution.filter
        t, variance = state.inputs.t, step_s**2 * state.nominal.velocity.dot(state.nominal.velocity)
        since = min(self._recovery.solution.monitor.sound_t, t) - RECENT_S if step_s else -math.inf

        def retimed(solution: VisualUpdater) -> None:
            solution.drop_links(t)
            solution.filter.camera.set_time_offset(solution.filter.belief, offset_s)
            solution.filter.belief.inflate_position(variance * np.eye(2))

        self._recovery.revoke(self._by_camera)
        self._acquit_all(since, retimed)

    def _exclude(self, source: Source, t: float, since: float) -> None:
        """A velocity that never fitted takes with it the scale that it taught."""
        is_void = source is VELOCITY and self._recovery.solution.filter.velocity.is_unproven

        def exclude(solution: VisualUpdater) -> None:
            source.exclude(t, solution)
            if is_void:
                solution.smoother.forget_scale()

        self._exclusions.add(source, Exclusion(t, -math.inf if is_void else since, exclude))

    def _acquit_all(self, since: float, change: Change) -> None:
        """The true cause of what they were blamed for has been found, and the change deals with it."""
        self._exclusions.revoke()
        self._recovery.roll_back(since, change)

    def _isolate(self, t: float) -> None:
        if not self._awaits_heading(t) and (culprit := self._isolation.culprit(t)):
            self._exclusions.revoke(culprit.wronged)
            self._exclude(culprit.source, t, culprit.since)

    def _awaits_heading(self, t: float) -> bool:
        """Whether the heading may be what the camera objects to, which the fixes are about to show."""
        solution = self._recovery.solution
        is_recent = t - solution.monitor.sound_t < initialiser.LONGEST_STRETCH_S - MARGIN_S
        return solution.filter.gnss.is_aiding(t) and not self._has_heading and is_recent

    def _camera_objection(self, solution: VisualUpdater) -> str:
        """The motion that it disputes. A climb that the barometer does not share is the lens's zoom."""
        if (onset := solution.onset) is None:
            return ""
        kind, rise_m = onset.kind(solution.smoother.depth), (1 - solution.zoom) * solution.smoother.depth
        is_shared = solution.filter.barometer.monitor.residual[0] * rise_m > SHARED_CLIMB * rise_m**2
        return "zoom" if kind == "climb" and not is_shared else kind

    def _judge_camera(self, t: float) -> None:
        """The IMU and the camera disagree. Only a source that senses the same kind of motion can decide."""
        solution = self._recovery.solution
        state, since = solution.filter, solution.monitor.sound_t - MARGIN_S
        if self._awaits_heading(t) or not solution.monitor.failing_s:  # the IMU's noise takes a mere strain
            return
        # A camera that has never agreed is more likely to want calibrating, which the smoother can do.
        is_proven = solution.monitor.health is Health.ACTIVE and not solution.scene.moves
        if is_proven and self._camera_objection(solution) == "turn" and state.attitude.tilt_monitor.vouches(t):
            self._exclude(CAMERA, t, since)
            return
        if not (solution.scene.moves or solution.complaint):
            self._recovery.roll_back(since, lambda s: setattr(s, "believed_until", t + MARGIN_S))
        self._recovery.apply(lambda s: setattr(s.monitor, "failing_s", 0.0))

    def _review_zoom(self, t: float) -> None:
        """It is taken up at once: a link later, the image would pass for that of nearer ground."""
        solution = self._recovery.solution
        factor, monitor = solution.zoom, solution.monitor
        if abs(factor - 1) < LEAST_ZOOM or "height" in solution.filter.inputs.stale or solution.scene.moves:
            return

        def zoomed(solution: VisualUpdater) -> None:
            solution.smoother.forget_tracks()
            solution.filter.camera.take_zoom(solution.filter.belief, factor)
            solution.drop_links(math.nextafter(t, 0))

        if solution.smoother.depth_sigma < KNOWN_DEPTH and self._camera_objection(solution) == "zoom":
            faults.name(self._notices, "zoom")
            self._recovery.roll_back(t - monitor.failing_s - 2 * MARGIN_S, zoomed)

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
        self._by_camera.append(lambda s: turn(s.filter, error, initialiser.HEADING_SIGMA))
        self._acquit_all(since, self._by_camera[-1])
        self._recovery.apply(lambda s: s.initialiser.restart_heading())

    def _review_scale(self, t: float) -> None:
        """What was linearised at a guess of the depth is done again, once the depth is known."""
        solution = self._recovery.solution
        smoother, guessed_since = solution.smoother, self._guessed_since
        if smoother.depth_sigma > KNOWN_DEPTH:
            is_linked_now = solution.last_link.linked and smoother.times[-1] == t  # a gap between photos is no guess
            if is_linked_now and smoother.depth_sigma > UNKNOWN_DEPTH:
                self._guessed_since = min(guessed_since, t)
            return
        self._guessed_since, level, depth = math.inf, smoother.ground_level, smoother.depth
        if t - guessed_since > LEAST_GUESS_S and t - self._rescaled_t > RESCALE_INTERVAL_S and not solution.scene.moves:
            self._rescaled_t = t
            self._recovery.roll_back(guessed_since - MARGIN_S, lambda s: s.smoother.guess_ground(level, depth))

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
            self._acquit_all(-math.inf, lambda s: setattr(s.filter, "drops_imu", True))
        elif is_dropped and t - self._imu_failed_t > PROBATION_S * 2 ** self._notices.count("imu"):
            self._recovery.apply(lambda s: setattr(s.filter, "drops_imu", False))

    def _review_setup(self) -> None:
        """A camera that is known to be set up wrongly is left out. Sigma covers any such fault."""
        solution = self._recovery.solution
        causes = set(self._notices.causes) - ({"imu"} if solution.filter.drops_imu else set())
        if not causes or self._knows_setup:
            return
        self._knows_setup = True
        if causes <= CAMERA_CAUSES:
            self._recovery.revoke(self._by_camera)
            self._acquit_all(-math.inf, lambda s: s.drop_links(math.inf))
        self._recovery.apply(lambda s: setattr(s, "is_misconfigured", True))
        self._cover_the_past(LEFT_OUT_SIGMA)

    def _cover_the_past(self, sigma: float) -> None:
        """For a fault that was there before it was found out. `sigma` is as in `OdometryError`."""
        variance = 2 * (sigma * self._recovery.solution.filter.flown_m) ** 2
        self._recovery.apply(lambda s: s.filter.belief.inflate_position(variance * np.eye(2)))

    def _name_what_lasts(self) -> None:
        """Each is named once as it begins."""
        found = faults.lasting(self._recovery.solution)
        for kind in [kind for kind in found if kind not in self._holding]:
            faults.name(self._notices, kind, *found[kind])
            if kind == "velocity_frame":
                self._cover_the_past(MISREAD_SIGMA)
        self._holding = set(found)
