"""The search for one keyframe's ground among the old ones, and when its matches are believed.

A wrong match is far worse than none. One is believed only if its geometry holds, it lies within the gate, the ground
fits in no other way, and the matches of several keyframes tell the same correction.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.loop_closure.memory import OldKeyframe, half_side
from vio_nav.estimation.loop_closure.resection import resect
from vio_nav.estimation.sensors.loop_closure import Relocalisation
from vio_nav.estimation.state import CameraPose
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.vision import recognition
from vio_nav.vision.recognition import Sight

AGREEING = 3  # keyframes of a video. Photos overlap too little for that, and two of their rich matches do
AGREE_HEIGHTS, AGREE_SHARE = 0.05, 0.1  # of the height, and of the distance between two keyframes
NARROW = 0.5  # of half the footprint: one image shows whether the ground repeats within such a gate
COVERED, STRETCHED = 1.5, 3.0  # the gate that half a footprint allows, and that a stretch of agreement adds
FEW_TRIES, MOST_TRIES, MOST_MATCHES = 2, 12, 4
LEAST_NOISE, LEAST_TURN_NOISE = 0.002, math.radians(0.15)  # in heights, and radians: shutter, lens and timing
PHOTO_LATENCY_S = 0.5  # from the time in a photo's tags to its exposure: it shows only on opposite courses
BARRED_HEIGHTS = 2.0  # of travel, after ground that repeats


class Match(NamedTuple):
    t: float  # of our keyframe
    old: OldKeyframe
    sighting: Relocalisation
    depth: float

    @property
    def noise_variance(self) -> float:
        return float(np.trace(self.sighting.covariance[:2, :2]))


def relocalisation_of(
    pose: CameraPose, covariance: np.ndarray, old: Marginalised, late: np.ndarray, depth: float
) -> Relocalisation:
    """Adds the old keyframe's errors of tilt and scale, and `late`: one sigma of what a late shutter does to both."""
    baseline = pose.position - old.pose.position
    G = np.zeros((6, 4))
    G[:3, :2], G[3:5, :2], G[:3, 2], G[:3, 3] = -rotations.skew(baseline)[:, :2], np.eye(2), baseline, late
    variances = np.array([*old.covariance.diagonal()[3:5], old.depth_sigma**2, 1.0])
    least = np.diag([(LEAST_NOISE * depth) ** 2] * 3 + [LEAST_TURN_NOISE**2] * 3)
    return Relocalisation(pose, covariance + (G * variances).dot(G.T) + least, baseline)


class Query:
    """Tries one old keyframe at each step, so that no frame pays for many."""

    def __init__(self, t: float, sight: Sight, is_photo: bool, gate_m: float, candidates: list[OldKeyframe]) -> None:
        self.t, self.gate_m, self._sight, self.is_photo = t, gate_m, sight, is_photo
        self.reach_m = half_side(sight.camera) * candidates[0].marginalised.depth
        self._is_narrow = gate_m < NARROW * self.reach_m and not is_photo
        self._left = candidates[: FEW_TRIES if self._is_narrow else MOST_TRIES]
        self.matches: list[Match] = []
        self.repeats = False

    @property
    def is_done(self) -> bool:
        return not self._left or self.repeats or len(self.matches) >= (1 if self._is_narrow else MOST_MATCHES)

    def step(self, ours: CameraPose, sweep: np.ndarray, lens: np.ndarray) -> None:
        old = self._left.pop(0)
        marginalised, effort = old.marginalised, recognition.PHOTO if self.is_photo else recognition.VIDEO
        depth = max(
            marginalised.depth + float(ours.position[2] - marginalised.pose.position[2]), marginalised.depth / 4
        )
        link, self.repeats = recognition.compare(old.sight(), self._sight, (marginalised.depth, depth), effort)
        if link is None:
            return
        rows = np.array([old.seen.camera.row_shares(link.before), self._sight.camera.row_shares(link.now)])
        if found := resect(marginalised, link, ours, lens, sweep, rows * (not self.is_photo)):
            late = (sweep - marginalised.sweep)[:3] * (PHOTO_LATENCY_S if self.is_photo else 0.0)
            self.matches.append(Match(self.t, old, relocalisation_of(*found, marginalised, late, depth), depth))


class Claim(NamedTuple):
    match: Match
    position: np.ndarray  # east and north of our keyframe, as estimated
    correction: np.ndarray

    def agrees_with(self, other: "Claim", ours_variance: float = 0.0) -> bool:
        """Tell whether two matches call for the same correction.

        `ours_variance` is that of the travel between our two keyframes.
        """
        a, b = self.match, other.match
        are_far = a.old.marginalised.is_far_from(b.old.marginalised)
        olds = a.old.variance + b.old.variance if are_far else abs(a.old.variance - b.old.variance)
        noise = a.noise_variance + b.noise_variance + olds + ours_variance
        tolerance = AGREE_HEIGHTS * a.depth + AGREE_SHARE * math.dist(self.position, other.position)
        return math.dist(self.correction, other.correction) < min(tolerance + 3 * math.sqrt(noise), a.depth)


def are_convincing(claims: list[Claim], query: Query) -> bool:
    """Tell whether enough matches agree.

    The wider the gate, the longer the stretch of ground that must agree: it might repeat beyond one image.
    """
    olds = np.array([claim.match.old.marginalised.pose.position[:2] for claim in claims])
    stretch_m = max(math.dist(claims[0].position, claims[-1].position), math.hypot(*np.ptp(olds, axis=0)))
    keyframes = len({claim.match.t for claim in claims})
    are_enough = len(claims) >= 2 if query.is_photo else keyframes >= AGREEING
    return are_enough and query.gate_m < COVERED * query.reach_m + STRETCHED * stretch_m
