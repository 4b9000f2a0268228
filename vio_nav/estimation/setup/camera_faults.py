"""Faults of the camera that show in how the tracks miss their fit."""

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import Notices
from vio_nav.vision.geometry import Link, warp

LARGEST_FOCAL_ERROR, LARGEST_RADIAL_ERROR = 0.12, 0.045  # about four times what the estimator expects
RIPPLE_PX, RIPPLE_SHARE, RIPPLE_LINKS = 0.6, 0.3, 4.0
MOST_MATCHES = 150  # are compared pair by pair
LARGEST_PX = 3.0  # so that no false match decides
NEAR_ROWS_PX, FAR_COLUMNS = 10, 0.2  # the latter in image widths


class CameraFaults:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._rippled = 0.0

    def add_lens(self, lens: np.ndarray, camera: Camera) -> None:
        if self._notices.count("moving_scene"):  # which bends the estimate of a sound lens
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
