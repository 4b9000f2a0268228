"""Faults of the camera that show in how the tracks miss their fit."""

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import Notices
from vio_nav.vision.geometry import Link, warp

LARGEST_FOCAL_ERROR, LARGEST_RADIAL_ERROR = 0.12, 0.045  # about four times what the estimator expects
RIPPLE_PX, RIPPLE_SHARE, RIPPLE_LINKS = 0.6, 0.3, 3.0
MOST_MATCHES = 150  # are compared pair by pair
PERSISTENT = 0.2  # the correlation of the tracks' misses from one link to the next
LARGEST_PX = 3.0  # so that no false match decides
NEAR_ROWS_PX, FAR_COLUMNS = 10, 0.2  # the latter in image widths


class CameraFaults:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._rippled = 0.0
        self._misses: dict[tuple[float, ...], complex] = {}  # of the last link, by where each track ended

    def add_lens(self, lens: np.ndarray, camera: Camera) -> None:
        if self._notices.count("moving_scene") or self._notices.count("zoom"):  # which bend a sound lens's estimate
            self._notices.withdraw({"lens"})
            return
        zoom, radial, _ = lens.tolist()
        if abs(zoom) > LARGEST_FOCAL_ERROR or (abs(radial) > LARGEST_RADIAL_ERROR and any(camera.distortion)):
            self._notices.add(
                "lens",
                "The lens does not fit its calibration: the focal length or the distortion is far off.",
                "Calibrate at this resolution. A fisheye's model is equidistant, and rectified images have no "
                "distortion.",
            )

    def add_matches(self, matches: Link, camera: Camera) -> None:
        """Relief moves neighbours alike, but a shaken rolling shutter moves whole rows, from end to end."""
        if self._persists(matches, camera):
            return
        some = slice(None, None, len(matches.now) // MOST_MATCHES + 1)
        before, now = matches.before[some], matches.now[some]
        pixels, miss = camera.to_pixels(now), (now - warp(matches.homography, before)) * camera.focal
        if len(now) < 20:
            return
        travel = (now - before).mean(axis=0)
        across = miss.dot([-travel[1], travel[0]]) / max(float(np.hypot(*travel)), 1e-9)  # which relief does not cause
        across = np.clip(across - np.median(across), -LARGEST_PX, LARGEST_PX)
        across -= across.mean()
        apart = np.abs(pixels[:, None] - pixels)
        pairs = (apart[..., 1] < NEAR_ROWS_PX) & (apart[..., 0] > FAR_COLUMNS * camera.width)
        if pairs.sum() < 30:
            return
        shared = across.dot(pairs).dot(across) / pairs.sum()
        is_rippled = shared > max(RIPPLE_PX**2, RIPPLE_SHARE * across.var())
        self._rippled = 0.85 * self._rippled + is_rippled
        if self._rippled > RIPPLE_LINKS:
            self._notices.add(
                "ripple",
                "The images ripple by whole rows: vibration is shaking a rolling shutter (jello).",
                "Balance the propellers, mount the camera softly, or use a global shutter.",
            )

    def _persists(self, matches: Link, camera: Camera) -> bool:
        """A current along the rows moves them too. But it moves a track the same way twice; shaking takes it back."""
        if len(matches.now) < 20:
            return False
        travel = complex((matches.now - matches.before).mean(axis=0).dot([1, 1j]))
        miss = (matches.now - warp(matches.homography, matches.before)).dot([1, 1j]) * camera.focal
        across = 1j * travel / max(abs(travel), 1e-9)
        miss = across * np.clip((miss * across.conjugate()).real, -LARGEST_PX, LARGEST_PX)
        last, self._misses = self._misses, dict(zip(map(tuple, matches.now.tolist()), miss.tolist(), strict=True))
        earlier = np.array([last.get(tuple(point), np.nan) for point in matches.before.tolist()])
        known = np.isfinite(earlier)
        if known.sum() < 10:
            return False
        a, b = (each[known] - each[known].mean() for each in (earlier, miss))
        return bool(np.vdot(a, b).real > PERSISTENT * np.linalg.norm(a) * np.linalg.norm(b))
