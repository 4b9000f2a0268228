"""Measures how a video's image rocks: the change of the camera's turn from one frame to the next.

Each point is followed both ways from the middle one of three frames. Steady travel then cancels, whatever its depth.
"""

from array import array
from collections import deque
from collections.abc import Iterable

import cv2
import numpy as np

from vio_nav.core.samples import Frame
from vio_nav.recording.importing.source import reduced

SIZE_PX, GRID, WINDOW_PX, LEVELS = 480, 9, 17, 4
LONGEST_FRAME_S = 0.35
FEWEST_POINTS, LEAST_TEXTURE, LARGEST_MISFIT_PX = 15, 3e-4, 0.7
STILL_PX = 0.15


def image_changes(frames: Iterable[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Give rows of three stamps, and the change of the turn over each, in radians about the camera's axes."""
    last: deque[Frame] = deque(maxlen=3)
    rows = array("d")
    for frame in frames:
        last.append(reduced(*frame, size_px=SIZE_PX))
        stamps = [each.t for each in last]
        if len(last) == 3 and np.diff(stamps).max() < LONGEST_FRAME_S and (change := _change(*last)) is not None:
            rows.extend((*stamps, *change))
    table = np.array(rows).reshape(-1, 6)
    return table[:, :3], table[:, 3:]


def _change(before: Frame, middle: Frame, after: Frame) -> np.ndarray | None:
    camera, shares = middle.camera, np.linspace(0.15, 0.85, GRID)
    grid = np.stack(np.meshgrid(camera.width * shares, camera.height * shares), -1).reshape(-1, 2).astype(np.float32)
    (earlier, found_earlier), (later, found_later) = (_followed(middle, other, grid) for other in (before, after))
    good, moved = found_earlier & found_later, np.hypot(*(later - grid).T) + np.hypot(*(earlier - grid).T)
    if np.mean(good & (moved > 10 * STILL_PX)) > 0.3:
        good &= moved > STILL_PX  # the aircraft's own legs
    if good.sum() < FEWEST_POINTS:
        return None
    first, points, third = (camera.to_plane(each[good]) for each in (earlier, grid, later))
    change = third - points - (points - first) * (after.t - middle.t) / (middle.t - before.t)
    turn, misfit = _fitted_turn(points, change)
    return turn if misfit * camera.focal < LARGEST_MISFIT_PX else None


def _followed(start: Frame, end: Frame, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gain = cv2.mean(start.image)[0] / max(cv2.mean(end.image)[0], 1.0)  # of the automatic exposure
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        start.image,
        cv2.convertScaleAbs(end.image, alpha=gain),
        pixels,
        pixels.copy(),
        winSize=(WINDOW_PX, WINDOW_PX),
        maxLevel=LEVELS,
        minEigThreshold=LEAST_TEXTURE,
    )
    return found, (status.ravel() > 0) & end.camera.contains(found)


def _fitted_turn(points: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the camera's turn to the optical flow, and give the median residual too.

    Zoom and perspective are fitted apart from the turn, since the lens may be only a guess.
    """
    x, y = points.T
    zero, one = np.zeros_like(x), np.ones_like(x)
    A = np.array([[zero, -one, y, x, x * x, x * y], [one, zero, -x, y, x * y, y * y]]).transpose(2, 0, 1)
    misses = np.hypot(*(flow - np.median(flow, axis=0)).T)
    for _ in range(5):
        weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)[:, None]
        fit = np.linalg.lstsq((A * weights[..., None]).reshape(-1, 6), (flow * weights).ravel(), rcond=None)[0]
        misses = np.hypot(*(flow - A @ fit).T)
    return fit[:3], float(np.median(misses))
