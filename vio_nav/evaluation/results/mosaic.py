"""The ground as the camera saw it: small copies of some frames, each laid flat at its estimated place."""

import base64
import math
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core.samples import Estimate, Frame, State
from vio_nav.vision.geometry import level

MOST_TILES, TILE_PX, CANVAS_PX = 300, 200, 1000
MOST_MARKS, FRAME_MARKS, MARK_INTERVAL_S = 1500, 12, 1.0
FIRST_SPACING, WIDEST = 0.25, 2.5  # in heights above the ground


class Backdrop(NamedTuple):
    uri: str
    placement: dict[str, float]  # its top left corner and its size, as Plotly names them


class Mosaic:
    def __init__(self, R_bc: np.ndarray) -> None:
        self._R_bc, self._spacing = R_bc, FIRST_SPACING
        self._tiles: list[tuple[np.ndarray, np.ndarray]] = []  # an image, and east and north of its corners
        self._last = np.full(3, np.inf)
        self.left_out = np.zeros((0, 2))  # east and north of some of the points that moved over the ground
        self._depth: float | None = None  # the last that was known
        self._marked_t, self._mark_interval_s = -math.inf, MARK_INTERVAL_S

    def add(self, estimate: Estimate, frame: Frame | None, left_out: np.ndarray) -> None:
        """Keep a tile of the frame, and some of the points `left_out`, which are in its image plane."""
        self._depth = depth = estimate.depth or self._depth
        if not (depth and frame) or frame.image is None:
            return
        if len(left_out) and abs(estimate.t - self._marked_t) >= self._mark_interval_s:
            self._mark(estimate, depth, left_out)
        is_shown = len(left_out) or (estimate.depth and estimate.state is State.TRACKING)
        if not is_shown or math.dist(estimate.position, self._last) < self._spacing * depth:
            return
        height, width = frame.image.shape
        bearings = level(frame.camera.to_plane(_corners(width, height)), estimate.R_wb @ self._R_bc)
        if not np.abs(bearings).max() < WIDEST:
            return
        scale = 1 / math.ceil(max(width, height) / TILE_PX)  # averaging whole pixels is far quicker
        tile = cv2.resize(frame.image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        self._tiles.append((tile, estimate.position[:2] + depth * bearings))
        self._last = estimate.position
        if len(self._tiles) > MOST_TILES:
            self._tiles, self._spacing = self._tiles[::2], 2 * self._spacing

    def _mark(self, estimate: Estimate, depth: float, points: np.ndarray) -> None:
        bearings = level(points[:: len(points) // FRAME_MARKS + 1], estimate.R_wb @ self._R_bc)
        ground = estimate.position[:2] + depth * bearings[np.abs(bearings).max(axis=1) < WIDEST]
        self.left_out, self._marked_t = np.concatenate([self.left_out, ground]), estimate.t
        if len(self.left_out) > MOST_MARKS:
            self.left_out, self._mark_interval_s = self.left_out[::2], 2 * self._mark_interval_s

    def backdrop(self) -> Backdrop | None:
        if not self._tiles:
            return None
        corners = np.concatenate([ground for _, ground in self._tiles])
        low, high = corners.min(axis=0), corners.max(axis=0)
        scale = CANVAS_PX / (high - low).max()
        width, height = np.maximum((high - low) * scale, 1).astype(int).tolist()
        canvas, best = np.full((height, width), 255, np.uint8), np.zeros((height, width), np.uint8)
        for tile, ground in self._tiles:
            target = (ground - [low[0], high[1]]) * [scale, -scale]
            left, top = target.min(axis=0).astype(int).tolist()
            region = np.s_[top : int(target[:, 1].max()) + 1, left : int(target[:, 0].max()) + 1]
            if best[region].size:
                _lay(tile, (target - [left, top]).astype(np.float32), canvas[region], best[region])
        data = base64.b64encode(cv2.imencode(".jpg", canvas, [cv2.IMWRITE_JPEG_QUALITY, 75])[1].tobytes()).decode()
        placement = dict(zip(("x", "y", "sizex", "sizey"), map(float, (low[0], high[1], *(high - low))), strict=True))
        return Backdrop(f"data:image/jpeg;base64,{data}", placement)


def _lay(tile: np.ndarray, corners: np.ndarray, canvas: np.ndarray, best: np.ndarray) -> None:
    """Warp a tile onto the canvas. Each pixel shows the tile whose middle is nearest: relief shifts that least."""
    warp = cv2.getPerspectiveTransform(_corners(*tile.shape[::-1]), corners)
    grey = cv2.warpPerspective(tile, warp, best.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    merit = cv2.warpPerspective(_nearness(*tile.shape), warp, best.shape[::-1], flags=cv2.INTER_NEAREST)
    wins = merit > best
    np.copyto(canvas, grey, where=wins)
    np.maximum(best, merit, out=best)


@lru_cache(maxsize=1)
def _nearness(height: int, width: int) -> np.ndarray:
    return (255 - 150 * np.hypot(np.linspace(-1, 1, height)[:, None], np.linspace(-1, 1, width))).astype(np.uint8)


def _corners(width: int, height: int) -> np.ndarray:
    return np.array([[0, 0], [width - 1, 0], [width - 1, height - 1], [0, height - 1]], np.float32)
