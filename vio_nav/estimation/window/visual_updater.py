"""From one keyframe to the next: the tests that its tracks must pass, and how they enter the smoother."""

import math

import numpy as np

from vio_nav.estimation.filter import Filter
from vio_nav.estimation.sensors import odometry_error
from vio_nav.estimation.sensors.attitude import reported_sigma
from vio_nav.estimation.window import agreement
from vio_nav.estimation.window.innovation import Innovation
from vio_nav.estimation.window.prediction import GroundPrediction
from vio_nav.estimation.window.scene import Kind, Scene
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.synchronisation.alignment import TimedFrame
from vio_nav.vision.tracker import LONGEST_LINK_S, Tracks

STILL_SHIFT = 0.02  # in heights above the ground: keyframes closer than this add no parallax
HELD_SHIFT = 0.1  # the same where keyframes come often, because nothing else tells the distance flown
LOST_HEIGHTS = 0.25  # the sigma of the travel beyond which one match cannot end a blind spell: ground may repeat
UNKNOWN_DEPTH = 0.3  # a sigma, as a share of the depth
HEADING_STEP_SIGMA = math.radians(10)
GYRO_TILT_SIGMA = 0.005  # of the change in tilt between keyframes
PROVEN_LINKS = 3  # whose course must agree before a disagreement is left to the fault test
# Of scale and course, while vision is left out and may be the one that is right, or no model holds
LEFT_OUT_SIGMA = 0.7


class VisualUpdater:
    def __init__(self, state: Filter) -> None:
        self.filter, self.smoother, self.scene = state, Smoother(state), Scene()
        self.older_link = self.last_link = Tracks()  # between the three newest keyframes
        self.scale_sigma = math.inf
        self.outliers = 0  # links in a row that were beyond the gate
        self.surprise: Innovation | None = None  # of the last link, if it was beyond the gate and yet believed
        self.complaint = ""  # how the camera's course or turn contradicts the INS's, while it does
        self.heading_step = 0.0  # added to the INS heading, to undo a jump that the camera did not see
        self._is_misconfigured = False
        self._agreeing, self._void_until = 0, -math.inf
        self._last_shift, self._t, self._surface_t = math.inf, state.inputs.t, -math.inf

    @property
    def is_usable(self) -> bool:
        """Whether frames may be solved against the newest keyframe."""
        return not (self.filter.seeks_north or self.complaint or self.outliers > 1 or self._t <= self._void_until)

    @property
    def is_contradicted(self) -> bool:
        return bool(self.complaint or self.heading_step or self.surprise or self._void_until == math.inf)

    @property
    def scene_moves(self) -> bool:
        """Whether the images show that what is tracked moves, or the fault test has found it to."""
        is_found = "scene" in self.filter.faults.loosened and not self.filter.surface.may_rest(self.filter.belief)
        return self.scene.moves or is_found

    def misconfigure(self) -> None:
        """Take the set-up for wrong, so that no model holds for the travel so far or to come."""
        if not self._is_misconfigured:
            self.filter.belief.inflate_position(2 * (LEFT_OUT_SIGMA * self.filter.flown_m) ** 2 * np.eye(2))
        self._is_misconfigured = True

    def drop_links(self, until_t: float) -> None:
        """Use no tracks from keyframes up to this time."""
        self._void_until = max(self._void_until, until_t)

    def prediction(self, shot: TimedFrame) -> GroundPrediction | None:
        """Predict where fixed ground must show. None where that is too vague to tell two motions apart."""
        state, smoother = self.filter, self.smoother
        if not (state.nominal.is_inertial and smoother.times and smoother.looks_down):
            return None  # among things near and far, an error of the motion moves no two matches alike
        if smoother.depth_sigma > UNKNOWN_DEPTH:
            return None
        return GroundPrediction(smoother, state.clone(shot, False, False), shot.frame.camera.focal)

    def sees_travel(self, tracks: Tracks, t: float) -> bool:
        if not tracks.linked:
            return False
        shift = math.hypot(*np.add.reduce(tracks.now - tracks.before).tolist()) / len(tracks.ids)
        return shift > STILL_SHIFT * max(t - self._t, 0.2)

    def add(self, tracks: Tracks, shot: TimedFrame) -> None:
        state, smoother = self.filter, self.smoother
        t, has_imu, is_photo = state.inputs.t, state.inputs.imu is not None, tracks.is_photo
        state.account_for_travel(self._odometry_sigma(is_photo))
        state.camera.take_lens(state.belief, shot.frame.camera)
        seen = self._seen(tracks, shot) if self._t > self._void_until else None
        if seen and not has_imu and abs(seen.turn) > agreement.LARGEST_TURN:
            self._undo_heading_jump(seen.turn)
            seen = self._seen(tracks, shot)
        smoother.add_keyframe(t, state.clone(shot, is_photo, self.scene.kind is Kind.FLUID))
        if state.seeks_north or not smoother.has_depth:
            smoother.keep_newest()
            self.older_link, self.last_link, self.scale_sigma, self._t = Tracks(), Tracks(), math.inf, t
            return
        is_long_shot = t - self._t > LONGEST_LINK_S and not is_photo
        if seen and is_long_shot and smoother.travel_variance(-2, -1) > (LOST_HEIGHTS * smoother.depth) ** 2:
            seen = None
        self._link(tracks, seen, shot)
        self.scale_sigma, self._t = smoother.scale_sigma, t

    def _link(self, tracks: Tracks, seen: agreement.SeenMotion | None, shot: TimedFrame) -> None:
        smoother, state, is_photo = self.smoother, self.filter, tracks.is_photo
        bridged, shift = None, math.hypot(*seen.travel) if seen else math.inf
        self._follow_surface(tracks if seen else None, shift)
        if not (seen and (self.scene.moves or self._agrees(seen, is_photo))):
            tracks = Tracks()
        least_shift = HELD_SHIFT if state.is_constant_velocity else STILL_SHIFT
        if tracks.linked and self._last_shift < least_shift and (bridged := smoother.skip_previous(tracks)):
            tracks, shift = bridged, float(np.linalg.norm(smoother.last_baseline()[0])) / smoother.depth
        may_step = state.is_constant_velocity or (is_photo and state.inputs.imu is None)  # the prediction is a guess
        innovation = smoother.link(tracks, shot.frame.camera, may_step)
        passes = innovation is not None and innovation.passes
        if innovation and passes and shift >= least_shift:  # the next link replaces a shorter one
            smoother.keep_scale(innovation.metric_nis)
        self.surprise = innovation if may_step and not passes else None
        if self.surprise:  # it may as well have been the camera that was wrong
            state.belief.inflate_position(self.surprise.metres**2 * np.eye(2))
        elif innovation and passes and state.nominal.is_inertial and not self.scene.moves:
            state.imu.learn_noise(innovation.parts, innovation.freedom)
        is_taken = passes or self.surprise is not None
        if tracks.linked:
            self.outliers = 0 if is_taken else self.outliers + 1
            self._surface_t = self._surface_t if passes else -math.inf
        self.older_link = self.older_link if bridged else self.last_link
        self.last_link, self._last_shift = (tracks, shift) if is_taken else (Tracks(), math.inf)

    def _follow_surface(self, tracks: Tracks | None, shift: float) -> None:
        """Judge the scene by the images, and carry the older keyframes along with whatever velocity it has."""
        state, t, moved = self.filter, self.filter.inputs.t, self.scene.moves
        if tracks:
            self.scene.take(tracks, t, self.outliers > 0, state.surface.may_rest(state.belief))
        if moved and not self.scene.moves:
            state.surface.end(state.belief)
            self.smoother.change_level()
        elif tracks and self.scene.moves:
            if self._surface_t < self._t:
                state.surface.begin(state.belief)
                self.smoother.change_level()
            state.surface.wander(state.belief, t - self._t, shift, self.scene.walk(t))
            self._surface_t, self.complaint = t, ""
        state.surface.carry(state.belief, t - self._t)

    def _agrees(self, seen: agreement.SeenMotion, is_photo: bool) -> bool:
        """Test course and turn coarsely, for a disagreement from the start or between photos, which no probe holds."""
        motion, (baseline, covariance) = self.filter.inputs, self.smoother.last_baseline()
        if self._agreeing >= PROVEN_LINKS and not is_photo:
            return True
        tilt_sigma = float(reported_sigma(motion)[0]) * (1.0 if is_photo else 0.3)
        verdict = agreement.judge(seen, baseline, covariance, tilt_sigma if motion.imu is None else GYRO_TILT_SIGMA)
        if verdict.agrees is not None:
            self.complaint, self._agreeing = verdict.complaint, (self._agreeing + 1) * verdict.agrees
        return not self.complaint

    def _undo_heading_jump(self, turn: float) -> None:
        """Undo a jump of the INS's heading. `turn` is that of the ground between two levelled images."""
        before, step = self.heading_step, math.remainder(self.heading_step - turn, math.tau)
        self.heading_step = 0.0 if self.complaint or abs(step) < agreement.LARGEST_TURN else step
        self.filter.turn_heading(self.heading_step - before, HEADING_STEP_SIGMA)

    def _odometry_sigma(self, is_photo: bool) -> float:
        if self.filter.gnss.is_aiding(self.filter.inputs.t):  # fixes hold the position, and would teach it their noise
            return odometry_error.PHOTO_SIGMA if is_photo else odometry_error.VIDEO_SIGMA
        if self.complaint or self._is_misconfigured:
            return LEFT_OUT_SIGMA
        if is_photo and self.smoother.times:
            return odometry_error.photo_sigma(self.smoother.pose(-1).R_wc)
        by_sway = 0.0 if self.scene.moves else odometry_error.SWAY_SIGMA * self.smoother.sway
        return math.hypot(odometry_error.VIDEO_SIGMA, by_sway)

    def _seen(self, tracks: Tracks, shot: TimedFrame) -> agreement.SeenMotion | None:
        if not (tracks.linked and self.smoother.times):
            return None
        return agreement.seen_motion(tracks, self.smoother.pose(-1).R_wc, self.filter.camera_pose(shot).R_wc)
