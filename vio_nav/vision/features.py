"""Detects ORB features spread over the image, and matches their descriptors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core.camera import WIDEST_PLANE_RADIUS, Camera
from vio_nav.vision.geometry import lengths

GRID_CELLS = 8  # along the longer side
SHADING = 2.5  # grey levels: more than noise and rounding leave
STRONGEST_THRESHOLD, WEAKEST_THRESHOLD = 40, 4  # FAST, in grey levels


@dataclass(frozen=True, eq=False)
class Effort:
    """Parameters of feature detection and matching."""

    count: int
    levels: int
    halved: bool  # detect in the half-size image
    threshold: float  # of FAST, as a multiple of the local contrast
    ratio: float  # Lowe's test
    tolerance_px: float  # of a match from the fitted geometry
    steered: bool = False  # descriptors turn with the attitude: quicker and more selective than by their own patches


QUICK = Effort(count=160, levels=1, halved=True, threshold=1.7, ratio=0.85, tolerance_px=4.0)  # video
STEERED = replace(QUICK, count=125, threshold=1.9, steered=True)
# For photos, and after a loss
THOROUGH = Effort(count=3000, levels=4, halved=False, threshold=1.2, ratio=0.85, tolerance_px=5.0)


class Features(NamedTuple):
    pixels: np.ndarray  # (n, 2), best first
    plane: np.ndarray  # (n, 2)
    descriptors: np.ndarray  # (n, 32) uint8


class View:
    """One image, whose features are detected on first use."""

    def __init__(
        self, image: np.ndarray, camera: Camera, clear: np.ndarray | None = None, angle_deg: float = 0.0
    ) -> None:
        """Wrap an image.

        `clear` is a mask of any size, which is zero where no feature is wanted. `angle_deg` steers descriptors.
        """
        self.image, self.camera, self._clear, self.angle_deg = image, camera, clear, angle_deg
        self._spare = np.zeros((0, 2))
        self.half = cv2.pyrDown(image)
        self._features: dict[Effort, Features] = {}

    def features(self, effort: Effort) -> Features:
        if effort not in self._features:
            image = self.half if effort.halved else self.image
            pixels, descriptors, spare = detect(image, effort, self._clear, self.angle_deg if effort.steered else None)
            if effort.steered:
                self._spare = 2 * spare
            pixels *= 2 if effort.halved else 1
            plane = self.camera.to_plane(pixels)
            found, usable = Features(pixels, plane, descriptors), lengths(plane) < WIDEST_PLANE_RADIUS
            self._features[effort] = found if all(usable.tolist()) else Features(*(each[usable] for each in found))
        return self._features[effort]

    @property
    def has_shading(self) -> bool:
        """Whether the image has coarse texture, as defocused ground does.

        Haze has at most a lens's smooth vignetting.
        """
        sketch = cv2.resize(self.half, (16, 12), interpolation=cv2.INTER_AREA).astype(np.float32)
        return float(np.abs(cv2.Laplacian(sketch, cv2.CV_32F)[1:-1, 1:-1]).mean()) > SHADING

    def corners(self, effort: Effort) -> np.ndarray:
        """Return the features in the image plane, followed by the next best corners, which got no descriptor."""
        plane = self.features(effort).plane
        if not effort.steered:
            return plane
        spare = self.camera.to_plane(self._spare)
        return np.concatenate([plane, spare[lengths(spare) < WIDEST_PLANE_RADIUS]])


def east_in_image(R_wc: np.ndarray) -> float:
    """Return the direction of east at the image's centre, in degrees, counted as a keypoint's angle is."""
    (x, y, z), _, (up_x, up_y, up_z) = R_wc.tolist()
    lean = z / min(up_z, -0.1)
    return math.degrees(math.atan2(y - up_y * lean, x - up_x * lean)) % 360


def detect(
    image: np.ndarray, effort: Effort, clear: np.ndarray | None, angle_deg: float | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Detect features, and return their pixels, their descriptors and the pixels of spare corners.

    `angle_deg` steers every descriptor alike.
    """
    mask = None if clear is None else cv2.resize(clear, image.shape[::-1], interpolation=cv2.INTER_NEAREST)
    orb = cv2.ORB.create(8 * effort.count, 1.25, effort.levels, edgeThreshold=8, scoreType=cv2.ORB_FAST_SCORE)

    def corners(threshold: int) -> Sequence[cv2.KeyPoint]:
        orb.setFastThreshold(threshold)
        return (orb if angle_deg is None else cv2.FastFeatureDetector.create(threshold)).detect(image, mask)

    keypoints = corners(_threshold(image, effort.threshold, mask)) if min(image.shape) > 32 else ()
    if effort.halved and 0 < len(keypoints) < effort.count and orb.getFastThreshold() > WEAKEST_THRESHOLD:
        keypoints = corners(_threshold(image, 0.6 * effort.threshold, mask))
    spare = np.zeros((0, 2))
    if keypoints:
        response = np.fromiter(map(attrgetter("response"), keypoints), float, len(keypoints))
        pixels = np.asarray(cv2.KeyPoint.convert(keypoints))
        order = spread(pixels, response, max(image.shape) / GRID_CELLS)
        keypoints = [keypoints[i] for i in order[: effort.count].tolist()]
        spare = pixels[order[effort.count : 3 * effort.count]]
        if angle_deg is not None:
            for keypoint in keypoints:
                keypoint.angle = angle_deg
        keypoints, descriptors = orb.compute(image, keypoints)
    if not keypoints:
        return np.zeros((0, 2)), np.zeros((0, 32), np.uint8), spare
    return np.asarray(cv2.KeyPoint.convert(keypoints), dtype=float), descriptors, spare


def _threshold(image: np.ndarray, gain: float, mask: np.ndarray | None) -> int:
    """Choose a FAST threshold from the local contrast, so that exposure does not set the feature count."""
    rows = image[::8]
    if rows.shape[1] <= 3:
        return WEAKEST_THRESHOLD
    if mask is None:
        contrast = cv2.norm(rows[:, 3:], rows[:, :-3], cv2.NORM_L1) / rows.size
    else:
        contrast = cv2.mean(cv2.absdiff(rows[:, 3:], rows[:, :-3]), mask[::8, 3:])[0]
    return max(WEAKEST_THRESHOLD, min(int(gain * contrast), STRONGEST_THRESHOLD))


def spread(pixels: np.ndarray, merit: np.ndarray, cell_px: float) -> np.ndarray:
    """Order points for even coverage: the indices of each grid cell's best, then of each second best, and so on."""
    best_first = (-merit).argsort(kind="stable")
    column, row = (pixels / cell_px).astype(np.int16).T  # 16 bits are sorted by radix
    cell = (row * 128 + column)[best_first]
    order = cell.argsort(kind="stable")
    grouped, rank = cell[order], np.empty(len(order), np.int16)
    rank[order] = np.arange(len(order)) - grouped.searchsorted(grouped)
    return best_first[rank.argsort(kind="stable")]


def match(before: Features, now: Features, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """Match descriptors one to one with Lowe's ratio test, and return the index pairs."""
    if min(len(before.pixels), len(now.pixels)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    distance, index = cv2.batchDistance(before.descriptors, now.descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2)
    best, second = distance.T
    chosen = (best < ratio * second).nonzero()[0]
    chosen = chosen[best[chosen].argsort(kind="stable")]
    partners, winners = index[chosen, 0], np.empty(len(now.pixels), int)
    winners[partners[::-1]] = chosen[::-1]  # the nearest is written last
    is_won = winners[partners] == chosen
    return chosen[is_won], partners[is_won]


def nearest(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each of `points` (n, 2) its nearest neighbour in `among` (m, 2), and return distances and indices."""
    if not len(points) or not len(among):
        return np.full(len(points), np.inf), np.zeros(len(points), int)
    excess = points.dot(-2 * among.T)
    excess += lengths(among) ** 2
    index = excess.argmin(axis=1)
    return lengths(points - among.take(index, 0)), index
