"""The camera model: pixels to and from undistorted image-plane coordinates (x/z, y/z)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from vio_nav.core.errors import InputError

COEFFICIENT_COUNTS = {"plumb_bob": 5, "rational_polynomial": 14, "equidistant": 4}
UNDISTORT_UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 1e-3)  # OpenCV's 5 steps miss by pixels
WIDEST_PLANE_RADIUS = 3.0  # 72 degrees off the axis; beyond it a fisheye's rays do not fit a plane
_undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # in OpenCV 4, only the former takes criteria


@dataclass(frozen=True)
class Camera:
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = "plumb_bob"
    distortion: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not (
            min(self.fx, self.fy) > max(self.width / 20, 0) and math.isfinite(self.fx + self.fy + self.cx + self.cy)
        ):
            raise InputError(
                "The camera is uncalibrated: it has no focal length in pixels. Calibrate it, and publish the result as "
                "CameraInfo or set camera.calibration_file."
            )
        if self.model == "plumb_bob" and any(self.distortion[5:]) and len(self.distortion) in (8, 12, 14):
            object.__setattr__(self, "model", "rational_polynomial")  # OpenCV's longer forms, under the usual name
        count = COEFFICIENT_COUNTS.get(self.model)
        if count is None:
            raise InputError(
                f"The distortion model {self.model!r} is not supported. "
                f"Calibrate with one of: {', '.join(COEFFICIENT_COUNTS)}."
            )
        if any(self.distortion[count:]) or not math.isfinite(sum(self.distortion)):
            raise InputError(
                f"The distortion model {self.model} takes {count} finite coefficients, but the calibration has "
                f"{list(self.distortion)}. Correct the model's name or calibrate again."
            )
        count = 8 if count == 14 and not any(self.distortion[8:]) else count
        object.__setattr__(self, "distortion", (*self.distortion, *[0.0] * count)[:count])

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return np.array(self.distortion)

    @cached_property
    def focal(self) -> float:
        return (self.fx + self.fy) / 2

    @property
    def span(self) -> float:
        """The shorter side of the image, in focal lengths."""
        return min(self.width / self.fx, self.height / self.fy)

    def resized(self, width: int, height: int) -> "Camera":
        sx, sy = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * sx - 0.5, (self.cy + 0.5) * sy - 0.5
        return replace(self, width=width, height=height, fx=self.fx * sx, fy=self.fy * sy, cx=cx, cy=cy)

    def contains(self, pixels: np.ndarray, margin: float = 0.0) -> np.ndarray:
        x, y = pixels.T
        return (x >= margin) & (y >= margin) & (x <= self.width - 1 - margin) & (y <= self.height - 1 - margin)

    def row_shares(self, plane: np.ndarray) -> np.ndarray:
        """Return where image-plane points (..., 2) lie in a rolling shutter's readout, from -0.5 to 0.5."""
        return self.to_pixels(plane)[..., 1] / self.height - 0.5

    def to_plane(self, pixels: np.ndarray) -> np.ndarray:
        """Undistort pixels (n, 2) to image-plane coordinates (n, 2)."""
        if not len(pixels):
            return np.zeros((0, 2))
        points = np.ascontiguousarray(pixels, dtype=float).reshape(-1, 1, 2)
        if self.model == "equidistant":
            plane = cv2.fisheye.undistortPoints(points, self.matrix, self._coefficients)
        else:
            plane = _undistort(points, self.matrix, self._coefficients, R=None, P=None, criteria=UNDISTORT_UNTIL)
        return plane.reshape(-1, 2)

    def to_pixels(self, plane: np.ndarray) -> np.ndarray:
        """Project image-plane coordinates (..., 2) to pixels. cv2.projectPoints would also compute unused Jacobians."""
        if len(self.distortion) > 8 and plane.size:  # a thin prism or a tilted sensor
            points, still = np.insert(plane.reshape(-1, 2), 2, 1.0, axis=1), np.zeros(3)
            return cv2.projectPoints(points, still, still, self.matrix, self._coefficients)[0].reshape(plane.shape)
        x, y = plane[..., 0], plane[..., 1]
        r2 = x * x + y * y
        if self.model == "equidistant":
            k1, k2, k3, k4 = self.distortion
            r = np.sqrt(r2) + 1e-12
            angle = np.arctan(r)
            a2 = angle * angle
            gain = angle / r * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))
            p1 = p2 = 0.0
        else:
            k1, k2, p1, p2, k3, *below = self.distortion[:8]
            gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
            if below:
                gain /= 1 + r2 * (below[0] + r2 * (below[1] + r2 * below[2]))
        if p1 or p2:
            gain = gain + 2 * (p1 * y + p2 * x)
        pixels = np.empty(plane.shape)
        pixels[..., 0] = self.fx * (x * gain + p2 * r2) + self.cx
        pixels[..., 1] = self.fy * (y * gain + p1 * r2) + self.cy
        return pixels
