"""Tests whether the tracked texture persists.

Ground keeps its appearance for seconds. Foam, waves and smoke can be followed from one keyframe to the next, but their
patches no longer match those of a few keyframes ago.
"""

from typing import NamedTuple

import numpy as np

from vio_nav.vision.features import View
from vio_nav.vision.geometry import shared, warp
from vio_nav.vision.refinement import refine

SHORTEST_S, LONGEST_S = 0.9, 4.2  # between the two views
FEWEST_TRACKS, MOST_TRACKS = 15, 40
LARGEST_ZOOM = 1.25  # beyond it, one view shows detail that the other cannot
INTERVAL_S = 0.9  # between two tests


class Persistence(NamedTuple):
    share: float  # of the oldest tracks whose patches still match
    span_s: float


class _Earlier(NamedTuple):
    t: float
    view: View
    ids: np.ndarray
    points: np.ndarray
    homography: np.ndarray  # from there to the newest keyframe


class PersistenceTest:
    def __init__(self) -> None:
        self._earlier: list[_Earlier] = []
        self._tested_t = -np.inf

    def take(self, t: float, view: View, ids: np.ndarray, points: np.ndarray, step: np.ndarray) -> Persistence | None:
        """Add a keyframe with its tracks and the homography from the one before, and run the test if it is due."""
        kept = [each._replace(homography=step.dot(each.homography)) for each in self._earlier if t - each.t < LONGEST_S]
        self._earlier = [*kept, _Earlier(t, view, ids, points, np.eye(3))]
        if t - self._tested_t < INTERVAL_S:
            return None
        for old in kept:
            i, j = shared(ids, old.ids)
            if len(i) >= FEWEST_TRACKS and t - old.t > SHORTEST_S and _is_as_near(old.homography, old.points[j]):
                i, j, self._tested_t = i[:MOST_TRACKS], j[:MOST_TRACKS], t
                _, matches, _ = refine(old.view, view, old.points[j], points[i], old.homography, coarse=False)
                return Persistence(float(matches.mean()), t - old.t)
        return None


def _is_as_near(homography: np.ndarray, points: np.ndarray) -> bool:
    before, now = np.array([points, warp(homography, points)]).std(axis=1).sum(axis=1).tolist()
    return bool(before / LARGEST_ZOOM < now < before * LARGEST_ZOOM)
