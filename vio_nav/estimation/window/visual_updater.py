"""From one keyframe to the next: whether its tracks are believed, and how they enter the smoother."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation import north
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.sensors.attitude import reported_sigma
from vio_nav.estimation.synchronisation.alignment import Motion, Shot
from vio_nav.estimation.window import agreement
from vio_nav.estimation.window.depth_votes import DepthVotes
from vio_nav.estimation.window.disputes import Disputes
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.vision.tracker import LONGEST_LINK_S, Tracks

STILL_SHIFT = 0.02  # in heights above the ground: keyframes closer than this add no parallax
HELD_SHIFT = 0.1  # the same where keyframes come often, because nothing else tells the distance flown
HEADING_STEP_SIGMA = math.radians(10)
VAGUE_DEPTH = 0.5  # a depth in this much doubt is set afresh from each move
UNKNOWN_DEPTH = 0.3
PATIENCE_S = 4.0  # for which an IMU carries on alone: time enough to find a wrong time offset
LOST_HEIGHTS = 0.25  # the doubt of the travel beyond which one match cannot end a blind spell: ground may repeat
GYRO_TILT_SIGMA = 0.005  # of the change in tilt between keyframes


class VisualUpdater:
    def __init__(self, state: Filter, t: float, notices: Notices) -> None:
        self.smoother, self.disputes = Smoother(state), Disputes(notices)
        self.older_link = self.last_link = Tracks()  # between the three newest keyframes
        self._filter, self._north, self._votes = state, north.NorthFinder(), DepthVotes(PATIENCE_S)
        self._last_shift, self._t = math.inf, t
        self._was_refused = self._is_broken = self._is_refusing = False
        self._agreed_t = t
        self.scale_sigma = math.inf

    def add(self, tracks: Tracks, motion: Motion, shot: Shot) -> None:
        smoother, state = self.smoother, self._filter
        state.camera.take_lens(state.belief, shot.frame.camera)
        if self._is_broken:
            tracks, self._is_broken = Tracks(), False
        seen = self._seen(tracks, shot)
        if seen and motion.imu is None and (step := self.disputes.heading_jump(seen.turn)) is not None:
            state.turn_heading(step, HEADING_STEP_SIGMA)
            seen = self._seen(tracks, shot)
        smoother.add_keyframe(motion.t, state.camera.clone(state.exposure(shot), state.nominal.x, tracks.is_photo))
        if not state.knows_north:
            self._look_for_north(seen, shot)
            return
        # Where the motion is well known or the match a long shot, a link that disagrees is at first taken for wrong.
        refused_before = self._was_refused
        is_long_shot = motion.t - self._t > LONGEST_LINK_S and not tracks.is_photo
        if seen and is_long_shot and smoother.travel_variance(-2, -1) > (LOST_HEIGHTS * smoother.depth) ** 2:
            tracks, seen = Tracks(), None
        is_patient = motion.t - self._agreed_t < PATIENCE_S and motion.imu is not None
        is_patient |= (motion.imu is not None or is_long_shot) and not self._was_refused
        self._was_refused = seen is not None and not self._accepts(seen, motion, tracks.is_photo, is_patient)
        self._link(Tracks() if self._was_refused else tracks, seen, motion, shot, is_patient)
        self._is_refusing = self._was_refused and refused_before
        self._agreed_t = self._agreed_t if self._was_refused else motion.t
        self._watch_scale(seen)

    def retime(self, offset_s: float, t: float) -> None:
        """The keyframes so far were placed by a wrong time offset."""
        self.smoother.forget_tracks()
        self._filter.camera.set_time_offset(self._filter.belief, offset_s)
        self._filter.imu.trust.doubt, self._agreed_t, self._is_broken = 1.0, t, True
        self.disputes.vision_refused = False

    @property
    def is_usable(self) -> bool:
        """Whether frames may be solved against the newest keyframe."""
        return self._filter.knows_north and not (self.disputes.vision_refused or self._is_broken or self._is_refusing)

    def sees_travel(self, tracks: Tracks, t: float) -> bool:
        if not tracks.linked:
            return False
        return math.hypot(*(tracks.now - tracks.before).mean(axis=0).tolist()) > STILL_SHIFT * max(t - self._t, 0.2)

    def _link(
        self, tracks: Tracks, seen: agreement.SeenMotion | None, motion: Motion, shot: Shot, is_patient: bool
    ) -> None:
        smoother, gate, interval_s = self.smoother, self.disputes.gate, motion.t - self._t
        bridged, shift = None, math.inf
        if seen is None or not tracks.linked:
            tracks = Tracks()
        else:
            shift = math.hypot(*seen.travel, seen.climb)
            is_near = self._last_shift < (HELD_SHIFT if self._filter.is_constant_velocity else STILL_SHIFT)
            if is_near and (bridged := smoother.skip_previous(tracks)):
                tracks = bridged
                shift = float(np.linalg.norm(smoother.last_baseline()[0])) / smoother.depth
        innovation = smoother.link(tracks, shot.frame.camera, gate, interval_s, not is_patient)
        if innovation and motion.imu is not None:
            self._filter.imu.trust.take_misfit(innovation.nis / max(innovation.freedom, 1.0), min(interval_s, 1.0))
        if innovation and is_patient and innovation.nis > gate:
            tracks, shift, innovation, self._was_refused = Tracks(), math.inf, None, True
        self.disputes.take_surprise(innovation)
        self.older_link = self.older_link if bridged else self.last_link
        self.last_link, self._last_shift, self._t = tracks, shift, motion.t

    def _watch_scale(self, seen: agreement.SeenMotion | None) -> None:
        self.scale_sigma = self.smoother.scale_sigma
        if seen and self.last_link.linked:
            is_known = self.smoother.depth_sigma < UNKNOWN_DEPTH or self.scale_sigma < UNKNOWN_DEPTH / 2
            self.disputes.take_scale(is_known, math.hypot(*seen.travel))

    def _seen(self, tracks: Tracks, shot: Shot) -> agreement.SeenMotion | None:
        if not (tracks.linked and len(self.smoother.keyframes)):
            return None
        return agreement.seen_motion(tracks, self.smoother.pose(-1).R_wc, self._filter.camera_pose(shot).R_wc)

    def _look_for_north(self, seen: agreement.SeenMotion | None, shot: Shot) -> None:
        turn = self._north.turn(seen, *self.smoother.last_baseline()) if seen else None
        if turn is not None:
            self._filter.set_north(turn, north.SIGMA)
            state = self._filter
            self.smoother.add_keyframe(shot.frame.t, state.camera.clone(state.exposure(shot), state.nominal.x, False))
        self.smoother.keep_newest()

    def _accepts(self, seen: agreement.SeenMotion, motion: Motion, is_photo: bool, is_patient: bool) -> bool:
        baseline, covariance = self.smoother.last_baseline()
        tilt_sigma = float(reported_sigma(motion)[0]) * (1.0 if is_photo else 0.3)
        tilt_sigma = tilt_sigma if motion.imu is None else GYRO_TILT_SIGMA
        verdict = agreement.judge(seen, baseline, covariance, tilt_sigma)
        if verdict.agrees is False and is_patient:
            return False
        self.disputes.take_verdict(verdict)
        if self.disputes.vision_refused:
            return False
        is_vague = self.smoother.depth_sigma > VAGUE_DEPTH
        may_be_wrong = self._was_refused and motion.imu is not None
        if depth := agreement.seen_depth(seen, baseline, covariance, tilt_sigma):
            is_outvoted = self._votes.outvotes(depth, self.smoother.depth, motion.t)
            if is_vague or (may_be_wrong and is_outvoted):
                self.smoother.centre_ground(depth)
        return True
