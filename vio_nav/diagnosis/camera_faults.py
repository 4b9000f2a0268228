"""Detects a wrong lens calibration and a vibrating rolling shutter, from the residuals of the tracks."""

import math

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import Notices
from vio_nav.vision.geometry import Link, warp

LARGEST_FOCAL_ERROR, LARGEST_RADIAL_ERROR = 0.12, 0.035  # three to four times what the estimator expects
RIPPLE_PX, RIPPLE_SHARE, RIPPLE_LINKS = 0.6, 0.3, 3.0
FEWEST_MATCHES, MOST_MATCHES = 20, 150  # that are compared pair by pair
PERSISTENT = 0.2  # the correlation of the tracks' misses from one link to the next
LARGEST_PX = 3.0  # so that no false match decides
NEAR_ROWS_PX, FAR_COLUMNS = 10, 0.2  # the latter in image widths


class CameraFaults:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._rippled = 0.0
        self._last: Link | None = None

    def add_lens(self, lens: np.ndarray, camera: Camera) -> None:
        if self._notices.count("moving_scene") or self._notices.count("zoom"):  # which bend a sound lens's estimate
            self._notices.withdraw({"lens"})
            return
        zoom, radial, *_ = lens.tolist()
        if abs(zoom) > LARGEST_FOCAL_ERROR or (abs(radial) > LARGEST_RADIAL_ERROR and any(camera.distortion)):
            self._notices.add(
                "lens",
                "The lens does not fit its calibration: the focal length or the distortion is far off.",
                "Calibrate at this resolution. A fisheye's model is equidistant, and rectified images have no "
                "distortion.",
            )

    def add_matches(self, matches: Link, camera: Camera) -> None:
        last, self._last = self._last, matches
        if len(matches.now) < FEWEST_MATCHES:
            return
        is_rippled = _moves_by_rows(matches, camera)
        if is_rippled and last and _persists(last, matches, camera):
            return
        self._rippled = 0.85 * self._rippled + is_rippled
        if self._rippled > RIPPLE_LINKS:
            self._notices.add(
                "ripple",
                "The images ripple by whole rows: vibration is shaking a rolling shutter (jello).",
                "Balance the propellers, mount the camera softly, or use a global shutter.",
            )


def _misses_px(matches: Link, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """Return the matches' residuals across the travel, which relief does not cause, and that direction."""
    right, down = (matches.now - matches.before).sum(axis=0).tolist()
    across = np.array([-down, right]) / max(math.hypot(right, down), 1e-9)
    return (matches.now - warp(matches.homography, matches.before)).dot(across * camera.focal), across


def _moves_by_rows(matches: Link, camera: Camera) -> bool:
    """Tell whether whole rows move alike, as in a shaken rolling shutter. Relief moves only neighbours alike."""
    some = slice(None, None, len(matches.now) // MOST_MATCHES + 1)
    misses = _misses_px(matches, camera)[0][some]
    if misses.dot(misses) < len(misses) * RIPPLE_PX**2 / 2:  # nearly always
        return False
    misses = np.clip(misses - np.median(misses), -LARGEST_PX, LARGEST_PX)
    misses -= misses.mean()
    x, y = camera.to_pixels(matches.now[some]).T
    pairs = (np.abs(y[:, None] - y) < NEAR_ROWS_PX) & (np.abs(x[:, None] - x) > FAR_COLUMNS * camera.width)
    least = max(RIPPLE_PX**2, RIPPLE_SHARE * float(misses.var()))
    return bool(pairs.sum() >= 30 and misses.dot(pairs).dot(misses) > least * pairs.sum())


def _persists(last: Link, matches: Link, camera: Camera) -> bool:
    """Tell whether tracks miss the same way twice, as over a current along the rows. Shaking takes them back."""
    _, i, j = np.intersect1d(last.now.dot([1, 1j]), matches.before.dot([1, 1j]), return_indices=True)
    if len(i) < FEWEST_MATCHES / 2:
        return False
    (a, across_a), (b, across_b) = _misses_px(last, camera), _misses_px(matches, camera)
    a, b = (each - each.mean() for each in np.clip([a[i], b[j]], -LARGEST_PX, LARGEST_PX))
    return bool(a.dot(b) * across_a.dot(across_b) > PERSISTENT * np.linalg.norm(a) * np.linalg.norm(b))
