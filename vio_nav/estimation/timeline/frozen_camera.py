"""A camera driver that hands out old images under new stamps. To vision they would be a hover, or a step back."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation.timeline.alignment import Motion, Shot

REMEMBERED = 256
STILL_MPS, STILL_TURN = 0.3, 0.005  # a simulated camera that really stands still repeats its image too


class FrozenCamera:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._seen: dict[int, np.ndarray] = {}  # the attitude at which each was first seen, by its hash
        self._last = 0

    def blinded(self, motion: Motion, shot: Shot) -> Shot:
        """The shot, with a blank image if that is not new."""
        image = shot.frame.image
        last, self._last = self._last, hash(image[::16].tobytes())
        R_wb = self._seen.get(self._last)
        if R_wb is None:
            self._seen[self._last] = shot.R_wb
            if len(self._seen) > REMEMBERED:
                del self._seen[next(iter(self._seen))]
            return shot
        if image[::16].min() == image[::16].max():
            return shot
        if last != self._last or math.hypot(*motion.velocity) > STILL_MPS or abs(shot.R_wb - R_wb).max() > STILL_TURN:
            cause = "The camera repeats an image that it has sent before, which counts as blind."
            self._notices.add("frozen_camera", cause, "Its driver is frozen, or hands out stale buffers.")
        return shot._replace(frame=shot.frame._replace(image=np.zeros_like(image)))
