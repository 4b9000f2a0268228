"""Selects the ground's matches where two motions share the image. RANSAC would take the majority."""

from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from vio_nav.vision.features import View
from vio_nav.vision.geometry import warp
from vio_nav.vision.refinement import refine

CLOSE, FAR = 0.7, 1.5  # in tolerances of the prediction
SPREAD = 2.0  # of all the matches of one motion, in slacks
APART = 2.5  # between two motions, in slacks
FEWEST_OF_A_MOTION = 12
GAP = 0.25  # the most matches between two motions, as a share of the smaller
EXPLAINED = 0.7  # the share of all matches that two motions must have
MOST_CANDIDATES = 30


class Prediction(Protocol):
    """Predicts where static ground must appear, from the motion since the last keyframe."""

    homography: np.ndarray  # of the ground level
    tolerance: float  # of what all matches miss alike, because the motion is uncertain

    def misses(self, before: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each match's residual from a static point at any likely depth, as x + iy, and its tolerance."""


class Layers(Enum):
    """The outcome of segmenting the matches by their motion."""

    ONE = "nothing speaks against the matches"
    TWO = "they fit the prediction, and others in the view do not"
    RIVALS = "two motions share the view, and the prediction tells neither to be the ground"
    ASTRAY = "they do not fit the prediction, and no others do"


class Matches(NamedTuple):
    found: np.ndarray
    good: np.ndarray
    variance: np.ndarray


def select(
    views: tuple[View, View], points: np.ndarray, matches: Matches, prediction: Prediction
) -> tuple[Matches, np.ndarray, Layers]:
    """Segment the matches, and return those to use, the positions of those left out as moving, and the outcome."""
    found, good, _ = matches
    misses, slack = prediction.misses(points, found)
    tolerance = SPREAD * slack + prediction.tolerance
    fits = good & (np.abs(misses) < FAR * tolerance)
    first = _motion(misses, slack, good)
    if not first.any():
        return matches, np.zeros((0, 2)), Layers.ONE
    second = _motion(misses, slack, good & (np.abs(misses - misses[first].mean()) > APART * slack))
    if second.sum() >= FEWEST_OF_A_MOTION and (split := _split(misses, good, first, second)):
        first, second = split
        near, far = sorted((first, second), key=lambda each: abs(misses[each].mean()))
        near_fits, far_fits = (abs(misses[each].mean()) < tolerance[each].mean() for each in (near, far))
        kept, layers = (near, Layers.TWO) if near_fits and not far_fits else (first, Layers.RIVALS)
        return matches._replace(good=kept), found[good & ~kept], layers
    if good.sum() - fits.sum() < FEWEST_OF_A_MOTION <= fits.sum():  # so few are left to the robust fit
        return matches, np.zeros((0, 2)), Layers.ONE
    if 2 * fits.sum() >= good.sum():
        return matches._replace(good=fits), found[good & ~fits], Layers.ONE
    # The search followed the majority, so look again where the ground should be.
    again = Matches(*refine(*views, points, warp(prediction.homography, points), prediction.homography, coarse=True))
    others, slack = prediction.misses(points, again.found)
    is_other = (np.abs(others) < CLOSE * tolerance) & (np.abs(others - misses[first].mean()) > SPREAD * APART * slack)
    if (ground := _motion(others, SPREAD * slack, again.good & is_other)).sum() >= FEWEST_OF_A_MOTION:
        return again._replace(good=ground), found[good & ~ground], Layers.TWO
    return matches, np.zeros((0, 2)), Layers.ASTRAY


def _motion(misses: np.ndarray, slack: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find the largest cluster of matches with like residuals from the prediction."""
    if not among.any():
        return among
    candidates = misses[among][:: among.sum() // MOST_CANDIDATES + 1]
    alike = (np.abs(misses - candidates[:, None]) < slack) & among
    return np.asarray((np.abs(misses - misses[alike[alike.sum(axis=1).argmax()]].mean()) < slack) & among)


def _split(
    misses: np.ndarray, good: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return both clusters in full if a gap separates them, or else None.

    One motion, seen through a poor lens or in trees, has none.
    """
    a, b = misses[first].mean(), misses[second].mean()
    first, second, between = (good & (np.abs(misses - each) < abs(a - b) / 4) for each in (a, b, (a + b) / 2))
    is_clear = between.sum() < GAP * min(first.sum(), second.sum()) and (first | second).sum() > EXPLAINED * good.sum()
    return (first, second) if is_clear else None
