"""Detects a camera driver that repeats old images under new stamps, which would look like a hover or a step back."""

import math

import cv2
import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.synchronisation.alignment import Motion, TimedFrame

REMEMBERED = 256
STILL_MPS, STILL_TURN = 0.3, 0.005  # a simulated camera that really stands still repeats its image too
SKETCHES, SKETCH_SIZE = 40, (24, 16)  # of single pixels, which a shift by one changes
PARTNERS = np.roll(np.arange(math.prod(SKETCH_SIZE)), 5 * SKETCH_SIZE[0] + 7)  # with which each pixel is compared
ALIKE = 0.25  # of the difference from the last image
UNLIKE = 0.15  # the share of the pairs that are reversed; it is a half between unrelated images
NAMED_AFTER = 3  # in a row: a hover may come back to one view by chance


class FrozenCamera:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._seen: dict[int, np.ndarray] = {}  # the attitude at which each was first seen, by its hash
        self._last = self._count = self._returns = 0
        self._sketches = np.zeros((SKETCHES, math.prod(SKETCH_SIZE)), np.int16)

    def blinded(self, motion: Motion, shot: TimedFrame) -> TimedFrame:
        """Return the shot, with a blank image if that is not new."""
        if (image := shot.frame.image) is None or image.size < math.prod(SKETCH_SIZE):
            return shot
        last, self._last = self._last, hash(image[::16].tobytes())
        R_wb = self._seen.get(self._last)
        self._returns = self._returns + 1 if self._has_returned(image) else 0
        if R_wb is None:
            self._seen[self._last] = shot.R_wb
            if len(self._seen) > REMEMBERED:
                del self._seen[next(iter(self._seen))]
            if not self._returns:
                return shot
            is_fault = self._returns >= NAMED_AFTER
        elif image[::16].min() == image[::16].max():
            return shot
        else:
            has_moved = math.hypot(*motion.velocity) > STILL_MPS or abs(shot.R_wb - R_wb).max() > STILL_TURN
            is_fault = last != self._last or has_moved
        if is_fault:
            cause = "The camera repeats an image that it has sent before, which counts as blind."
            self._notices.add("frozen_camera", cause, "Its driver is frozen, or hands out stale buffers.")
        return shot._replace(frame=shot.frame._replace(image=np.zeros_like(image)))

    def _has_returned(self, image: np.ndarray) -> bool:
        """Detect a repeat after a lossy encoder: an image unlike the last one, and nearly equal to an earlier one.

        Only which of two pixels is the brighter counts, as in a census transform. No exposure or gain reverses that.
        """
        pixels = cv2.resize(image, SKETCH_SIZE, interpolation=cv2.INTER_NEAREST).ravel().astype(np.int16)
        sketch = np.sign(pixels - pixels.take(PARTNERS))
        last = self._sketches[(self._count - 1) % SKETCHES]
        has_returned = np.count_nonzero(sketch * last < 0) > UNLIKE * len(sketch) and (
            np.abs(self._sketches[: self._count] - sketch).sum(axis=1).min() < ALIKE * np.abs(last - sketch).sum()
        )
        self._sketches[self._count % SKETCHES] = sketch
        self._count += 1
        return bool(has_returned)
