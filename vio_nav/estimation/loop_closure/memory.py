"""Keyframes that have left the window, within a fixed budget of memory."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.vision.geometry import level
from vio_nav.vision.recognition import Sight

MOST_BYTES, BYTES_BESIDE_IMAGE = 64 * 2**20, 8000
JPEG_QUALITY = 80
SPACING = 0.3  # of the shorter side of the footprint, between keyframes that are kept
SAME_HEIGHT, WIDEST_HEIGHT_RATIO = 1.4, 2.3
BETTER = 0.5  # the share of a neighbour's variance below which a keyframe is kept beside it
REACH = 0.75  # of the distance at which two footprints just touch


class Seen(NamedTuple):
    """What is known of a keyframe as it is taken."""

    image: np.ndarray  # kept as a JPEG once it is in the memory
    camera: Camera
    clear: np.ndarray | None
    is_photo: bool


class OldKeyframe(NamedTuple):
    seen: Seen
    marginalised: Marginalised

    def sight(self) -> Sight:
        image = cv2.imdecode(self.seen.image, cv2.IMREAD_GRAYSCALE)
        assert image is not None
        return Sight(image, self.seen.camera, self.marginalised.pose.R_wc, self.seen.clear)

    @property
    def variance(self) -> float:
        """The variance of its position along a horizontal axis."""
        return float(np.trace(self.marginalised.covariance[:2, :2])) / 2


def footprint(position: np.ndarray, R_wc: np.ndarray, depth: float) -> np.ndarray:
    """East and north of the ground in the middle of the image; NaN if that is near the horizon."""
    return position[:2] + depth * level(np.zeros((1, 2)), R_wc)[0]


def half_side(camera: Camera) -> float:
    """Half the mean side of the footprint, in heights."""
    return (camera.width / camera.fx + camera.height / camera.fy) / 4


class Memory:
    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self.keyframes: list[OldKeyframe] = []
        self.bytes, self._most_bytes = 0, most_bytes
        self._table = np.zeros((0, 6))  # of each: east, north, depth, the ground's level, variance, distance flown

    def add(self, seen: Seen, marginalised: Marginalised) -> None:
        """Unless a keyframe that is about as good shows the same ground."""
        position, R_wc, depth = marginalised.pose.position, marginalised.pose.R_wc, marginalised.depth
        centre = footprint(position, R_wc, depth)
        variance = OldKeyframe(seen, marginalised).variance
        east, north, depths, _, variances, _ = self._table.T
        is_near = np.hypot(east - centre[0], north - centre[1]) < SPACING * seen.camera.span * depth
        is_near &= np.abs(np.log(depths / depth)) < math.log(SAME_HEIGHT)
        if not np.isfinite(centre).all() or (is_near & (BETTER * variances <= variance)).any():
            return
        packed = cv2.imencode(".jpg", seen.image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].copy()
        self.keyframes.append(OldKeyframe(seen._replace(image=packed), marginalised))
        self._table = np.vstack([self._table, [*centre, depth, position[2] - depth, variance, marginalised.flown_m]])
        self.bytes += _bytes(self.keyframes[-1])
        while self.bytes > self._most_bytes and len(self.keyframes) > 2:
            self._thin()

    def around(
        self, position: np.ndarray, R_wc: np.ndarray, camera: Camera, within_m: float, flown_m: float
    ) -> list[OldKeyframe]:
        """List the keyframes that this camera may see from within `within_m` of its place, best first.

        It must have left them once.
        """
        east, north, depths, ground, variances, flown = self._table.T
        depth, lean = np.maximum(position[2] - ground, 1e-3), footprint(np.zeros(3), R_wc, 1.0)
        apart = np.hypot(position[0] + depth * lean[0] - east, position[1] + depth * lean[1] - north)
        touch, ratio = half_side(camera) * (depth + depths), np.abs(np.log(depth / depths))
        may_show = (apart < REACH * touch + within_m) & (ratio < math.log(WIDEST_HEIGHT_RATIO))
        found = np.flatnonzero(may_show & (flown_m - flown > 2 * touch))
        cost = (apart / touch + ratio / 2)[found] + 0.15 * np.log(variances[found] + 1e-4 * depths[found] ** 2)
        return [self.keyframes[i] for i in found[np.argsort(cost, kind="stable")].tolist()]

    def forget_since(self, t: float) -> None:
        """Drop the keyframes from this time on, whose places a replay has changed."""
        count = sum(each.marginalised.t < t for each in self.keyframes)
        self.bytes -= sum(map(_bytes, self.keyframes[count:]))
        self.keyframes, self._table = self.keyframes[:count], self._table[:count]

    def _thin(self) -> None:
        """Drop the one that leaves the smallest gap along the track, in heights."""
        flown, depths = self._table[:, 5], self._table[1:-1, 2]
        i = 1 + int(((flown[2:] - flown[:-2]) / depths).argmin())
        self.bytes -= _bytes(self.keyframes.pop(i))
        self._table = np.delete(self._table, i, 0)


def _bytes(keyframe: OldKeyframe) -> int:
    arrays = keyframe.seen.image, keyframe.seen.clear, keyframe.marginalised.landmarks
    return BYTES_BESIDE_IMAGE + sum(each.nbytes for each in arrays if each is not None)
