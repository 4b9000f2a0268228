"""The search for one keyframe's ground among the old ones, and when its matches are believed.

A wrong match is far worse than none. One is believed only if its geometry holds, it lies within the gate, the ground
fits in no other way, and the matches of several keyframes tell the same correction.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.places.memory import OldKeyframe, half_side
from vio_nav.estimation.places.resection import resect
from vio_nav.estimation.published.keyframes import CameraPose
from vio_nav.estimation.sensors.old_ground import Sighting, sighting_of
from vio_nav.vision import recognition
from vio_nav.vision.recognition import Sight

AGREEING = 3  # matches, of at least two keyframes
AGREE_HEIGHTS, AGREE_SHARE = 0.05, 0.1  # of the height, and of the distance between two keyframes
NARROW = 0.5  # of half the footprint: one image shows whether the ground repeats within such a gate
FEW_TRIES, MOST_TRIES = 2, 12
BARRED_HEIGHTS = 2.0  # of travel, after ground that repeats


class Match(NamedTuple):
    t: float  # of our keyframe
    old: OldKeyframe
    sighting: Sighting
    depth: float


class Query:
    """Tries one old keyframe at each step, so that no frame pays for many."""

    def __init__(self, t: float, sight: Sight, is_photo: bool, gate_m: float, candidates: list[OldKeyframe]) -> None:
        self.t, self.gate_m, self._sight, self._is_photo = t, gate_m, sight, is_photo
        self.reach_m = half_side(sight.camera) * candidates[0].settled.depth
        self._is_narrow = gate_m < NARROW * self.reach_m and not is_photo
        self._left = candidates[: FEW_TRIES if self._is_narrow else MOST_TRIES]
        self.matches: list[Match] = []
        self.repeats = False

    @property
    def is_done(self) -> bool:
        return not self._left or self.repeats or (self._is_narrow and bool(self.matches))

    def step(self, ours: CameraPose, lens: np.ndarray) -> None:
        old = self._left.pop(0)
        settled, effort = old.settled, recognition.PHOTO if self._is_photo else recognition.VIDEO
        depth = max(settled.depth + float(ours.position[2] - settled.pose.position[2]), settled.depth / 4)
        link, self.repeats = recognition.compare(old.sight(), self._sight, (settled.depth, depth), effort)
        if link and (found := resect(settled, link, ours, lens)):
            doubts = np.append(settled.covariance.diagonal()[3:5], settled.depth_doubt**2)
            self.matches.append(Match(self.t, old, sighting_of(*found, settled.pose.position, doubts, depth), depth))


class Claim(NamedTuple):
    match: Match
    position: np.ndarray  # east and north of our keyframe, as estimated
    correction: np.ndarray

    def agrees_with(self, other: "Claim") -> bool:
        noise = sum(np.trace(each.match.sighting.covariance[:2, :2]) for each in (self, other))
        tolerance = AGREE_HEIGHTS * self.match.depth + AGREE_SHARE * math.dist(self.position, other.position)
        return math.dist(self.correction, other.correction) < tolerance + 2 * math.sqrt(noise)


def are_convincing(claims: list[Claim], gate_m: float, reach_m: float) -> bool:
    """The wider the gate, the longer the stretch of ground that must agree: it might repeat beyond one image."""
    stretch_m = math.dist(claims[0].position, claims[-1].position)
    return len(claims) >= AGREEING and claims[0].match.t != claims[-1].match.t and gate_m < 1.5 * reach_m + stretch_m
