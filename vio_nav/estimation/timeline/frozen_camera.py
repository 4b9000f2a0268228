"""A camera driver that repeats its last image. To vision that would be a perfect hover."""

import math

import numpy as np

from vio_nav.errors import Notices
from vio_nav.estimation.timeline.alignment import Motion, Shot

STILL_MPS, STILL_TURN = 0.3, 0.005  # a simulated camera that really stands still repeats its image too


class FrozenCamera:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._first: Shot | None = None  # with the present image
        self._is_frozen = False

    def blinded(self, motion: Motion, shot: Shot) -> Shot:
        """The shot, with a blank image if the aircraft has moved and the image has not."""
        image, first = shot.frame.image, self._first
        if first is None or not np.array_equal(image[::16], first.frame.image[::16]):
            self._first, self._is_frozen = shot, False
            return shot
        self._is_frozen |= math.hypot(*motion.velocity) > STILL_MPS or bool(
            abs(shot.R_wb - first.R_wb).max() > STILL_TURN
        )
        if not self._is_frozen or image.min() == image.max():
            return shot
        self._notices.add("frozen_camera", "The camera repeats an image, which is not used.", "Check its driver.")
        return shot._replace(frame=shot.frame._replace(image=np.zeros_like(image)))
