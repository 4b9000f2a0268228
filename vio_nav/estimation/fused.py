"""The default method: the three-frame solve, on inputs that the smoother has corrected."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, Located, State
from vio_nav.core.settings import Settings
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.allowance import Allowance
from vio_nav.estimation.blend import Blend
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.method import Mount, Uncertain
from vio_nav.estimation.places.recogniser import Recogniser
from vio_nav.estimation.published import three_frames
from vio_nav.estimation.published.keyframes import CameraPose, sighting
from vio_nav.estimation.state import POSITION, TURN, VELOCITY, Now
from vio_nav.estimation.timeline.alignment import Motion, Shot
from vio_nav.estimation.timeline.rocking import Rocking
from vio_nav.estimation.velocity_loop import VelocityLoop
from vio_nav.estimation.window.chain import UNKNOWN_DEPTH, Chain
from vio_nav.estimation.window.reprojection import undistorted
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker, Tracks

KEYFRAME_INTERVAL_S = 0.8  # at most: a contradiction must show within a second
INERTIAL_INTERVAL_S = 1.2  # an IMU is steadier, and longer links hold the scale better
HELD_INTERVAL_S = 0.18  # with neither IMU nor velocity, only keyframes tell the distance flown
LEVEL = np.diag([1.0, 1.0, 0.0])
KEYFRAME_WEIGHT = 10.0  # the distance between two keyframes is better known than the latest travel


class FusedMethod:
    def __init__(self, first: Motion, settings: Settings, notices: Notices, stopwatch: Stopwatch) -> None:
        self._notices, self._stopwatch = notices, stopwatch
        self._filter = Filter(first, settings, notices)
        self._chain = Chain(self._filter, first.t, notices)
        self._fixed = FixedParts(settings.mask_file)
        self._tracker = Tracker(KEYFRAME_INTERVAL_S, stopwatch, self._fixed)
        self._blend, self._allowance, self._loop = Blend(), Allowance(), VelocityLoop(settings)
        self._places = Recogniser(self._filter, self._chain, self._allowance) if settings.recognition else None
        self.tracks, self._t = Tracks(), first.t
        self.rocking = Rocking(Mount.of(settings).R_bc, settings.time_offset_s, notices)
        self._is_timed = False
        self._aided_variance = 0.0  # of the disputes that fixes have since settled

    @property
    def time_offset_s(self) -> float:
        return self._filter.camera.time_offset_s(self._filter.beliefs.best.mean)

    @property
    def refuses_velocity(self) -> bool:
        return self._filter.velocity.is_false

    def advance(self, motion: Motion) -> None:
        with self._stopwatch.stage("filter"):
            self.rocking.feel(motion)
            travel = self._filter.advance(self._loop.heard(motion))
            self._blend.advance(travel, motion.dt)
            self._chain.disputes.advance(math.hypot(*travel[:2]))
            is_aided = self._filter.gnss.is_aiding(motion.t)
            self._allowance.advance(travel, motion.dt, self._chain.smoother.depth, self.tracks.is_photo, is_aided)
            if self._places:
                self._places.flown_m += math.hypot(*travel.tolist())
        self._t = motion.t

    def estimate(self, motion: Motion, shot: Shot) -> Estimate:
        with self._stopwatch.stage("recognition"):
            recognition = self._places.correct() if self._places else None
        chain, camera = self._chain, self._filter.camera_pose(shot)
        interval_s = KEYFRAME_INTERVAL_S if motion.imu is None else INERTIAL_INTERVAL_S
        self._tracker.keyframe_interval_s = HELD_INTERVAL_S if self._filter.is_held else interval_s
        tracks = self.tracks = self._tracker.track(shot.frame, camera.R_wc)
        self._filter.standstill.sees_motion = chain.sees_travel(tracks, motion.t)
        if self._tracker.refined and not tracks.is_photo:
            chain.symptoms.take_matches(*self._tracker.refined, shot.frame.camera)
        deviation, iterations = None, 0
        if tracks.is_keyframe:
            with self._stopwatch.stage("smoother"):
                chain.add(tracks, motion, shot)
            if self._places:
                with self._stopwatch.stage("recognition"):
                    self._places.take_keyframe(motion.t, shot.frame, self._fixed.clear, tracks.is_photo)
            if chain.last_link.linked:
                deviation, iterations = self._solve(chain.last_link, chain.smoother.pose(-1), -2, chain.older_link)
        elif tracks.linked and chain.is_usable:
            deviation, iterations = self._solve(tracks, camera, -1, chain.last_link)
        self._check_timing(tracks, motion.t)
        estimate = self._published(motion, shot, deviation, iterations)
        estimate.recognition = recognition
        return estimate

    def look_around(self) -> None:
        if self._places:
            with self._stopwatch.stage("recognition"), np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                self._places.search(self._t)

    def _check_timing(self, tracks: Tracks, t: float) -> None:
        self.rocking.see(t, tracks)
        if (offset_s := self.rocking.better_offset(self.time_offset_s)) is not None:
            self._notices.add(
                "time_offset",
                f"By the gyro and the image's rotation, images are taken {abs(offset_s):.2f} s "
                f"{'after' if offset_s > 0 else 'before'} their stamps. That time offset is now used.",
                f"Set camera.time_offset_s to {offset_s:.2f}, or make the driver stamp the exposure.",
            )
            if self._is_timed:  # a clock has stepped, and the stamps do not say which
                self._chain.disputes.allow(abs(offset_s - self.time_offset_s) * math.hypot(*self._filter.now.velocity))
            self._chain.retime(offset_s, t)
            if self._places:
                self._places.forget()
        self._is_timed |= self.rocking.bears_out(self.time_offset_s)

    def calibration(self) -> dict[str, Uncertain]:
        now, P = self._filter.now, self._filter.covariance
        learnt = self._filter.camera.calibration(now.x, np.sqrt(np.maximum(P.diagonal(), 0)))
        learnt["heading_bias_deg"] = self._filter.attitude.heading_bias_deg(now, P)
        return learnt

    def _published(self, motion: Motion, shot: Shot, deviation: np.ndarray | None, iterations: int) -> Estimate:
        now, P, disputes, smoother = (
            self._filter.now,
            self._filter.covariance,
            self._chain.disputes,
            self._chain.smoother,
        )
        state = State.DEAD_RECKONING if deviation is None else State.TRACKING
        state = State.CONTRADICTED if disputes.open else state
        self._loop.update(motion, state is State.TRACKING, self._chain.scale_doubt, math.hypot(*now.velocity))
        solved = now.position if deviation is None else now.position + deviation
        position = self._blend.towards(solved)
        covariance = disputes.widened(P[POSITION, POSITION] + self._allowance.variance * LEVEL)
        covariance += (
            np.diag((position - now.position) ** 2) + (disputes.variance + self._filter.gnss.missed_m**2) * LEVEL
        )
        return Estimate(
            stamp_ns=shot.frame.stamp_ns,
            state=state,
            position=position,
            R_wb=now.R_wb,
            velocity=now.velocity,
            angular_velocity=now.rate,
            position_covariance=covariance,
            attitude_covariance=P[TURN, TURN].copy(),
            velocity_covariance=P[VELOCITY, VELOCITY].copy(),
            solver_iterations=iterations,
            learning_scale=self._loop.is_learning,
            loop_closed=self._loop.closed,
            is_inertial=now.is_inertial,
            acceleration=now.acceleration,
            depth=smoother.depth if smoother.depth_doubt < UNKNOWN_DEPTH else None,
            is_standing=self._filter.standstill.is_standing,
            located=self._located(motion.t, now, solved),
        )

    def _located(self, t: float, now: Now, solved: np.ndarray) -> Located | None:
        gnss, disputes, P = self._filter.gnss, self._chain.disputes, self._filter.covariance
        if not gnss.has_begun:
            return None
        if gnss.is_aiding(t):
            self._aided_variance = disputes.variance
        rows = P[POSITION] + P[gnss.origin]
        covariance = disputes.widened(rows[:, POSITION] + rows[:, gnss.origin] + self._allowance.variance * LEVEL)
        covariance += (disputes.variance - self._aided_variance + gnss.step_variance) * LEVEL
        return Located(solved + now.x[gnss.origin], covariance, gnss.is_aiding(t))

    def _solve(self, tracks: Tracks, newest: CameraPose, last: int, older: Tracks) -> tuple[np.ndarray | None, int]:
        """How far the three-frame solution lies from `newest`, and the solver's iterations."""
        with self._stopwatch.stage("solve"):
            smoother, lens = self._chain.smoother, self._filter.beliefs.best.mean[self._filter.camera.lens]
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
