"""A flight's history as linear Gaussian factors.

| Variable | One for each | Holds |
|---|---|---|
| place | station | the body's position on the map, or from the start where there is no fix |
| keyframe | keyframe | its states in the estimator's window |
| error | station with fixes | their slow error, in their own sigmas |
| delay | flight | from a fix's epoch to its stamp |

A station is a keyframe's exposure, or a time in a stretch that has none. The factors are linear because each is taken
about the estimator's own solution, whose errors of scale and heading are small.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.sensors import gnss
from vio_nav.refinement.odometry import conditional
from vio_nav.refinement.path import Path
from vio_nav.refinement.records import KEPT, YAW, History

Key = tuple[str, int]
DELAY: Key = ("delay", 0)
LONGEST_GAP_S, STATION_INTERVAL_S = 3.0, 1.0  # between keyframes, and between the stations that fill a longer gap
MOST_CLOSURES = 600  # more are thinned evenly: they add little, and each takes the solver about 0.3 MB
LEAST_VARIANCE, SAME_STAMP_S = 1e-3**2, 1e-3
EYE = np.eye(3)


class Factor(NamedTuple):
    """A linear factor: the sum of each matrix times its variable is b, plus unit noise."""

    terms: list[tuple[Key, np.ndarray]]
    b: np.ndarray


def whitened(terms: list[tuple[Key, np.ndarray]], b: np.ndarray, covariance: np.ndarray) -> Factor:
    """Make a factor whose noise has this covariance, or these variances."""
    W = np.diag(covariance**-0.5) if covariance.ndim == 1 else np.linalg.inv(np.linalg.cholesky(covariance))
    return Factor([(key, W @ A) for key, A in terms], W @ b)


class Factors:
    def __init__(self, history: History) -> None:
        self._history, self._nodes, self.path = history, history.nodes, Path(history.moments)
        self._index = {node.t: k for k, node in enumerate(self._nodes)}
        exposures = np.array([node.t + node.offset_s for node in self._nodes])
        exposures = np.maximum.accumulate(exposures) + 1e-6 * np.arange(len(exposures))  # the offset may have stepped
        self.times = np.sort(np.concatenate([exposures, _fillers(exposures, self.path.t)]))  # of the stations
        self.stations: list[int] = np.searchsorted(self.times, exposures).tolist()  # of the keyframes
        self.shape = self.path.position(self.times)
        self._added = self._inflations()

    def trusted(self) -> Iterator[Factor]:
        """Yield all but the loop closures."""
        yield from self._odometry()
        yield from self._links()
        ends = [-1, *self.stations, len(self.times)] if self._nodes else [0, len(self.times)]
        for start, end in pairwise(ends):
            yield from self._gap(start, end)
        yield from self._fixes()

    def loop_closures(self) -> Iterator[Factor]:
        """Yield the loop closures. The baseline turns with the old keyframe's yaw, and the new one's follows."""
        closures = self._history.closures
        for closure in closures[:: len(closures) // MOST_CLOSURES + 1]:
            if closure.new_t in self._index and closure.old_t in self._index:
                new, old = self._index[closure.new_t], self._index[closure.old_t]
                new_yaw = rotations.log(closure.new_R_wc @ self._nodes[new].nominal.T)[2]
                old_yaw = rotations.log(closure.old_R_wc @ self._nodes[old].nominal.T)[2]
                turned, yaw = np.array([-closure.baseline[1], closure.baseline[0], 1.0]), np.eye(len(KEPT))[YAW]
                level, baseline = (
                    np.diag([1.0, 1, 0]),
                    closure.baseline - self._nodes[new].lever + self._nodes[old].lever,
                )
                terms = [(self._place(new), level), (self._place(old), -level)]
                terms += [(("keyframe", new), np.outer(EYE[2], yaw)), (("keyframe", old), -np.outer(turned, yaw))]
                yield whitened(terms, np.append(baseline[:2], new_yaw) - turned * old_yaw, closure.covariance)

    def _place(self, keyframe: int) -> Key:
        return "place", self.stations[keyframe]

    def _odometry(self) -> Iterator[Factor]:
        last = self._history.window and conditional(self._history.window, ())
        for times, A, b in filter(None, [*(node.leaving for node in self._nodes), last]):
            keys = [("keyframe", self._index[t]) for t in times]
            yield Factor(list(zip(keys, np.hsplit(A, len(keys)), strict=True)), b)

    def _links(self) -> Iterator[Factor]:
        """Make each keyframe's place follow from the last one's: by the window, or else by dead reckoning."""
        for k, (last, node) in enumerate(pairwise(self._nodes), 1):
            start, end = self.stations[k - 1 : k + 1]
            seen, b = np.eye(3, len(KEPT)), last.lever - node.lever + np.append(node.shift, 0.0)
            covariance = LEAST_VARIANCE * EYE
            covariance[:2, :2] += node.shift_covariance + self._added[start:end].sum(axis=0)
            if not node.is_joined:
                seen[:2], b[:2] = 0, (self.shape[end] - self.shape[start])[:2]
                covariance[:2, :2] += (self._walk(start, end).sum() + node.jitter_variance) * np.eye(2)
            terms = [(self._place(k), EYE), (self._place(k - 1), -EYE)]
            yield whitened([*terms, (("keyframe", k), -seen), (("keyframe", k - 1), seen)], b, covariance)

    def _gap(self, start: int, end: int) -> Iterator[Factor]:
        """Tie the stations between these two to the dead reckoning. Either may lie beyond the flight.

        Between two keyframes it is a Brownian bridge, which adds nothing to what the window says of their distance.
        """
        first, last = max(start, 0), min(end, len(self.times) - 1)
        is_bridge = (first, last) == (start, end)
        if last - first <= is_bridge:
            return
        variances = self._walk(first, last)[:, None] + LEAST_VARIANCE
        variances = variances + np.insert(self._added[first:last, [0, 1], [0, 1]], 2, 0.0, axis=1)
        remaining = variances[::-1].cumsum(axis=0)[::-1]
        for i, variance, rest in zip(range(first, last - is_bridge), variances, remaining, strict=False):
            share = variance / rest * is_bridge
            terms = [(("place", i + 1), EYE), (("place", i), np.diag(share - 1))]
            terms += [(("place", last), -np.diag(share))] * is_bridge
            b = self.shape[i + 1] - self.shape[i] - share * (self.shape[last] - self.shape[i])
            yield whitened(terms, b, variance * (1 - share))

    def _walk(self, first: int, last: int) -> np.ndarray:
        """Return the variance of each step of the dead reckoning, such that they add up as if its error lasted."""
        t = self.times[first : last + 1]
        return np.asarray(self.path.velocity_variance((t[1:] + t[:-1]) / 2) * np.diff(t) * (t[-1] - t[0]))

    def _inflations(self) -> np.ndarray:
        """Return what the estimator added to the covariance, for each step between stations: (n - 1, 2, 2)."""
        added, fix_times = np.zeros((len(self.times) - 1, 2, 2)), np.array([fix.t for fix in self._history.fixes])
        for t, covariance, is_drift in self._history.inflations if len(added) else ():
            since = fix_times[fix_times < t - gnss.AIDING_S].max(initial=-math.inf) if is_drift else t
            first, last = np.clip(np.searchsorted(self.times, [since, t]) - 1, 0, len(added) - 1).tolist()
            durations = np.diff(self.times[first : last + 2])
            added[first : last + 1] += covariance * (durations / durations.sum())[:, None, None]
        return added

    def _fixes(self) -> Iterator[Factor]:
        """Yield the fixes, each at its nearest station, with the estimator's model of a receiver's slow error."""
        fixes = self._history.fixes
        if not any(math.isfinite(fix.point[2]) for fix in fixes):
            held = EYE[2:] if fixes else EYE
            yield whitened([(("place", 0), held)], held @ self.shape[0], np.full(len(held), LEAST_VARIANCE))
        if not fixes:
            return
        t, sigmas = np.array([fix.fix_t for fix in fixes]), np.array([fix.sigma for fix in fixes])
        nearest = np.rint(np.interp(t, self.times, np.arange(len(self.times)))).astype(int)
        points = np.array([fix.point for fix in fixes]) - self.path.position(t) + self.shape[nearest]
        velocities = (self.path.position(t) - self.path.position(t - gnss.DELAY_SIGMA_S)) / gnss.DELAY_SIGMA_S
        carried = self.path.velocity_variance(t) * (t - self.times[nearest]) ** 2
        weights = np.isfinite(points) / ((gnss.NOISE_SHARE * sigmas) ** 2 + carried[:, None])
        nodes = dict(zip(self.stations, self._nodes, strict=True))
        yield whitened([(DELAY, np.eye(1))], np.zeros(1), np.array([gnss.DELAY_SIGMA_S**2]))
        last = None
        order = np.argsort(nearest, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(nearest[order])) + 1):
            i, total = int(nearest[group[0]]), weights[group].sum(axis=0) + 1e-12
            point, sigma, velocity = (
                np.nansum(each[group] * weights[group], axis=0) / total for each in (points, sigmas, velocities)
            )
            jitter = nodes[i].jitter_variance if i in nodes else 0.0
            if jitter and np.abs(t[group] - nodes[i].t).max() < SAME_STAMP_S:
                # A photo's own tag states the accuracy at its exposure, so errors of timing are no larger than that.
                stated = sigma[:2].max()
                jitter = min(jitter, stated**2)
                velocity *= stated / max(gnss.DELAY_SIGMA_S * math.hypot(*velocity), stated)
            terms = [(("place", i), EYE), (("error", i), np.diag(sigma)), (DELAY, -velocity[:, None])]
            yield whitened(terms, point, 1 / total + jitter)
            keep = 0.0 if last is None else math.exp((self.times[last] - self.times[i]) / gnss.ERROR_TIME_S)
            terms = [(("error", i), EYE), *([] if last is None else [(("error", last), -keep * EYE)])]
            yield whitened(terms, np.zeros(3), np.full(3, 1 - keep * keep + 1e-9))
            last = i


def _fillers(exposures: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Choose stations among the filter's times: its first and last, and within each long gap between keyframes."""
    edges = np.concatenate([[-math.inf], exposures, [math.inf]])
    after = np.searchsorted(edges, times)
    is_clear = np.minimum(times - edges[after - 1], edges[after] - times) > STATION_INTERVAL_S / 2
    is_due = np.diff((times - times[0]) // STATION_INTERVAL_S, prepend=-1) > 0
    is_due[-1] = True
    return np.asarray(times[is_due & is_clear & (np.diff(edges)[after - 1] > LONGEST_GAP_S)])
