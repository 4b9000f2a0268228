"""The travel along a stretch as the INS and the fixes measured it: its length gives the scale, and its course north."""

import cmath
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.initialisation.metric import Length
from vio_nav.estimation.initialisation.stretch import View
from vio_nav.estimation.initialisation.structure import Structure
from vio_nav.estimation.sensors.gnss import ERROR_TIME_S, NOISE_SHARE

FIX_LAG_S = 0.3  # by which a fix may precede the first view, and still count as taken there
LEAST_BASELINE_S = 0.5  # between two fixes: they may be stamped on arrival


class Travel(NamedTuple):
    weights: np.ndarray  # (views,) that combine the cameras' positions into the same vector
    east_north: complex
    sigma_m: float

    @property
    def length(self) -> Length:
        return Length(self.weights, abs(self.east_north), self.sigma_m)

    def heading_error(self, structure: Structure) -> tuple[float, float]:
        """Return the angle from the course that the camera saw to the measured one, anticlockwise, and its sigma."""
        seen, level = complex(*self.weights.dot(structure.positions)[:2]), np.kron(self.weights, np.eye(3)[:2])
        seen_sigma = math.sqrt(max(np.linalg.eigvalsh(level.dot(structure.covariance).dot(level.T))[0], 0.0))
        sigma = math.hypot(self.sigma_m / max(abs(self.east_north), 1e-9), seen_sigma / max(abs(seen), 1e-9))
        return cmath.phase(self.east_north * seen.conjugate()), sigma


def by_ins(views: list[View]) -> Travel | None:
    """Return the integral of the INS's velocity from the first view to the last, if it was there throughout."""
    motions, belief = [motion for view in views[1:] for motion in view.motions], views[-1].belief
    if any("velocity" in motion.stale for motion in motions):
        return None
    seconds = views[-1].t - views[0].t
    east, north, _ = sum(motion.travel for motion in motions) - seconds * belief.ins_drift
    return Travel(
        _at(views, views[-1].t) - _at(views, views[0].t), complex(east, north), seconds * belief.ins_sigma_mps
    )


def by_fixes(views: list[View], parts: int = 1) -> list[Travel]:
    """Return the travel from the first fix to the last in so many parts, or none if the fixes are too few."""
    fixes = [motion.map_fix for view in views for motion in view.motions if motion.map_fix]
    fixes = [fix for fix in fixes if fix.t > views[0].t - FIX_LAG_S]
    if len(fixes) <= parts:
        return []
    ends, found = [fixes[round(part * (len(fixes) - 1) / parts)] for part in range(parts + 1)], []
    for a, b in pairwise(ends):
        if b.t - a.t < LEAST_BASELINE_S:
            return []
        before, after = float(a.sigma[:2].max()), float(b.sigma[:2].max())
        lasting = (before - after) ** 2 - 2 * before * after * math.expm1((a.t - b.t) / ERROR_TIME_S)
        sigma_m = math.sqrt(lasting + NOISE_SHARE**2 * (before**2 + after**2))
        found.append(Travel(_at(views, b.t) - _at(views, a.t), complex(*(b.point - a.point)[:2]), sigma_m))
    return found


def _at(views: list[View], t: float) -> np.ndarray:
    """Return the weights that interpolate the cameras' positions at this time."""
    times, weights = np.array([view.t for view in views]), np.zeros(len(views))
    i = min(max(int(times.searchsorted(t)), 1), len(views) - 1)
    weights[i] = (t - times[i - 1]) / (times[i] - times[i - 1])
    weights[i - 1] = 1 - weights[i]
    return weights
