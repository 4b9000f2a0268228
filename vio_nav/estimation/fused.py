"""The default method. For each frame: propagate, track, update the window, solve three frames, and publish."""

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, Frame, State
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.integrity import Integrity
from vio_nav.estimation.loop_closure.loop_closer import LoopCloser
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.paper.keyframes import sighting
from vio_nav.estimation.predictor import OutputPredictor
from vio_nav.estimation.recovery import Recovery
from vio_nav.estimation.setup.checks import SetupChecks
from vio_nav.estimation.setup.time_offset import CAPTURED_S
from vio_nav.estimation.state import CameraPose
from vio_nav.estimation.synchronisation.alignment import Motion, TimedFrame
from vio_nav.estimation.velocity_loop import VelocityLoop
from vio_nav.estimation.window.visual_updater import VisualUpdater
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker, Tracks

KEYFRAME_INTERVAL_S = 0.8  # at most: a contradiction must show within a second
INERTIAL_INTERVAL_S = 1.2  # an IMU is steadier, and longer links hold the scale better
HELD_INTERVAL_S = 0.18  # with neither IMU nor velocity, only keyframes tell the distance flown
LONGEST_WAIT_S = 0.15  # between frames: where the next comes so soon, a pose does not wait for its own keyframe
KEYFRAME_WEIGHT = 10.0  # the distance between two keyframes is better known than the latest travel
LARGEST_DEVIATION = 0.01  # of the solve from the filter, in heights above the ground: more calls for a keyframe


class FusedMethod:
    def __init__(
        self,
        first: Motion,
        settings: Settings,
        notices: Notices,
        stopwatch: Stopwatch,
        setup: SetupChecks,
        new_tracker: Callable[..., Tracker],
    ) -> None:
        self._notices, self._stage, self._setup = notices, stopwatch.stage, setup
        self._recovery = Recovery(VisualUpdater(Filter(first, settings)))
        self._integrity, self._predictor = Integrity(self._recovery, notices), OutputPredictor()
        self._fixed = FixedParts(settings.mask_file)
        self._tracker = new_tracker(KEYFRAME_INTERVAL_S, stopwatch, self._fixed)
        self._loop, self._loop_closer = VelocityLoop(settings), LoopCloser(self._vision, settings.recognition)
        self.tracks = Tracks()
        self._status, self._deviation = State.DEAD_RECKONING, np.zeros(3)  # of the last frame that was decoded
        self._is_timed = False
        self._integrity.take(first)

    @property
    def _vision(self) -> VisualUpdater:
        return self._recovery.solution

    @property
    def _filter(self) -> Filter:
        return self._recovery.solution.filter

    def advance(self, motion: Motion) -> None:
        with self._stage("filter"):
            self._setup.add_motion(motion._replace(imu=None) if self._filter.drops_imu else motion)
            travel = self._recovery.advance(self._loop.heard(motion, self._filter.zero_velocity.has_flown))
            self._predictor.advance(travel, motion.dt)
            self._integrity.take(motion)
            if self._filter.is_current:
                self._integrity.review()

    def estimate(self, motion: Motion, shot: TimedFrame) -> Estimate:
        """One frame, from the motion up to it and its image to the estimate."""
        recognition, iterations = None, 0
        if shot.frame.image is not None:
            with self._stage("recognition"):
                recognition = self._loop_closer.correct(self._vision)
            camera = self._filter.camera_pose(shot)
            tracks = self._take(self._track(motion, shot, camera), shot)
            iterations = self._solve(tracks, camera)
        else:
            self._tracker.hear(shot.frame.t)
        estimate = self._predictor.estimate(self._filter, shot.frame.stamp_ns, self._status, self._deviation)
        estimate.solver_iterations, estimate.recognition = iterations, recognition
        estimate.moving_scene = self._vision.scene.moves and self._vision.last_link.linked and self.tracks.linked
        speed_mps = math.hypot(*estimate.velocity.tolist())
        self._loop.update(motion, estimate.state is State.TRACKING, self._vision.scale_sigma, speed_mps)
        return self._described(estimate)

    def predicted(self, motions: list[Motion]) -> Estimate | None:
        state, predictor = pickle.loads(pickle.dumps(self._filter)), copy.copy(self._predictor)
        for motion in motions:
            predictor.advance(state.advance(self._loop.heard(motion, state.zero_velocity.has_flown)), motion.dt)
        return self._described(
            predictor.estimate(state, round(state.inputs.t * 1e9), State.DEAD_RECKONING, np.zeros(3))
        )

    def finish(self, motion: Motion, shot: TimedFrame) -> None:
        if shot.frame.image is None:
            return
        if tracks := self._tracker.renew():
            self._take(tracks, shot)
        self._check_timing(shot.frame)
        with self._stage("recognition"):
            self._loop_closer.search(self._vision)

    def recover(self) -> bool:
        self._tracker.forget()
        self.tracks, self._status, self._deviation = Tracks(), State.DEAD_RECKONING, np.zeros(3)
        return self._recovery.recover()

    def economise(self, is_short: bool) -> None:
        """Every track is kept: with fewer, cloud can give a wrong position a small sigma."""
        self._tracker.is_low_cpu = self._loop_closer.is_low_cpu = is_short

    @property
    def time_offset_s(self) -> float:
        return self._filter.camera.time_offset_s(self._filter.belief.posterior.mean)

    def calibration(self) -> dict[str, Uncertain]:
        now, P = self._filter.nominal, self._filter.covariance
        learnt = self._filter.camera.calibration(now.x, np.sqrt(np.maximum(P.diagonal(), 0)))
        learnt["heading_bias_deg"] = self._filter.attitude.heading_bias_deg(now, P)
        return learnt

    def _described(self, estimate: Estimate) -> Estimate:
        estimate.learning_scale, estimate.loop_closed = self._loop.is_learning, self._loop.closed
        estimate.excluded = self._integrity.excluded
        return estimate

    def _track(self, motion: Motion, shot: TimedFrame, camera: CameraPose) -> Tracks:
        state, vision = self._filter, self._vision
        interval_s = KEYFRAME_INTERVAL_S if state.inputs.imu is None else INERTIAL_INTERVAL_S
        self._tracker.keyframe_interval_s = HELD_INTERVAL_S if state.is_constant_velocity else interval_s
        is_steady = vision.is_usable and vision.last_link.linked and not vision.is_contradicted
        may_wait = is_steady and motion.dt < LONGEST_WAIT_S and not state.is_constant_velocity
        return self._tracker.track(shot.frame, camera.R_wc, may_wait, lambda: self._vision.prediction(shot))

    def _take(self, tracks: Tracks, shot: TimedFrame) -> Tracks:
        self.tracks = tracks
        sees_motion = self._vision.sees_travel(tracks, shot.frame.t)
        if self._filter.zero_velocity.would_learn(sees_motion):
            is_blank = not (len(tracks.detected) or self._tracker.has_shading)
            self._recovery.note(lambda s: s.filter.zero_velocity.take_view(sees_motion, is_blank))
        if self._tracker.refined and not (tracks.is_photo or self._vision.scene.moves or len(tracks.left_out)):
            self._setup.add_matches(self._tracker.refined, shot.frame.camera)
        if tracks.is_keyframe:
            with self._stage("smoother"):
                self._recovery.add_keyframe(tracks, shot)
                self._integrity.review()
                if not self._vision.scene.moves:
                    self._setup.add_lens(self._vision.smoother.lens, shot.frame.camera)
            with self._stage("recognition"):
                self._loop_closer.take_keyframe(self._vision, shot.frame, self._fixed.clear, tracks.is_photo)
        if self._vision.scene.moves and tracks.linked:
            self.tracks = replace(tracks, left_out=np.concatenate([tracks.left_out, tracks.now]))
        return tracks

    def _solve(self, tracks: Tracks, newest: CameraPose) -> int:
        """Sets the status, and how far the three-frame solution lies from the filter's. Returns the iterations.

        Between keyframes it is vision's only word on the position: a large deviation makes the next frame a keyframe.
        """
        vision, smoother, last, older = self._vision, self._vision.smoother, -1, self._vision.last_link
        self._status = State.CONTRADICTED if vision.is_contradicted else State.DEAD_RECKONING
        self._deviation = np.zeros(3)
        if tracks.is_keyframe:
            tracks, newest, last, older = vision.last_link, smoother.pose(-1), -2, vision.older_link
        if not (tracks.linked and vision.is_usable):
            return 0
        with self._stage("solve"):
            earlier = (older, smoother.pose(last - 1)) if older.linked else None
            seen = sighting(tracks, newest, smoother.pose(last), earlier, KEYFRAME_WEIGHT, smoother.undistorted)
            if seen is None:
                return 0
            solution = three_frames.solve(seen)
        if solution.success and not vision.scene.moves:
            east, north = (solution.offset - seen.positions[0, :2]).tolist()
            excess = math.hypot(east, north) / (LARGEST_DEVIATION * smoother.depth)
            self._deviation = np.array([east, north, 0.0]) / max(excess, 1.0)
            self._tracker.wants_keyframe |= excess > 2 and last == -1
            self._status = self._status if vision.is_contradicted else State.TRACKING
        return solution.iterations

    def _check_timing(self, frame: Frame) -> None:
        learnt_s = self._filter.camera.learnt_offset_s(self._filter.belief.posterior.mean)
        if (offset_s := self._setup.add_tracks(frame, self.tracks, learnt_s)) is not None:
            self._notices.add(
                "time_offset",
                f"By the gyro and the image's rotation, images are taken {abs(offset_s):.2f} s "
                f"{'after' if offset_s > 0 else 'before'} their stamps. That time offset is now used.",
                f"Set camera.time_offset_s to {offset_s:.2f}, or make the driver stamp the exposure.",
            )
            step_s = abs(offset_s - self.time_offset_s) * self._is_timed
            step_s *= step_s > CAPTURED_S
            if step_s:  # a clock has stepped, and the stamps do not say which
                self._notices.add(
                    "clock_step",
                    f"The camera's clock and the inertial one stepped {step_s:.2f} s apart.",
                    "Let the time synchronisation settle before the flight.",
                )
            self._integrity.retime(offset_s, step_s)
            self._loop_closer.forget(self._vision)
            self._tracker.wants_keyframe = True
        self._is_timed = self._is_timed or self._setup.confirms_offset(self.time_offset_s)
