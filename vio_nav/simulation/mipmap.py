"""A repeating texture that can be sampled at any distance without aliasing."""

import cv2
import numpy as np

LEVELS = 9


class Mipmap:
    """An image pyramid, stacked into one atlas so that a single remap reads a different level at each pixel."""

    def __init__(self, texture: np.ndarray) -> None:
        """Build the pyramid of a square `texture`, whose side is a power of two from 512 up."""
        self.side = len(texture)
        self._atlas = np.zeros((2 * self.side + 2 * LEVELS, self.side + 2), np.uint8)
        top = 0
        for _ in range(LEVELS):
            bordered = np.pad(texture, 1, mode="wrap")
            self._atlas[top : top + len(bordered), : len(bordered)] = bordered.round().clip(0, 255)
            top += len(bordered)
            smooth = cv2.GaussianBlur(np.pad(texture, 4, mode="wrap"), (0, 0), 1.0)[4:-4, 4:-4]
            texture = cv2.resize(smooth, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)

    def sample(self, u: np.ndarray, v: np.ndarray, footprint: np.ndarray) -> np.ndarray:
        """Filter trilinearly at (u, v), for pixels of the size `footprint`: all float32, in repeats."""
        detail = np.log2(footprint * self.side).clip(0, LEVELS - 1.001)
        level = np.floor(detail)
        side = self.side * np.exp(level * np.float32(-np.log(2)))
        x, y = (u - np.floor(u)) * side, (v - np.floor(v)) * side
        top = 2 * (self.side - side + level) + 0.5
        fine = cv2.remap(self._atlas, x + 0.5, y + top, cv2.INTER_LINEAR).astype(np.float32)
        coarse = cv2.remap(self._atlas, x / 2 + 0.5, y / 2 + top + side + 2, cv2.INTER_LINEAR)
        return np.asarray(fine + (detail - level) * (coarse - fine))
