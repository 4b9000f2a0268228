"""Watches the estimator's event log, and keeps what the refinement needs. It alone reads the estimator's state."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.event_log import Event
from vio_nav.estimation.events import Keyframe, LoopClosure, Step, TimeOffset, View
from vio_nav.estimation.fault_test import Loosen
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.sensors import camera, gnss
from vio_nav.estimation.sensors.loop_closure import SHARED
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.state import KEYFRAME_STATES, VELOCITY
from vio_nav.refinement.odometry import conditional, positive_part
from vio_nav.refinement.records import KEPT, YAW, Closure, History, Inflation, Moment, Node, TakenFix, Window
from vio_nav.synchronisation.alignment import Motion


class Recorder:
    """An observer of one event log. A replay gets a history of its own, which wins once it has caught up."""

    def __init__(self) -> None:
        self.history = self._newest = History()
        self.t = -math.inf  # of the latest motion
        self._histories: WeakKeyDictionary[Solution, History] = WeakKeyDictionary()
        self._window = Window((), np.zeros(0), np.zeros((0, 0)))  # this and the next three are from before the event
        self._height, self._covariance, self._origin_variance = 0.0, np.zeros((2, 2)), 0.0

    def before(self, solution: Solution, event: Event) -> None:
        state = solution.filter
        self._height = state.nominal.position[2]
        if solution not in self._histories:
            self._newest = self._histories[solution] = self._newest.until(state.inputs.t, _window_of(solution))
        if not isinstance(event, Motion | Step | View):
            self._window, self._covariance = _window_of(solution), state.covariance[:2, :2].copy()
            self._origin_variance = state.covariance.diagonal()[state.gnss.origin][0]

    def after(self, solution: Solution, event: Event, result: object) -> None:
        history, state = self._histories[solution], solution.filter
        if not (isinstance(event, Step | View) or state.is_sound):  # the estimator will go back to a checkpoint
            return
        if isinstance(event, Motion):
            self._add_motion(history, state, np.asarray(result))
        elif isinstance(event, Keyframe):
            self._add_keyframe(history, solution, event)
        elif isinstance(event, LoopClosure):
            history.closures += [_closure(state.inputs.t, event)] * bool(result)
        elif not isinstance(event, Step | View):
            self._add_inflation(history, state, event)
        if state.inputs.t >= self.t:
            self.t, self.history = state.inputs.t, history

    def _add_motion(self, history: History, state: Filter, travel: np.ndarray) -> None:
        if history.moments and state.inputs.t <= history.moments[-1].t:  # a replay of the very first
            return
        now, (east, north, up) = state.nominal, travel.tolist()
        variance, quaternion = float(state.covariance.diagonal()[VELOCITY].max()), rotations.xyzw_from_matrix(now.R_wb)
        if state.inputs.map_fix is None:  # the barometer's corrections belong to the path, and a fix's step does not
            up = float(now.position[2] - self._height)
        history.moments.append(Moment(state.inputs.t, east, north, up, variance, quaternion))
        if fix := _taken_fix(state):
            history.fixes.append(fix)

    def _add_keyframe(self, history: History, solution: Solution, event: Keyframe) -> None:
        state, before, after = solution.filter, self._window, _window_of(solution)
        now, exposure, size = state.nominal, state.exposure(event.shot), len(KEPT)
        jitter_m = math.hypot(*now.velocity.tolist()) * camera.PHOTO_JITTER_S + camera.PHOTO_JITTER_M
        shift, covariance = _unseen_travel(solution, before, after)
        history.window = after
        history.moments[-1] = history.moments[-1]._replace(quat_xyzw=rotations.xyzw_from_matrix(now.R_wb))
        history.nodes.append(
            Node(
                t=state.inputs.t,
                nominal=rotations.exp(-solution.smoother.keyframes[-1, 3:6]) @ solution.smoother.pose(-1).R_wc,
                yaw=float(after.mean[YAW - size]),
                lever=exposure.R_wb @ state.camera.mount(now.x).position,
                offset_s=exposure.offset_s,
                jitter_variance=jitter_m**2 * event.tracks.is_photo,
                is_joined=len(after.times) > 1,
                shift=shift,
                shift_covariance=covariance,
                leaving=conditional(before, after.times),
            )
        )

    def _add_inflation(self, history: History, state: Filter, event: Event) -> None:
        if state.covariance.diagonal()[state.gnss.origin][0] > self._origin_variance + 1e-6:
            history.fixes.clear()  # the estimator has taken those so far for the wrong ones
        added = positive_part(state.covariance[:2, :2] - self._covariance)
        if isinstance(event, Loosen):  # that is made large enough for the fixes to win, which here they do anyway
            added /= gnss.FOLLOWED_SIZES**2
        if np.trace(added) > 1e-6:
            history.inflations.append(Inflation(state.inputs.t, added, not isinstance(event, TimeOffset)))


def _window_of(solution: Solution) -> Window:
    best, times = solution.filter.belief.posterior, tuple(solution.smoother.times)
    states = (solution.filter.size + KEYFRAME_STATES * np.arange(len(times))[:, None] + KEPT).ravel()
    return Window(times, best.mean[states], best.covariance[np.ix_(states, states)])


def _unseen_travel(solution: Solution, before: Window, after: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of the travel to the newest keyframe that moved the whole window with it.

    That is the odometry's error of scale and course, a moving surface, and any step that was allowed for. They last,
    so the covariance is what the position's has grown by through them.
    """
    if not before.times:
        return np.zeros(2), np.zeros((2, 2))

    def horizontal(window: Window, t: float) -> tuple[np.ndarray, np.ndarray]:
        pair = slice(first := len(KEPT) * window.times.index(t), first + 2)
        return window.mean[pair], window.covariance[pair, pair]

    (start, start_covariance), (end, end_covariance) = (horizontal(each, each.times[-1]) for each in (before, after))
    if len(after.times) == 1:
        return np.zeros(2), positive_part(end_covariance - start_covariance)
    state, best, (east, north) = solution.filter, solution.filter.belief.posterior, (end - start).tolist()
    J, length = np.zeros((2, len(best.mean))), math.hypot(east, north)
    J[:, state.odometry_error.shares] = [[east, -north, length, 0], [north, east, 0, length]]
    J[:, state.surface.velocity] = (after.times[-1] - before.times[-1]) * np.eye(2)
    rows, older = J @ best.covariance, len(best.mean) - 2 * KEYFRAME_STATES
    own, shared = rows @ J.T, rows[:, older : older + 2]
    modelled = own + positive_part(shared + shared.T - 2 * own)
    grown = horizontal(after, after.times[-2])[1] - horizontal(before, after.times[-2])[1]
    return J @ best.mean, modelled + positive_part(grown - modelled)


def _taken_fix(state: Filter) -> TakenFix | None:
    """Return the fix of the last motion, unless the estimator has found it biased or has gated it as an outlier."""
    if (fix := state.inputs.map_fix) is None:
        return None
    now, bias = state.nominal, state.gnss.biases["gnss"]
    place = now.position + now.x[state.gnss.origin] - (state.inputs.t - fix.t) * now.velocity
    point, limit = fix.point - now.x[bias], gnss.BIASED_SIGMAS * fix.sigma
    late = gnss.BIASED_SIGMAS * gnss.DELAY_SIGMA_S * np.abs(now.velocity)
    is_believed = (np.abs(now.x[bias]) < limit) & (np.abs(point - place) < limit + late)
    if not is_believed[:2].all():
        return None
    point[2] = point[2] if is_believed[2] else math.nan
    return TakenFix(state.inputs.t, fix.t, point, fix.sigma, state.covariance.diagonal()[bias].copy())


def _closure(t: float, event: LoopClosure) -> Closure:
    pose, covariance, baseline = event.sighting
    return Closure(
        t, event.t, event.old.t, baseline, pose.R_wc, event.old.pose.R_wc, covariance[np.ix_(SHARED, SHARED)]
    )
