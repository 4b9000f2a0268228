"""The default method: the three-frame solve, on inputs that the smoother has corrected."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, Frame, Recognition, State
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.loop_closure.loop_closer import LoopCloser
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.output import Output
from vio_nav.estimation.paper import three_frames
from vio_nav.estimation.paper.keyframes import CameraPose, sighting
from vio_nav.estimation.setup.checks import SetupChecks
from vio_nav.estimation.synchronisation.alignment import Motion, Shot
from vio_nav.estimation.velocity_loop import VelocityLoop
from vio_nav.estimation.window.reprojection import undistorted
from vio_nav.estimation.window.visual_updater import VisualUpdater
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker, Tracks

KEYFRAME_INTERVAL_S = 0.8  # at most: a contradiction must show within a second
INERTIAL_INTERVAL_S = 1.2  # an IMU is steadier, and longer links hold the scale better
HELD_INTERVAL_S = 0.18  # with neither IMU nor velocity, only keyframes tell the distance flown
LONGEST_WAIT_S = 0.15  # between frames: where the next comes so soon, a pose does not wait for its own keyframe
KEYFRAME_WEIGHT = 10.0  # the distance between two keyframes is better known than the latest travel
LARGEST_DEVIATION = 0.01  # of the solve from the smoother, in heights above the ground


class FusedMethod:
    def __init__(
        self, first: Motion, settings: Settings, notices: Notices, stopwatch: Stopwatch, setup: SetupChecks
    ) -> None:
        self._notices, self._stage = notices, stopwatch.stage
        self._filter = Filter(first, settings, notices)
        self._vision = VisualUpdater(self._filter, first.t, notices)
        self._fixed = FixedParts(settings.mask_file)
        self._tracker = Tracker(KEYFRAME_INTERVAL_S, stopwatch, self._fixed)
        self._output, self._loop = Output(self._filter, self._vision), VelocityLoop(settings)
        self._loop_closer = LoopCloser(self._filter, self._vision, self._output.allowance, settings.recognition)
        self.tracks = Tracks()
        self._setup = setup
        self._is_timed = False

    def estimate(self, motion: Motion, shot: Shot) -> Estimate:
        """One frame, from the motion up to it and its image to the estimate."""
        recognition = self._correct_by_old_ground()
        camera = self._filter.camera_pose(shot)
        tracks = self._track(motion, shot, camera)
        if tracks.is_keyframe:
            self._smooth(tracks, motion, shot)
        deviation, iterations = self._solve(tracks, camera)
        estimate = self._output.estimate(shot.frame, deviation)
        estimate.solver_iterations, estimate.recognition = iterations, recognition
        self._watch_loop(motion, estimate)
        return estimate

    def advance(self, motion: Motion) -> None:
        with self._stage("filter"):
            self._setup.add_motion(motion)
            travel = self._filter.advance(self._loop.heard(motion))
            if self._filter.velocity.is_misread:
                self._vision.disputes.take_misread_velocity()
            self._output.advance(travel, motion, self.tracks.is_photo)
            self._loop_closer.advance(travel, motion.t)

    def finish(self, motion: Motion, shot: Shot) -> None:
        tracks = self._tracker.renew()
        if tracks:
            self._take(tracks, motion, shot)
            if tracks.is_keyframe:
                self._smooth(tracks, motion, shot)
        self._check_timing(shot.frame, motion.t)
        with self._stage("recognition"), suppress(ArithmeticError, ValueError):
            self._loop_closer.search()

    def economise(self, is_short: bool) -> None:
        self._tracker.is_low_cpu = self._filter.is_low_cpu = self._loop_closer.is_low_cpu = is_short

    @property
    def time_offset_s(self) -> float:
        return self._filter.camera.time_offset_s(self._filter.belief.posterior.mean)

    @property
    def refuses_velocity(self) -> bool:
        return self._filter.velocity.is_false

    def calibration(self) -> dict[str, Uncertain]:
        now, P = self._filter.nominal, self._filter.covariance
        learnt = self._filter.camera.calibration(now.x, np.sqrt(np.maximum(P.diagonal(), 0)))
        learnt["heading_bias_deg"] = self._filter.attitude.heading_bias_deg(now, P)
        return learnt

    def _correct_by_old_ground(self) -> Recognition | None:
        with self._stage("recognition"):
            return self._loop_closer.correct()

    def _track(self, motion: Motion, shot: Shot, camera: CameraPose) -> Tracks:
        interval_s = KEYFRAME_INTERVAL_S if motion.imu is None else INERTIAL_INTERVAL_S
        self._tracker.keyframe_interval_s = HELD_INTERVAL_S if self._filter.is_constant_velocity else interval_s
        is_steady = self._vision.is_usable and self._vision.last_link.linked and not self._vision.disputes.open
        may_wait = is_steady and motion.dt < LONGEST_WAIT_S and not self._filter.is_constant_velocity
        return self._take(self._tracker.track(shot.frame, camera.R_wc, may_wait), motion, shot)

    def _take(self, tracks: Tracks, motion: Motion, shot: Shot) -> Tracks:
        self.tracks = tracks
        self._filter.zero_velocity.sees_motion = self._vision.sees_travel(tracks, motion.t)
        if self._tracker.refined and not tracks.is_photo:
            self._setup.add_matches(self._tracker.refined, shot.frame.camera)
        return tracks

    def _smooth(self, tracks: Tracks, motion: Motion, shot: Shot) -> None:
        with self._stage("filter"):
            self._filter.catch_up()
        with self._stage("smoother"):
            self._vision.add(tracks, motion, shot)
            self._setup.add_lens(self._filter.belief.posterior.mean[self._filter.camera.lens], shot.frame.camera)
        with self._stage("recognition"):
            self._loop_closer.take_keyframe(shot.frame, self._fixed.clear, tracks.is_photo)

    def _solve(self, tracks: Tracks, newest: CameraPose) -> tuple[np.ndarray | None, int]:
        """How far the three-frame solution lies from where the smoother has the camera, and the iterations."""
        vision, smoother, last, older = self._vision, self._vision.smoother, -1, self._vision.last_link
        if tracks.is_keyframe:
            tracks, newest, last, older = vision.last_link, smoother.pose(-1), -2, vision.older_link
        elif not vision.is_usable:
            return None, 0
        if not tracks.linked:
            return None, 0
        with self._stage("solve"):
            lens = self._filter.belief.posterior.mean[self._filter.camera.lens]
            tracks = Tracks(tracks.ids, undistorted(tracks.before.T, lens).T, undistorted(tracks.now.T, lens).T)
            earlier = None
            if older.linked:
                earlier = replace(older, before=undistorted(older.before.T, lens).T), smoother.pose(last - 1)
            seen = sighting(tracks, newest, smoother.pose(last), earlier, KEYFRAME_WEIGHT)
            if seen is None:
                return None, 0
            fix = three_frames.solve(seen)
        if not fix.success:
            return None, fix.iterations
        east, north = (fix.offset - seen.positions[0, :2]).tolist()
        share = min(1.0, LARGEST_DEVIATION * smoother.depth / max(math.hypot(east, north), 1e-9))
        return np.array([share * east, share * north, 0.0]), fix.iterations

    def _check_timing(self, frame: Frame, t: float) -> None:
        if (offset_s := self._setup.add_tracks(frame, self.tracks, self.time_offset_s)) is not None:
            self._notices.add(
                "time_offset",
                f"By the gyro and the image's rotation, images are taken {abs(offset_s):.2f} s "
                f"{'after' if offset_s > 0 else 'before'} their stamps. That time offset is now used.",
                f"Set camera.time_offset_s to {offset_s:.2f}, or make the driver stamp the exposure.",
            )
            if self._is_timed:  # a clock has stepped, and the stamps do not say which
                self._notices.add(
                    "clock_step",
                    f"The camera's clock and the inertial one stepped {abs(offset_s - self.time_offset_s):.2f} s "
                    "apart.",
                    "Let the time synchronisation settle before the flight.",
                )
                self._vision.disputes.allow(
                    abs(offset_s - self.time_offset_s) * math.hypot(*self._filter.nominal.velocity)
                )
            self._filter.catch_up()
            self._vision.retime(offset_s, t)
            self._loop_closer.forget()
        self._is_timed = self._is_timed or self._setup.confirms_offset(self.time_offset_s)

    def _watch_loop(self, motion: Motion, estimate: Estimate) -> None:
        speed_mps = math.hypot(*estimate.velocity.tolist())
        self._loop.update(motion, estimate.state is State.TRACKING, self._vision.scale_sigma, speed_mps)
        estimate.learning_scale, estimate.loop_closed = self._loop.is_learning, self._loop.closed
