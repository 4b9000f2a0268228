"""From one keyframe to the next: the tests that its tracks must pass, and how they enter the smoother."""

import math

import numpy as np

from vio_nav.estimation.filter import Filter
from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.sensors import odometry_error
from vio_nav.estimation.sensors.attitude import reported_sigma
from vio_nav.estimation.sensors.camera import FIRST_DEPTH_M, FOCAL_SIGMA
from vio_nav.estimation.synchronisation.alignment import TimedFrame
from vio_nav.estimation.window import agreement
from vio_nav.estimation.window.initialiser import Initialiser
from vio_nav.estimation.window.innovation import Innovation, RunningNis
from vio_nav.estimation.window.prediction import GroundPrediction
from vio_nav.estimation.window.scene import Kind, Scene
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.vision.tracker import LONGEST_LINK_S, Tracks

STILL_SHIFT = 0.02  # in heights above the ground: keyframes closer than this add no parallax
HELD_SHIFT = 0.1  # the same where keyframes come often, because nothing else tells the distance flown
LOST_HEIGHTS = 0.25  # the sigma of the travel beyond which one match cannot end a blind spell: ground may repeat
LONGEST_UNSCALED = 1.0  # heights of travel, which the window can still rescale
UNKNOWN_DEPTH = 0.3  # a sigma, as a share of the depth
HEADING_STEP_SIGMA = math.radians(10)
GYRO_TILT_SIGMA = 0.005  # of the change in tilt between keyframes
TIMEOUT_S = 3.0  # for which an IMU carries on alone
ALARM_SCALE = 50.0  # of the IMU's noise, which takes up what vision does not fit
# While a disagreement is undecided, the errors of scale and course have these sigmas.
LEFT_OUT_SIGMA = 0.7  # vision is left out and may be the one that is right, or no model holds
MISREAD_SIGMA = 0.35  # a velocity in the wrong frame may point anywhere
BRIDGED_SIGMA = 0.07  # only vision vouches for the heading


class VisualUpdater:
    def __init__(self, state: Filter) -> None:
        self.filter, self.smoother = state, Smoother(state)
        self.monitor, self.scene, self.initialiser = Monitor(TIMEOUT_S, ALARM_SCALE), Scene(), Initialiser(TIMEOUT_S)
        self.older_link = self.last_link = Tracks()  # between the three newest keyframes
        self.nis, self.scale_sigma = RunningNis(), math.inf
        self.innovation: Innovation | None = None  # of the last link, if that failed the gate
        self.onset: Innovation | None = None  # the first of those that have failed it in a row
        self.zoom = 1.0  # by which the image has grown over those, beyond what the climb explains
        self.complaint = ""  # how the camera's course or turn contradicts the INS's, while it does
        self.heading_step = 0.0  # added to the INS heading, to undo a jump that the camera did not see
        self.is_misconfigured = False  # the set-up is known to be wrong, so no model holds
        self.unscaled = 0.0  # heights of travel for which nothing has given the scale
        self.believed_until = -math.inf  # links before this may step the motion
        self._void_until = -math.inf
        self._last_shift, self._t, self._surface_t = math.inf, state.inputs.t, -math.inf

    @property
    def is_usable(self) -> bool:
        """Whether frames may be solved against the newest keyframe."""
        is_refused = self.complaint or self.monitor.is_faulty or self.monitor.failing_s > 1e-3
        return self.filter.knows_north and not (is_refused or self._t <= self._void_until)

    @property
    def is_contradicted(self) -> bool:
        has_stepped = self.innovation is not None and self.last_link.linked
        is_left_out = self.complaint or self._void_until == math.inf
        return bool(is_left_out or self.heading_step or has_stepped or self.filter.velocity.is_misread)

    def drop_links(self, until_t: float) -> None:
        """Those from keyframes up to this time."""
        self._void_until = max(self._void_until, until_t)

    def prediction(self, shot: TimedFrame) -> GroundPrediction | None:
        """None where it would be too vague to tell two motions apart."""
        state, smoother = self.filter, self.smoother
        state.catch_up()
        if not (state.nominal.is_inertial and smoother.times) or smoother.depth_sigma > UNKNOWN_DEPTH:
            return None
        return GroundPrediction(smoother, state.clone(shot, False, False), shot.frame.camera.focal)

    def sees_travel(self, tracks: Tracks, t: float) -> bool:
        if not tracks.linked:
            return False
        shift = math.hypot(*np.add.reduce(tracks.now - tracks.before).tolist()) / len(tracks.ids)
        return shift > STILL_SHIFT * max(t - self._t, 0.2)

    def add(self, tracks: Tracks, shot: TimedFrame) -> None:
        state, smoother = self.filter, self.smoother
        state.catch_up()
        t, has_imu, is_photo = state.inputs.t, state.inputs.imu is not None, tracks.is_photo
        state.account_for_travel(self._odometry_sigma(is_photo))
        state.camera.take_lens(state.belief, shot.frame.camera)
        seen = self._seen(tracks, shot) if self._t > self._void_until else None
        if seen and not has_imu and abs(seen.turn) > agreement.LARGEST_TURN:
            self._undo_heading_jump(seen.turn)
            seen = self._seen(tracks, shot)
        smoother.add_keyframe(t, state.clone(shot, is_photo, self.scene.kind is Kind.FLUID))
        self.initialiser.take_fix(seen, state.gnss.last_fix, t, state.nominal.velocity)
        if not state.knows_north:
            smoother.keep_newest()
            return
        is_long_shot = t - self._t > LONGEST_LINK_S and not is_photo
        if seen and is_long_shot and smoother.travel_variance(-2, -1) > (LOST_HEIGHTS * smoother.depth) ** 2:
            seen = None
        # Where the motion is well known or the match a long shot, a link that disagrees is at first taken for wrong.
        may_step = t <= self.believed_until or not (has_imu or (is_long_shot and not self.monitor.failing_s))
        if seen:
            zoom = (1 + smoother.last_baseline()[0][2] / smoother.depth) / (1 + seen.climb)
        passes = self._link(tracks, seen, shot, may_step)
        if seen:
            self.zoom = 1.0 if passes else self.zoom * zoom
            self.onset = None if passes else self.onset or self.innovation
            self.monitor.record(t, passes)
        self._watch_scale(seen)
        self._t = t

    def _link(self, tracks: Tracks, seen: agreement.SeenMotion | None, shot: TimedFrame, may_step: bool) -> bool:
        smoother, state, t = self.smoother, self.filter, self.filter.inputs.t
        is_photo, bridged, shift, self.innovation = tracks.is_photo, None, math.inf, None
        if seen:
            moved = self.scene.moves
            self.scene.take(tracks, t, bool(self.monitor.failing_s), state.surface.may_rest(state.belief))
            if moved and not self.scene.moves:
                smoother.change_level()
            shift = math.hypot(*seen.travel, seen.climb)
        if seen and self.scene.moves:
            self._carry_surface(shift)
        elif not (seen and self._agrees(seen, is_photo, may_step)):
            tracks = Tracks()
        is_near = self._last_shift < (HELD_SHIFT if state.is_constant_velocity else STILL_SHIFT)
        if tracks.linked and is_near and not self.monitor.is_faulty and (bridged := smoother.skip_previous(tracks)):
            tracks, shift = bridged, float(np.linalg.norm(smoother.last_baseline()[0])) / smoother.depth
        may_step &= not self.scene.moves
        innovation = smoother.link(tracks, shot.frame.camera, self.nis.gate, may_step, self.monitor.is_faulty)
        passes = innovation is not None and innovation.nis <= self.nis.gate
        is_taken = innovation is not None and (passes or may_step) and not self.monitor.is_faulty
        if innovation and is_taken and state.inputs.imu is not None and not self.scene.moves:
            self.monitor.adapt(innovation.nis / max(innovation.freedom, 1.0), min(t - self._t, 1.0))
        elif self.scene.moves:
            self.monitor.adapt(0.0, min(t - self._t, 1.0))
        state.imu.noise_scale = self.monitor.noise_scale
        if innovation and passes:
            self.nis.take(innovation)
        elif innovation:
            self.innovation, self._surface_t = innovation, -math.inf
            if may_step:  # it may as well have been the camera that was wrong
                state.belief.inflate_position(innovation.change[:3].dot(innovation.change[:3]) * np.eye(2))
        self.older_link = self.older_link if bridged else self.last_link
        self.last_link, self._last_shift = (tracks, shift) if is_taken else (Tracks(), math.inf)
        return passes or is_taken

    def _carry_surface(self, shift: float) -> None:
        state, t = self.filter, self.filter.inputs.t
        if self._surface_t < self._t:
            state.surface.begin(state.belief)
            self.smoother.change_level()
        state.surface.carry(state.belief, t - self._t, shift, self.scene.walk(t))
        self._surface_t, self.complaint = t, ""

    def _agrees(self, seen: agreement.SeenMotion, is_photo: bool, may_step: bool) -> bool:
        """A coarse test of course and turn, which needs no depth. A link that passes it may set the depth."""
        motion, (baseline, covariance) = self.filter.inputs, self.smoother.last_baseline()
        tilt_sigma = float(reported_sigma(motion)[0]) * (1.0 if is_photo else 0.3)
        tilt_sigma = tilt_sigma if motion.imu is None else GYRO_TILT_SIGMA
        verdict = agreement.judge(seen, baseline, covariance, tilt_sigma)
        if verdict.agrees is False and not (may_step or self.complaint):
            return False
        if verdict.agrees is not None:
            self.complaint = verdict.complaint
        if self.complaint:
            return False
        if not self.monitor.is_faulty:
            may_be_wrong = bool(self.monitor.failing_s) and motion.imu is not None
            self.initialiser.take_depth(self.smoother, seen, tilt_sigma, motion.t, may_be_wrong)
        return True

    def _undo_heading_jump(self, turn: float) -> None:
        """`turn` is that of the ground between two levelled images."""
        before, step = self.heading_step, math.remainder(self.heading_step - turn, math.tau)
        self.heading_step = 0.0 if self.complaint or abs(step) < agreement.LARGEST_TURN else step
        self.filter.turn_heading(self.heading_step - before, HEADING_STEP_SIGMA)

    def _odometry_sigma(self, is_photo: bool) -> float:
        if self.filter.gnss.is_aiding(self.filter.inputs.t):  # fixes hold the position, and would teach it their noise
            return odometry_error.PHOTO_SIGMA if is_photo else odometry_error.VIDEO_SIGMA
        if self.complaint or self.is_misconfigured:
            return LEFT_OUT_SIGMA
        if self.filter.velocity.is_misread:
            return MISREAD_SIGMA
        if self.heading_step:
            return BRIDGED_SIGMA
        sigma = (
            odometry_error.photo_sigma(self.smoother.pose(-1).R_wc)
            if is_photo and self.smoother.times
            else odometry_error.VIDEO_SIGMA
        )
        by_lens, by_sway = (
            odometry_error.LENS_SHARE * max(abs(self.smoother.lens[0]) - 2 * FOCAL_SIGMA, 0.0),
            odometry_error.SWAY_SIGMA * self.smoother.sway,
        )
        by_fixes = self.filter.gnss.unexplained_share
        return math.hypot(sigma * self.nis.ratio, by_lens, by_fixes, 0.0 if is_photo or self.scene.moves else by_sway)

    def _watch_scale(self, seen: agreement.SeenMotion | None) -> None:
        """A depth that is a guess is linearised at, so the filter alone would take the distances for known."""
        self.scale_sigma = self.smoother.scale_sigma
        if seen and self.last_link.linked and not self.scene.moves:
            is_known = self.smoother.depth_sigma < UNKNOWN_DEPTH or self.scale_sigma < UNKNOWN_DEPTH / 2
            before, self.unscaled = self.unscaled, 0.0 if is_known else self.unscaled + math.hypot(*seen.travel)
            guessed = [max(each - LONGEST_UNSCALED, 0.0) * FIRST_DEPTH_M for each in (before, self.unscaled)]
            if guessed[1]:
                self.filter.belief.inflate_position((guessed[1] ** 2 - guessed[0] ** 2) * np.eye(2))

    def _seen(self, tracks: Tracks, shot: TimedFrame) -> agreement.SeenMotion | None:
        if not (tracks.linked and self.smoother.times):
            return None
        return agreement.seen_motion(tracks, self.smoother.pose(-1).R_wc, self.filter.camera_pose(shot).R_wc)
