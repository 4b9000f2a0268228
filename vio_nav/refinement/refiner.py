"""Follows a run, and afterwards gives each of its frames the pose and the place that the whole flight allows."""

import math
from array import array
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.core.geodesy import Place, moved_nearby
from vio_nav.core.samples import Estimate
from vio_nav.estimation.estimator import Estimator
from vio_nav.refinement.factors import Factors
from vio_nav.refinement.graph import MOST_ITERATIONS, Graph
from vio_nav.refinement.path import interpolated
from vio_nav.refinement.recorder import Recorder
from vio_nav.refinement.records import YAW, History
from vio_nav.refinement.track import RefinedTrack

Progress = Callable[[int, str], AbstractContextManager[Callable[[], object]]]  # of so many units, with this name
UNKNOWN = (math.nan,) * 3
STATIONS_A_STEP = 50


class Refiner:
    """Refines a run. Make it before the estimator's first sample, `add` each estimate, and then call `refined`."""

    def __init__(
        self, estimator: Estimator, progress: Progress = lambda total, unit: nullcontext(lambda: None)
    ) -> None:
        self._estimator, self._progress = estimator, progress
        self._recorder: Recorder | None = None
        self._segments: list[_Segment] = []
        estimator.new_observer = self._new_recorder

    def add(self, estimate: Estimate) -> None:
        if not self._segments or self._segments[-1].recorder is not self._recorder:
            self._segments.append(_Segment(self._recorder))
        beyond = np.zeros(3)
        if solution := self._estimator.solution:
            apart = estimate.position - solution.filter.nominal.position
            beyond = estimate.position_covariance.diagonal() - solution.filter.covariance.diagonal()[:3] + apart**2
        self._segments[-1].add(estimate, beyond)

    def refined(self) -> RefinedTrack:
        """Smooth each stretch between two resets by itself."""
        histories = [each.recorder.history for each in self._segments if each.recorder]
        if not histories:
            cause = "Only the method fused has keyframes to smooth, so the refined track is the live one."
            self._estimator.notices.add("not_refined", cause, "Leave out --method, and set method to fused.")
        steps = sum(len(each.nodes) // STATIONS_A_STEP + MOST_ITERATIONS * bool(each.closures) for each in histories)
        with self._progress(steps, "step") as on_step:
            return RefinedTrack.joined([self._refined(segment, on_step) for segment in self._segments])

    def _refined(self, segment: "_Segment", on_step: Callable[[], object]) -> RefinedTrack:
        try:
            return segment.refined(on_step)
        except np.linalg.LinAlgError:
            cause = "A stretch of the flight could not be smoothed, so there the refined track is the live one."
            self._estimator.notices.add("not_refined", cause, "`vio-nav check` tests the set-up.")
            segment.recorder = None
            return segment.refined(on_step)

    def _new_recorder(self) -> Recorder:
        self._recorder = Recorder()
        return self._recorder


class _Segment:
    """The live estimates since a reset. Only `fused` has a recorder, and any other method's stay as they are."""

    def __init__(self, recorder: Recorder | None) -> None:
        self.recorder, self._stamps_ns, self._rows = recorder, array("q"), array("d")

    def add(self, e: Estimate, beyond: np.ndarray) -> None:
        """Keep an estimate. `beyond` is its variance beyond the filter's, for an undecided fault or scale."""
        self._stamps_ns.append(e.stamp_ns)
        self._rows.extend((self.recorder.t if self.recorder else e.t, *rotations.xyzw_from_matrix(e.R_wb)))
        located = (e.located.point, e.located.covariance.diagonal()) if e.located else (UNKNOWN, UNKNOWN)
        self._rows.extend(np.concatenate([e.position, e.position_covariance.diagonal(), beyond, *located]).tolist())
        self._rows.extend(e.place or UNKNOWN)

    def refined(self, on_step: Callable[[], object]) -> RefinedTrack:
        rows = np.array(self._rows).reshape(len(self._stamps_ns), -1)
        t, quat_xyzw = rows[:, 0], rows[:, 1:5]
        live, live_variance, beyond, live_point, point_variance, live_place = np.hsplit(rows[:, 5:], 6)
        point, variance, is_on_map, weights = live, live_variance, np.zeros(3, bool), np.zeros(0)
        if self.recorder:
            history = self.recorder.history
            point, variance, quat_xyzw, weights = _smoothed(history, t, on_step)
            variance += _lasting(np.maximum(beyond, 0.0))
            is_on_map[:] = np.isfinite(np.array([UNKNOWN, *(fix.point for fix in history.fixes)])).any(axis=0)
        position, place = point - point[0], np.full_like(point, math.nan)
        if len(known := np.flatnonzero(np.isfinite(live_place[:, 0]))):
            # Frames before the first place count from it. With no fix of their own, axes lie where the live ones did.
            near = np.maximum(np.arange(len(t)), known[0])
            change = np.where(is_on_map, point - live_point[near], position - live[near])
            variance = variance + ~is_on_map * np.maximum(point_variance - live_variance, 0.0)[near]
            place[:] = [moved_nearby(Place(*start), by) for start, by in zip(live_place[near], change, strict=True)]
            place[:, 2] = live_place[-1, 2] + (live_point[near] + change - live_point[-1])[:, 2]
        outliers = int(np.sum(weights == 0))
        return RefinedTrack(np.array(self._stamps_ns), position, quat_xyzw, variance, place, len(weights), outliers)


def _smoothed(history: History, t: np.ndarray, on_step: Callable[[], object]) -> tuple[np.ndarray, ...]:
    """Return the positions, their variances and the attitudes at these times, and the loop closures' weights."""
    factors = Factors(history)
    graph = Graph(factors.trusted(), list(factors.loop_closures()), on_step)
    means, variances = np.zeros((2, len(factors.times), 3))
    for i in range(len(means)):
        means[i], variances[i] = graph.mean(("place", i)), graph.variances(("place", i))
        if i % STATIONS_A_STEP == STATIONS_A_STEP - 1:
            on_step()
    position = factors.path.position(t) + interpolated(t, factors.times, means - factors.shape)
    variance = interpolated(t, factors.times, variances)
    if history.fixes:  # they may have been followed with a doubt that was never cleared
        doubts = _lasting(np.array([fix.bias_variance for fix in history.fixes]))
        variance += interpolated(t, np.array([fix.t for fix in history.fixes]), doubts)
    attitude = Rotation.from_quat(factors.path.quat_xyzw(t))
    if history.nodes:
        turns = [graph.mean(("keyframe", k))[YAW] - node.yaw for k, node in enumerate(history.nodes)]
        yaw = np.interp(t, [node.t for node in history.nodes], turns)
        attitude = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])) * attitude
    return position, variance, attitude.as_quat(), graph.weights


def _lasting(variances: np.ndarray) -> np.ndarray:
    """Return, for each row, the part of a doubt that later data never took away."""
    return np.minimum.accumulate(variances[::-1])[::-1]
