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
from vio_nav.diagnosis.checks import SetupChecks
from vio_nav.diagnosis.time_offset import CAPTURED_S
from vio_nav.estimation.event_log import EventLog, Observer
from vio_nav.estimation.events import Keyframe, Step, View
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.loop_closure.loop_closer import LoopCloser
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.paper.keyframes import sighting
from vio_nav.estimation.predictor import OutputPredictor
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.state import CameraPose
from vio_nav.estimation.supervisor import Supervisor
from vio_nav.estimation.velocity_loop import VelocityLoop
from vio_nav.estimation.window.prediction import GroundPrediction
from vio_nav.estimation.window.visual_updater import VisualUpdater
from vio_nav.synchronisation.alignment import Motion, TimedFrame
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.geometry import facing
from vio_nav.vision.tracker import Tracker, Tracks

KEYFRAME_INTERVAL_S = 0.8  # at most: a contradiction must show within a second
INERTIAL_INTERVAL_S = 1.2  # an IMU is steadier, and longer links hold the scale better
# Near the scene, the camera resolves the IMU's travel over shorter times, which teaches the scale sooner. That travel's
# error grows with the time to the power 3/2.
FAR_M, NEAR_INTERVAL_S = 30.0, 0.3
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
        observer: Observer | None = None,
    ) -> None:
        self._stage, self._setup = stopwatch.stage, setup
        self._log = EventLog(Solution(first, settings), observer)
        self._log.advance(first)
        self._supervisor, self._predictor = Supervisor(self._log, notices), OutputPredictor()
        self._fixed = FixedParts(settings.mask_file)
        self._tracker = new_tracker(KEYFRAME_INTERVAL_S, stopwatch, self._fixed)
        self._loop, self._loop_closer = VelocityLoop(settings), LoopCloser(self._log, settings.recognition)
        self.tracks = Tracks()
        self._status, self._deviation = State.DEAD_RECKONING, np.zeros(3)  # of the last frame that was decoded
        self._is_timed = False
        self._frame_t = first.t

    @property
    def solution(self) -> Solution:
        return self._log.solution

    @property
    def _vision(self) -> VisualUpdater:
        return self._log.solution.vision

    @property
    def _filter(self) -> Filter:
        return self._log.solution.filter

    @property
    def is_sound(self) -> bool:
        return self._log.is_sound

    def advance(self, motion: Motion) -> None:
        with self._stage("filter"):
            self._setup.add_motion(motion._replace(imu=None) if self._filter.drops_imu else motion)
            heard = self._loop.heard(motion, self._filter.zero_velocity.has_flown)
            travel = self._log.advance(heard)
            self._supervisor.initialiser.take_motion(self._filter.inputs)
            self._predictor.advance(travel, motion.dt)
            if self._filter.is_current:
                self._supervisor.review()

    def estimate(self, motion: Motion, shot: TimedFrame) -> Estimate:
        """Work through one frame, from the motion up to it and its image to the estimate."""
        recognition, iterations = None, 0
        if shot.frame.image is not None:
            with self._stage("recognition"):
                recognition = self._loop_closer.correct()
            camera = self._filter.camera_pose(shot)
            tracks = self._take(self._track(motion, shot, camera), shot)
            iterations = self._solve(tracks, camera)
        else:
            self._tracker.hear(shot.frame.t)
        mixture = self._log.solution.probes.mixture
        estimate = self._predictor.estimate(self._filter, mixture, shot.frame.stamp_ns, self._status, self._deviation)
        estimate.solver_iterations, estimate.recognition = iterations, recognition
        estimate.moving_scene = self._vision.scene_moves and self._vision.last_link.linked and self.tracks.linked
        speed_mps = math.hypot(*estimate.velocity.tolist())
        self._loop.update(motion, estimate.state is State.TRACKING, self._vision.scale_sigma, speed_mps)
        return self._described(estimate)

    def predicted(self, motions: list[Motion]) -> Estimate | None:
        state, predictor = pickle.loads(pickle.dumps(self._filter)), copy.copy(self._predictor)
        for motion in motions:
            predictor.advance(state.advance(self._loop.heard(motion, state.zero_velocity.has_flown)), motion.dt)
        stamp_ns, mixture = round(state.inputs.t * 1e9), self._log.solution.probes.mixture
        return self._described(predictor.estimate(state, mixture, stamp_ns, State.DEAD_RECKONING, np.zeros(3)))

    def finish(self, motion: Motion, shot: TimedFrame) -> None:
        if shot.frame.image is not None:
            if tracks := self._tracker.renew():
                self._take(tracks, shot)
            self._check_timing(shot.frame)
            with self._stage("recognition"):
                self._loop_closer.search()
        for device in self._setup.faulty_devices:
            self._supervisor.take_setup_fault(device)
        with self._stage("smoother"):
            self._log.replay(motion.t - self._frame_t)
        self._frame_t = motion.t
        if self._log.amended_t < math.inf:
            self._loop_closer.forget_since(self._log.amended_t)
            self._log.amended_t = self._log.amended_t if self._log.is_replaying else math.inf

    def recover(self) -> bool:
        self._tracker.forget()
        self.tracks, self._status, self._deviation = Tracks(), State.DEAD_RECKONING, np.zeros(3)
        return self._log.recover()

    def economise(self, is_short: bool) -> None:
        """Search less often. Every track is kept: with fewer, cloud can give a wrong position a small sigma."""
        self._tracker.is_low_cpu = self._loop_closer.is_low_cpu = is_short

    @property
    def time_offset_s(self) -> float:
        return self._supervisor.initialiser.time_offset_s

    def calibration(self) -> dict[str, Uncertain]:
        now, P = self._filter.nominal, self._filter.covariance
        learnt = self._filter.camera.calibration(now.x, np.sqrt(np.maximum(P.diagonal(), 0)))
        learnt["heading_bias_deg"] = self._filter.attitude.heading_bias_deg(now, P)
        return learnt

    def landmarks(self) -> np.ndarray:
        """Return the window's (n, 3) landmarks, from the body's position along the world's axes."""
        return np.asarray(self._vision.smoother.points() - self._filter.nominal.position)

    def _described(self, estimate: Estimate) -> Estimate:
        estimate.learning_scale, estimate.loop_closed = self._loop.is_learning, self._loop.closed
        estimate.position_covariance += self._supervisor.initialiser.doubt_m**2 * np.eye(3)
        estimate.excluded = self._supervisor.excluded
        return estimate

    def _track(self, motion: Motion, shot: TimedFrame, camera: CameraPose) -> Tracks:
        state, vision = self._filter, self._vision
        nearness = min(vision.smoother.depth / FAR_M, 1.0) ** (2 / 3)
        interval_s = (
            KEYFRAME_INTERVAL_S if state.inputs.imu is None else max(NEAR_INTERVAL_S, nearness * INERTIAL_INTERVAL_S)
        )
        interval_s = min(interval_s, self._supervisor.initialiser.keyframe_interval_s(motion.t))
        self._tracker.keyframe_interval_s = HELD_INTERVAL_S if state.is_constant_velocity else interval_s
        is_steady = vision.is_usable and vision.last_link.linked and not vision.is_contradicted
        may_wait = is_steady and motion.dt < LONGEST_WAIT_S and not state.is_constant_velocity
        return self._tracker.track(shot.frame, camera.R_wc, may_wait, lambda: self._prediction(shot))

    def _prediction(self, shot: TimedFrame) -> GroundPrediction | None:
        self._log.record(Step())
        return self._vision.prediction(shot)

    def _take(self, tracks: Tracks, shot: TimedFrame) -> Tracks:
        self.tracks = tracks
        sees_motion = self._vision.sees_travel(tracks, shot.frame.t)
        if self._filter.zero_velocity.would_learn(sees_motion):
            is_blank = not (len(tracks.detected) or self._tracker.has_shading)
            self._log.record(View(sees_motion, is_blank))
        if self._tracker.refined and not (tracks.is_photo or self._vision.scene_moves or len(tracks.left_out)):
            self._setup.add_matches(self._tracker.refined, shot.frame.camera)
        if tracks.is_keyframe:
            with self._stage("smoother"):
                self._log.record(Keyframe(tracks, shot._replace(frame=shot.frame._replace(image=None))))
                self._supervisor.take_keyframe(tracks, shot)
                self._supervisor.review()
                self._setup.is_disputed |= not self._vision.is_usable or bool(self._supervisor.excluded)
                if self._supervisor.initialiser.knows_scale and not self._vision.scene_moves:
                    self._setup.add_lens(self._vision.smoother.lens, shot.frame.camera)
            with self._stage("recognition"):
                self._loop_closer.take_keyframe(shot.frame, self._fixed.clear, tracks.is_photo)
        if self._vision.scene_moves and tracks.linked:
            self.tracks = replace(tracks, left_out=np.concatenate([tracks.left_out, tracks.now]))
        return tracks

    def _solve(self, tracks: Tracks, newest: CameraPose) -> int:
        """Solve the three-frame problem for the status and the deviation from the filter, and return the iterations.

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
            turned = facing(smoother.pose(last).R_wc)  # the problem's "down" is the camera's axis
            poses = [newest, smoother.pose(last), *([smoother.pose(last - 1)] if older.linked else [])]
            poses = [CameraPose(turned.dot(pose.position), turned.dot(pose.R_wc)) for pose in poses]
            earlier = (older, poses[2]) if older.linked else None
            seen = sighting(tracks, poses[0], poses[1], earlier, KEYFRAME_WEIGHT, smoother.undistorted)
            if seen is None:
                return 0
            solution = three_frames.solve(seen)
        if solution.success and not vision.scene_moves:
            across = solution.offset - seen.positions[0, :2]
            excess = math.hypot(*across.tolist()) / (LARGEST_DEVIATION * smoother.depth)
            self._deviation = across.dot(turned[:2]) / max(excess, 1.0)
            self._tracker.wants_keyframe |= excess > 2 and last == -1
            self._status = self._status if vision.is_contradicted else State.TRACKING
        return solution.iterations

    def _check_timing(self, frame: Frame) -> None:
        learnt_s = self._filter.camera.learnt_offset_s(self._filter.belief.posterior.mean)
        offset_s = self._setup.add_tracks(frame, self.tracks, learnt_s)
        if offset_s is not None and not self._log.is_replaying:  # the live solution has not had the last finding yet
            step_s = abs(offset_s - self.time_offset_s) * self._is_timed
            self._supervisor.take_time_offset(offset_s, step_s * (step_s > CAPTURED_S))
            self._loop_closer.forget_since(-math.inf)
            self._tracker.wants_keyframe = True
        self._is_timed = self._is_timed or self._setup.confirms_offset(self.time_offset_s)
