"""The default method: the three-frame solve, on inputs that the smoother has corrected."""

import math
from dataclasses import replace

import numpy as np

from vio_nav import rotations
from vio_nav.errors import Notices
from vio_nav.estimation.blend import Blend
from vio_nav.estimation.method import Mount, Uncertain
from vio_nav.estimation.published import error_model as em
from vio_nav.estimation.published import three_frames
from vio_nav.estimation.published.keyframes import CameraPose, sighting
from vio_nav.estimation.sensors.drift import UNSEEN_DRIFT_MPS
from vio_nav.estimation.timeline.alignment import Motion, Shot
from vio_nav.estimation.velocity_loop import VelocityLoop
from vio_nav.estimation.window import agreement
from vio_nav.estimation.window.disputes import Disputes
from vio_nav.estimation.window.reprojection import KEYFRAME_STATES, undistorted
from vio_nav.estimation.window.smoother import Clone, Smoother
from vio_nav.samples import Estimate, State
from vio_nav.settings import Settings
from vio_nav.stopwatch import Stopwatch
from vio_nav.vision.tracker import Tracker, Tracks

KEYFRAME_INTERVAL_S = 0.8  # at most: a contradiction must show within a second
STILL_SHIFT = 0.02  # in heights above the ground: keyframes closer than this add no parallax
# Without a velocity only keyframes tell the distance flown. They come often, each replacing the last until it is far.
CLOSED_LOOP_INTERVAL_S, CLOSED_LOOP_SHIFT = 0.18, 0.1
SHAKE = math.radians(0.02)  # of the camera against the INS, from one image to the next
VIDEO_JITTER_S, PHOTO_JITTER_S = 0.002, 0.2  # of an exposure about its stamp
PHOTO_JITTER_M = 0.5
KEYFRAME_WEIGHT = 10.0  # the distance between two keyframes is better known than the INS's latest travel
HEADING_STEP_SIGMA = math.radians(10)
LARGEST_TIME_OFFSET_S = 0.3  # beyond the configured one


class FusedMethod:
    def __init__(self, first: Motion, settings: Settings, notices: Notices, stopwatch: Stopwatch) -> None:
        self._settings, self._notices, self._stopwatch = settings, notices, stopwatch
        self._mount = Mount.of(settings)
        self._model = em.ErrorModel(first, settings.time_offset_s, settings.acceleration_error_mps2)
        self._smoother = Smoother(self._model)
        self._tracker = Tracker(KEYFRAME_INTERVAL_S, stopwatch)
        self._blend = Blend()
        self.tracks = Tracks()
        self._older_link = self._last_link = Tracks()  # between the smoother's three newest keyframes
        self._last_shift = math.inf
        self._disputes = Disputes(notices)
        self._keyframe_t, self._ground_seen = first.t, False
        self._loop = VelocityLoop(first, settings)

    @property
    def time_offset_s(self) -> float:
        given = self._settings.time_offset_s
        learnt = float(self._smoother.belief.mean[em.TIME_OFFSET]) - given
        return given + max(-LARGEST_TIME_OFFSET_S, min(learnt, LARGEST_TIME_OFFSET_S))

    def advance(self, motion: Motion) -> None:
        with self._stopwatch.stage("filter"):
            x, motion = self._smoother.belief.mean, self._loop.motion(motion)
            travel = motion.travel - motion.dt * (x[em.DRIFT] + x[em.VELOCITY_NOISE])
            self._blend.advance(travel, motion.dt)
            self._loop.travelled(travel, motion.dt)
            self._disputes.advance(math.hypot(*travel[:2]))
            self._smoother.advance(motion)
        if self._model.drift.doubted and math.hypot(*x[em.DRIFT]) > UNSEEN_DRIFT_MPS:
            self._notices.add(
                "velocity_variance",
                "The INS velocity drifts by more than its reported variance allows.",
                "Publish a variance that grows, or none, or set topics.gnss, so that the drift is expected in time.",
            )

    def estimate(self, motion: Motion, shot: Shot) -> Estimate:
        motion, shot = self._loop.at_frame(motion, shot)
        camera = self._camera(shot)
        self._tracker.keyframe_interval_s = CLOSED_LOOP_INTERVAL_S if self._loop.closed else KEYFRAME_INTERVAL_S
        tracks = self.tracks = self._tracker.track(shot.frame, camera.R_wc)
        deviation, iterations = None, 0
        if tracks.is_keyframe:
            with self._stopwatch.stage("smoother"):
                self._add_keyframe(motion, shot, camera)
            if self._last_link.linked:
                deviation, iterations = self._solve(self._last_link, self._smoother.pose(-1), -2, self._older_link)
        elif tracks.linked and not self._disputes.vision_refused:
            deviation, iterations = self._solve(tracks, camera, -1, self._last_link)

        state = State.DEAD_RECKONING if deviation is None else State.TRACKING
        state = State.CONTRADICTED if self._disputes.open else state
        self._loop.update(motion.t, state is State.TRACKING, self._smoother)
        x, P = self._smoother.belief.mean[: em.CORE], self._smoother.belief.covariance[: em.CORE, : em.CORE]
        position = self._blend.towards(x[em.POSITION] if deviation is None else x[em.POSITION] + deviation)
        beyond_the_model = np.diag((position - x[em.POSITION]) ** 2) + self._loop.position_covariance
        return Estimate(
            stamp_ns=shot.frame.stamp_ns,
            state=state,
            position=position,
            R_wb=rotations.exp(em.TURN.dot(x)).dot(self._steady(motion.R_wb)),
            velocity=motion.velocity - em.VELOCITY_ERROR.dot(x),
            angular_velocity=motion.angular_velocity,
            position_covariance=self._disputes.widened(P[em.POSITION, em.POSITION]) + beyond_the_model,
            attitude_covariance=em.TURN.dot(P).dot(em.TURN.T),
            velocity_covariance=em.VELOCITY_ERROR.dot(P).dot(em.VELOCITY_ERROR.T),
            solver_iterations=iterations,
            learning_scale=self._loop.is_learning,
            loop_closed=self._loop.closed,
        )

    def calibration(self) -> dict[str, Uncertain]:
        x, sigma = self._smoother.belief.mean, np.sqrt(np.maximum(self._smoother.belief.covariance.diagonal(), 0))
        R_bc = rotations.exp(x[em.MOUNT]) @ self._mount.R_bc
        rpy = rotations.rpy_from_matrix(R_bc @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)
        return {
            "mount_rpy_deg": Uncertain(np.degrees(rpy).tolist(), np.degrees(sigma[em.MOUNT]).tolist()),
            "time_offset_s": Uncertain(float(x[em.TIME_OFFSET]), float(sigma[em.TIME_OFFSET])),
            "heading_bias_deg": Uncertain(-math.degrees(x[em.HEADING]), math.degrees(sigma[em.HEADING])),
        }

    def _steady(self, R_wb: np.ndarray) -> np.ndarray:
        """The INS attitude without the heading's jumps."""
        step = self._disputes.heading_step
        return rotations.exp(np.array([0, 0, step])).dot(R_wb) if step else R_wb

    def _camera(self, shot: Shot) -> CameraPose:
        """Where the corrected sensors put the camera at the exposure."""
        x = self._smoother.belief.mean[: em.CORE]
        R_wb = rotations.exp(em.TURN.dot(x)).dot(self._steady(shot.R_wb))
        travel = shot.travel - shot.offset_s * em.VELOCITY_ERROR.dot(x)
        position = x[em.POSITION] + travel + R_wb.dot(self._mount.position)
        return CameraPose(position, R_wb.dot(rotations.exp(x[em.MOUNT])).dot(self._mount.R_bc))

    def _clone(self, motion: Motion, shot: Shot, camera: CameraPose) -> Clone:
        x = self._smoother.belief.mean[: em.CORE]
        rates = np.concatenate([motion.velocity - em.VELOCITY_ERROR.dot(x), shot.angular_velocity, [0]])
        J = np.zeros((KEYFRAME_STATES, em.CORE))
        J[:3, em.POSITION], J[3:6], J[6, em.GROUND] = np.eye(3), em.TURN, 1
        R_wb = self._steady(shot.R_wb)
        J[3:6, em.MOUNT], J[:, em.TIME_OFFSET], nominal = R_wb, rates, R_wb @ self._mount.R_bc
        mean = np.concatenate([camera.position, rotations.log(camera.R_wc @ nominal.T), [x[em.GROUND]]])
        jitter_s, jitter_m = (PHOTO_JITTER_S, PHOTO_JITTER_M) if self.tracks.is_photo else (VIDEO_JITTER_S, 0.0)
        noise = np.outer(rates, rates) * jitter_s**2 + np.diag([jitter_m**2] * 3 + [SHAKE**2] * 3 + [0])
        return Clone(J, mean - J.dot(x), noise, nominal)

    def _add_keyframe(self, motion: Motion, shot: Shot, camera: CameraPose) -> None:
        smoother, tracks = self._smoother, self.tracks
        seen = agreement.seen_motion(tracks, smoother.pose(-1).R_wc, camera.R_wc) if tracks.linked else None
        if seen and self._disputes.take_turn(seen.turn):
            smoother.loosen_heading(HEADING_STEP_SIGMA)
            camera = self._camera(shot)
            seen = agreement.seen_motion(tracks, smoother.pose(-1).R_wc, camera.R_wc)
        smoother.add_keyframe(self._clone(motion, shot, camera))
        bridged, shift = None, math.inf
        if seen is None or not self._accepts(seen, motion):
            tracks = Tracks()
        else:
            shift = math.hypot(*seen.travel, smoother.last_baseline()[0][2] / smoother.depth)
            is_near = self._last_shift < (CLOSED_LOOP_SHIFT if self._loop.closed else STILL_SHIFT)
            if is_near and (bridged := smoother.skip_previous(tracks)):
                tracks = bridged
                shift = float(np.linalg.norm(smoother.last_baseline()[0])) / smoother.depth
        surprise = smoother.link(tracks, shot.frame.camera.focal, self._disputes.gate, motion.t - self._keyframe_t)
        self._disputes.take_surprise(surprise)
        self._older_link = self._older_link if bridged else self._last_link
        self._last_link, self._last_shift, self._keyframe_t = tracks, shift, motion.t

    def _accepts(self, seen: agreement.SeenMotion, motion: Motion) -> bool:
        baseline, covariance = self._smoother.last_baseline()
        tilt_sigma = float(em.attitude_sigma(motion)[0]) * (1.0 if self.tracks.is_photo else 0.3)
        verdict = agreement.judge(seen, baseline, covariance, tilt_sigma)
        self._disputes.take_verdict(verdict)
        if verdict.agrees and not self._ground_seen:
            self._ground_seen = True
            self._smoother.centre_ground(math.hypot(*baseline[:2]) / math.hypot(*seen.travel))
        return not self._disputes.vision_refused

    def _solve(self, tracks: Tracks, newest: CameraPose, last: int, older: Tracks) -> tuple[np.ndarray | None, int]:
        """How far the three-frame solution lies from `newest`, and the solver's iterations."""
        with self._stopwatch.stage("solve"):
            smoother, lens = self._smoother, self._smoother.belief.mean[em.LENS]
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
        deviation = np.append(fix.offset - seen.positions[0, :2], 0.0)
        gate = 0.01 * smoother.depth
        return deviation * min(1.0, gate / max(math.hypot(*deviation), 1e-9)), fix.iterations
