"""Decides when the scale or north is unknown, solves for them over the newest keyframes, and seeds the smoother.

The smoother can only refine a guess that is near. So this runs at the start, and again whenever that guess is lost. It
gives the smoother its best guess at once, and a better one whenever it has it. The log is replayed from each.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.event_log import EventLog
from vio_nav.estimation.fault_test import Loosen
from vio_nav.estimation.initialisation import travel
from vio_nav.estimation.initialisation.metric import Metric, Problem
from vio_nav.estimation.initialisation.stretch import Belief, Calibration, View
from vio_nav.estimation.initialisation.structure import Structure, structure_of
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.state import ATTITUDE, VELOCITY, YAW
from vio_nav.estimation.window.smoother import USELESS_PX
from vio_nav.synchronisation.alignment import Motion, TimedFrame
from vio_nav.vision.tracker import Tracks

MOST_VIEWS, LONGEST_S = 10, 18.0  # of a stretch, which the log must reach back over
KNOWN_SCALE, LOST_SCALE = 0.17, 0.5  # sigmas of the scale, as shares of it, at which the work ends and begins again
CONFIRMING_VIEWS = 4  # one or two links may be false
BETTER = 0.6  # the share of the last seed's sigma that earns a replay
NEAR_GUESS, VAGUE_GUESS = 0.35, 1.5  # the least and the most sigma of a seed, as shares of its lengths
BIAS_GUESS, TILT_GUESS, HEADING_GUESS = 0.02, math.radians(5), math.radians(10)  # enough to linearise at
SETTLING_S = 5.0
AGREEING = math.radians(20)  # two headings, and a right one with the fixes
FIRST_INTERVAL_S, INTERVAL_SHARE = 0.25, 0.25  # between keyframes while the scale is unknown; the share is of that time


class Seed(NamedTuple):
    """An event: near values for the keyframe that follows it. They move the state, and count as a loose measurement."""

    height_m: float
    range_m: float
    sigma: float  # of those and of the velocity, as a share of them
    skipped_m: float  # travel before this keyframe that was made at a guessed scale
    inertial: tuple[np.ndarray, np.ndarray, np.ndarray] | None  # velocity, up and the gyro's bias, in the body

    def apply(self, solution: Solution) -> None:
        state = solution.filter
        solution.smoother.set_depth(self.height_m, self.range_m, self.sigma)
        state.belief.inflate_position(self.skipped_m**2 * np.eye(2))
        if self.inertial is None or not state.nominal.is_inertial:
            return
        velocity, up, gyro_bias = self.inertial
        rows = np.eye(state.size)
        if state.covariance.diagonal()[ATTITUDE][:2].max() > TILT_GUESS**2:
            state.set_tilt(up)
            state.belief.guess(rows[ATTITUDE][:2], np.zeros(2), TILT_GUESS)
        speed_sigma = self.sigma * max(math.hypot(*velocity.tolist()), 1.0)
        state.belief.guess(rows[VELOCITY], state.nominal.R_wb.dot(velocity), speed_sigma)
        if state.covariance.diagonal()[state.imu.gyro_bias].max() > BIAS_GUESS**2:
            state.belief.guess(rows[state.imu.gyro_bias], gyro_bias, BIAS_GUESS)


class North(NamedTuple):
    """An event: the heading is to be turned by about this angle, anticlockwise."""

    angle: float

    def apply(self, solution: Solution) -> None:
        state = solution.filter
        (state.turn_heading if state.knows_north else state.set_north)(self.angle, HEADING_GUESS)


class Initialiser:
    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._views: list[View] = []
        self._motions: list[Motion] = []  # since the newest view
        self.knows_scale = self.has_heading = False  # the latter is whether fixes or the velocity have borne it out
        self.unscaled = 0.0  # depths of travel at a scale that is a guess
        self.doubt_m = 0.0  # the sigma that this adds to the position
        self._seed: tuple[float, Seed] | None = None  # the last, while the scale is unknown, and its time
        self._seed_sigma, self._skipped, self._since_t = math.inf, np.zeros(3), math.nan
        self._seed_depth_m, self._first_step = math.nan, np.zeros(3)
        self._calibration, self._awaits_replay = self._learnt(), False

    @property
    def calibration(self) -> Calibration:
        """The camera's calibration, without what the smoother learns in the first seconds on a guessed scale."""
        return self._calibration if self._is_settling else self._learnt()

    @property
    def time_offset_s(self) -> float:
        """That of `calibration`."""
        state = self._log.solution.filter
        learnt_s = state.camera.time_offset_s(state.belief.posterior.mean)
        return self._calibration.time_offset_s if self._is_settling else learnt_s

    @property
    def _is_settling(self) -> bool:
        return not (self.knows_scale or self._log.solution.filter.inputs.t - self._since_t > SETTLING_S)

    def _learnt(self) -> Calibration:
        state = self._log.solution.filter
        x = state.belief.posterior.mean
        return Calibration(state.camera.mount(x), x[state.camera.lens].copy(), state.camera.time_offset_s(x))

    def keyframe_interval_s(self, t: float) -> float:
        """Return the longest interval that it wants: short ones give the first answer soon."""
        if self._seed_sigma < KNOWN_SCALE or self.knows_scale or self._log.solution.filter.inputs.imu is None:
            return math.inf
        return max(FIRST_INTERVAL_S, INTERVAL_SHARE * (t - self._since_t))

    def take_motion(self, motion: Motion) -> None:
        self._motions.append(motion)
        if motion.t - self._motions[0].t > LONGEST_S:
            self._views, self._motions = [], self._motions[-1:]

    def start_again(self, time_offset_s: float | None = None) -> None:
        """Find the scale and north anew, since the stretch was made with a wrong set-up."""
        if time_offset_s is not None:
            self._calibration = self._calibration._replace(time_offset_s=time_offset_s)
        self._awaits_replay, self.has_heading = True, False
        self._lose_scale()

    def _lose_scale(self) -> None:
        self.knows_scale, self._seed, self._seed_sigma = False, None, math.inf
        self._skipped, self._views, self._since_t = np.zeros(3), self._views[-2:], self._log.solution.filter.inputs.t

    def take_keyframe(self, tracks: Tracks, shot: TimedFrame) -> float | None:
        """Work on the keyframe that the log has just taken. Returns an error of the heading, if the fixes show one."""
        solution = self._log.solution
        if self._awaits_replay and self._log.is_replaying:
            return None
        if self._awaits_replay:
            self._awaits_replay, self._views, self._calibration = False, [], self._learnt()
        was_lost = solution.smoother.depth_sigma > LOST_SCALE and solution.vision.scale_sigma > LOST_SCALE
        self._add_view(tracks, shot)
        if self.knows_scale and was_lost and not self._log.is_replaying:
            self._lose_scale()
        views = self._views
        halves = [] if self.has_heading or len(views) < 3 else travel.by_fixes(views, 2)
        may_show_north = bool(halves) and all(each.sigma_m < HEADING_GUESS * abs(each.east_north) for each in halves)
        if len(views) < 2 or (self.knows_scale and not may_show_north) or solution.vision.scene.moves:
            return None
        structure = structure_of(views)
        if structure.noise_px > USELESS_PX:
            self._views = views[-1:]
            return None
        self._first_step = structure.positions[1]
        if not self.knows_scale:
            self._find_scale(structure)
        return self._heading_error(structure, halves) if may_show_north else None

    def _add_view(self, tracks: Tracks, shot: TimedFrame) -> None:
        state = self._log.solution.filter
        now, sigmas = state.nominal, np.sqrt(np.abs(state.covariance.diagonal()))
        belief = Belief(
            now.R_wb,
            sigmas[ATTITUDE.start : YAW].max(),
            now.x[state.imu.gyro_bias],
            sigmas[state.imu.gyro_bias].max(),
            math.hypot(*now.velocity.tolist()),
            sigmas[VELOCITY].max() if self.knows_scale or self._seed is None else 1e3,  # or else it is our own guess
            *state.velocity.error(now.x, state.covariance),
        )
        self._calibration = self.calibration
        motions, shot = self._motions or [state.inputs], shot._replace(frame=shot.frame._replace(image=None))
        view = View(tracks, motions, shot, state.camera_pose(shot), now.rate, self._calibration, belief)
        self._since_t = view.t if math.isnan(self._since_t) else self._since_t
        self._views, self._motions = [*self._views, view] if tracks.linked else [view], []
        while len(self._views) > MOST_VIEWS or (len(self._views) > 2 and view.t - self._views[0].t > LONGEST_S):
            self._skipped = self._skipped + self._first_step * (not self.knows_scale)
            del self._views[0]

    def _find_scale(self, structure: Structure) -> None:
        views, solution = self._views, self._log.solution
        measured = [each for each in (travel.by_ins(views), *travel.by_fixes(views)) if each]
        metric = Problem(views, structure, [each.length for each in measured]).solve()
        is_sure, is_confirmed = metric.sigma < KNOWN_SCALE, len(views) >= CONFIRMING_VIEWS
        if self._seed is None or not (solution.smoother.has_depth or self._log.is_replaying):
            is_news = True
        elif self._seed_sigma < KNOWN_SCALE:
            is_news = is_sure and abs(math.log(metric.depth_m / self._seed_depth_m)) > NEAR_GUESS
        else:
            is_early = len(views) <= CONFIRMING_VIEWS and metric.velocity is not None  # bias and tilt still improve
            is_news = is_sure or is_early or metric.sigma < BETTER * self._seed_sigma
        if is_news:
            self._plant(structure, metric)
        has_learnt = solution.vision.scale_sigma < KNOWN_SCALE / 2 and metric.sigma < LOST_SCALE  # the smoother has
        self.knows_scale = is_confirmed and (self._seed_sigma < KNOWN_SCALE or (has_learnt and not is_news))
        is_guess = not self.knows_scale and self._seed_sigma > LOST_SCALE
        self.unscaled = math.hypot(*(self._skipped + structure.positions[-1]).tolist()) * is_guess
        self.doubt_m = self.unscaled * solution.smoother.depth * math.expm1(self._seed_sigma)

    def _plant(self, structure: Structure, metric: Metric) -> None:
        first, depth_m, inertial = self._views[0], metric.depth_m, None
        if metric.velocity is not None:
            inertial = metric.velocity.dot(first.belief.R_wb), metric.up.dot(first.belief.R_wb), structure.gyro_bias
        sigma = min(max(2 * metric.sigma, NEAR_GUESS), VAGUE_GUESS)
        skipped_m = depth_m * math.hypot(*self._skipped.tolist()) * (self._seed_sigma > LOST_SCALE > metric.sigma)
        seed = Seed(depth_m * structure.height, depth_m * structure.range, sigma, skipped_m, inertial)
        outdated = self._seed[1] if self._seed and self._seed[0] == first.t else None
        self._log.amend([(first.t, seed)], lambda event: event is outdated or isinstance(event, Loosen))
        self._log.replay(0.0)  # a first seed is one keyframe old, and this pose is no use without it
        self._seed, self._seed_sigma, self._seed_depth_m = (first.t, seed), metric.sigma, depth_m

    def _heading_error(self, structure: Structure, halves: list[travel.Travel]) -> float | None:
        """Compare the course of the fixes with the camera's. Both halves must agree: a fix or a match may be wrong."""
        (first, first_sigma), (second, second_sigma) = (each.heading_error(structure) for each in halves)
        apart = math.remainder(second - first, math.tau)
        if abs(apart) > AGREEING or max(first_sigma, second_sigma) > AGREEING:
            return None
        error, ins = math.remainder(first + apart / 2, math.tau), travel.by_ins(self._views)
        ins_agrees = ins is not None and math.hypot(*ins.heading_error(structure)) < AGREEING
        self.has_heading = self._log.solution.filter.knows_north and (abs(error) < AGREEING or ins_agrees)
        if self.has_heading:
            return None
        self._awaits_replay = True  # the views' attitudes count from the wrong north
        return error
