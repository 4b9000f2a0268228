"""Place recognition: tests whether two images taken long apart show the same ground, and whether the match is unique.

Attitude and height are known well enough to describe both images north up and at one resolution. That holds from any
heading, and is far more selective than ORB's own invariance.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core.camera import WIDEST_PLANE_RADIUS, Camera
from vio_nav.vision import geometry
from vio_nav.vision.features import Effort, Features, detect, east_in_image, match
from vio_nav.vision.geometry import Link

VIDEO = Effort(count=400, levels=1, halved=True, threshold=1.4, ratio=0.85, tolerance_px=2.5)
PHOTO = Effort(count=2500, levels=1, halved=False, threshold=1.0, ratio=0.88, tolerance_px=4.0)
FEWEST_MATCHES = 20
NEIGHBOURS = 4  # of each descriptor, among which a repeat of the ground would show
RIVAL_SHARE, CHANCE_VOTES = 0.3, 3  # the first is of the votes for the best fit
RELIEF_CELLS = 3  # in tolerances: a smaller miss is relief, not a repeat
SCALE_STEP = 1.05


@dataclass
class Sight:
    """An image and its attitude, with features cached by scale."""

    image: np.ndarray
    camera: Camera
    R_wc: np.ndarray
    clear: np.ndarray | None = None  # see View
    _features: dict[tuple[int, Effort], Features] = field(default_factory=dict)

    def features(self, reduction: float, effort: Effort) -> Features:
        """Detect features in the image shrunk by `reduction`, with descriptors oriented north up."""
        steps = round(math.log(reduction, SCALE_STEP))
        if (steps, effort) not in self._features:
            image, scale = self.image, SCALE_STEP**-steps
            size = max(round(image.shape[1] * scale), 1), max(round(image.shape[0] * scale), 1)
            small = cv2.resize(cv2.pyrDown(image) if scale < 0.55 else cv2.blur(image, (3, 3)), size)
            pixels, descriptors, _ = detect(small, effort, self.clear, east_in_image(self.R_wc))
            pixels = (pixels + 0.5) * np.divide(image.shape[::-1], size) - 0.5
            plane = self.camera.to_plane(pixels)
            usable = np.hypot(*plane.T) < WIDEST_PLANE_RADIUS
            self._features[steps, effort] = Features(pixels[usable], plane[usable], descriptors[usable])
        return self._features[steps, effort]


class Comparison(NamedTuple):
    link: Link | None
    repeats: bool = False  # the ground does, so that no match of it can be trusted


def compare(old: Sight, new: Sight, depths: tuple[float, float], effort: Effort) -> Comparison:
    """Match two sights of the ground. `depths` are the heights of the two cameras above that ground."""
    metres_px = depths[0] / old.camera.focal, depths[1] / new.camera.focal
    common = max(max(metres_px), min(metres_px) * (2 if effort.halved else 1))
    before, now = old.features(common / metres_px[0], effort), new.features(common / metres_px[1], effort)
    if min(len(before.plane), len(now.plane)) < FEWEST_MATCHES:
        return Comparison(None)
    on_ground = [geometry.level(f.plane, s.R_wc) * d for f, s, d in zip((before, now), (old, new), depths, strict=True)]
    j, i = match(now, before, effort.ratio)
    below_horizon = np.isfinite(on_ground[0][i, 0] + on_ground[1][j, 0])
    i, j, unit = i[below_horizon], j[below_horizon], depths[1]
    tolerance = effort.tolerance_px * common / unit
    link = geometry.verify(on_ground[0][i] / unit, on_ground[1][j] / unit, tolerance)
    if link is None or len(link.now) < FEWEST_MATCHES:
        return Comparison(None)
    kept = np.isin(on_ground[1][j] / unit @ [1, 1j], link.now @ [1, 1j])
    points = [each / unit for each in on_ground]
    if repeats(before._replace(plane=points[0]), now._replace(plane=points[1]), link.homography, tolerance):
        return Comparison(None, repeats=True)
    return Comparison(Link(before.plane[i[kept]], now.plane[j[kept]], link.homography))


def repeats(before: Features, now: Features, homography: np.ndarray, tolerance: float) -> bool:
    """Test for perceptual aliasing: whether the two images would also fit another way.

    Where ground repeats, many look-alikes miss the fit by one step.
    """
    distance, index = cv2.batchDistance(
        now.descriptors, before.descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=NEIGHBOURS
    )
    misses = now.plane[:, None] - geometry.warp(homography, before.plane).take(index.astype(int), axis=0)
    cells = np.round(np.nan_to_num(misses, nan=0.0) / tolerance).astype(int)
    size, is_seen = np.abs(cells).max(axis=2), np.isfinite(misses[..., 0])
    if not (fits := is_seen & (size <= 1)).any():
        return False
    are_alike = is_seen & (distance <= np.percentile(distance[fits], 80))
    keys = cells[are_alike & (size > RELIEF_CELLS)] @ [1, 1 << 20]
    votes = np.unique(keys[:, None] + [0, 1, 1 << 20, (1 << 20) + 1], return_counts=True)[1]
    return bool(votes.max(initial=0) > max(RIVAL_SHARE * np.count_nonzero(are_alike & fits), CHANCE_VOTES))
