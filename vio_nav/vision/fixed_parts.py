"""Masks what is fixed to the camera, such as legs, propellers and burnt-in text, which stay put as the ground moves."""

import math
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.image_size import MOST_PIXELS, encoded_size
from vio_nav.vision.features import View
from vio_nav.vision.geometry import warp

CELL_PX = 8
LARGEST_MASK_BYTES = 128 << 20
MOVED_PX = 4.0  # ground that has moved less may still resemble itself
MEMORY = 4.0  # pairs of images
FIXED_ABOVE, MOST_FIXED = 0.5, 0.6  # of a cell's correlation, and of all cells
FLAT_VARIANCE = 4.0  # grey levels squared: fainter detail is the sensor's own pattern
MARGIN = np.ones((3, 3), np.uint8)  # cells: a patch must not reach the part


@lru_cache(maxsize=1)
def read_mask(file: str) -> np.ndarray:
    """Read a mask image, and return it with 255 where the view is to be ignored."""
    try:
        with Path(file).open("rb") as opened:
            data = np.frombuffer(opened.read(LARGEST_MASK_BYTES), np.uint8)
        is_too_large = len(data) == LARGEST_MASK_BYTES or math.prod(encoded_size(data.data) or ()) > MOST_PIXELS
        image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE) if len(data) and not is_too_large else None
    except (OSError, ValueError, MemoryError, cv2.error) as error:
        raise InputError(f"The mask {file} cannot be read: {error}. Correct camera.mask_file.") from None
    if is_too_large or (image is not None and image.size > MOST_PIXELS):
        raise InputError(
            f"The mask {file} is beyond the limit of {MOST_PIXELS // 10**6} megapixels or {LARGEST_MASK_BYTES >> 20} "
            "MiB. Scale it down: camera.mask_file may have any size."
        )
    if image is None:
        raise InputError(f"The mask {file} is not an image. Set camera.mask_file to a PNG or JPEG.")
    if not image.any():
        raise InputError(f"The mask {file} is all black, which hides everything. Paint the ground's part white.")
    return cv2.threshold(image, int(image.max()) // 2, 255, cv2.THRESH_BINARY_INV, dst=image)[1]


class FixedParts:
    """Learns which cells of the image are fixed to the camera, and joins them with the user's mask."""

    def __init__(self, mask_file: str = "") -> None:
        self.clear: np.ndarray | None = None  # 255 for each cell that shows the ground; None if all do
        self._given = read_mask(mask_file) if mask_file else None
        self._camera: Camera | None = None
        self._likeness = self._looks = np.zeros(
            (0, 0)
        )  # of each cell with itself while the ground moved, and how often
        self._cells = np.zeros((0, 2))  # their centres in the image plane
        self._painted = np.zeros((0, 0), bool)
        self._detail: tuple[View, np.ndarray, np.ndarray] | None = None

    def begin(self, camera: Camera) -> None:
        if camera == self._camera:
            return
        self._camera, rows, columns = camera, -(-camera.height // CELL_PX), -(-camera.width // CELL_PX)
        self._likeness, self._looks = np.zeros((2, rows, columns))
        centres = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))).reshape(-1, 2) * CELL_PX + CELL_PX / 2
        self._cells, self._painted = camera.to_plane(centres), np.zeros((rows, columns), bool)
        if self._given is not None:
            self._painted = cv2.resize(self._given, (columns, rows), interpolation=cv2.INTER_AREA) > 0
        self._block(self._painted)

    def are_clear(self, pixels: np.ndarray) -> np.ndarray:
        if self.clear is None:
            return np.ones(len(pixels), bool)
        rows, columns = self.clear.shape
        column, row = (pixels / CELL_PX).clip(0, (columns - 1, rows - 1)).astype(int).T
        return self.clear[row, column] > 0

    def learn(self, before: View, now: View, homography: np.ndarray) -> None:
        """Update the mask from two views.

        `homography` is the least that the ground has moved from one view to the other.
        """
        shift = warp(homography, self._cells) - self._cells
        moved = (np.hypot(*shift.T) * now.camera.focal > MOVED_PX).reshape(self._likeness.shape)
        if not moved.any():
            return
        (a, a_power), (b, b_power) = self._detail_of(before), self._detail_of(now)
        likeness = self._pooled(a * b) / (np.sqrt(a_power * b_power) + FLAT_VARIANCE)
        self._looks += moved
        self._likeness += moved * (likeness - self._likeness) / np.minimum(self._looks + 0.5, MEMORY)
        fixed = self._likeness > FIXED_ABOVE
        if fixed.mean() > MOST_FIXED:  # then it is the ground that stood still, and the attitude that was wrong
            self._likeness[:] = self._looks[:] = 0
            fixed[:] = False
        self._block(fixed | self._painted)

    def _block(self, cells: np.ndarray) -> None:
        self.clear = cv2.erode(np.where(cells, 0, 255).astype(np.uint8), MARGIN) if cells.any() else None

    def _detail_of(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        if self._detail is None or self._detail[0] is not view:
            detail = cv2.subtract(view.half, cv2.blur(view.half, (5, 5)), dtype=cv2.CV_32F)
            self._detail = view, detail, self._pooled(detail * detail)
        return self._detail[1:]

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        cells = cv2.resize(values, self._likeness.shape[::-1], interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(cells, (3, 3), 0)
