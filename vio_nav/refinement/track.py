"""The refined track."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class RefinedTrack(NamedTuple):
    """The refined poses and places, with a row for each frame."""

    stamps_ns: np.ndarray
    position: np.ndarray  # from the first frame, or from the last reset
    quat_xyzw: np.ndarray
    variance: np.ndarray  # east, north and up: of the place where there is one, and otherwise of the position
    place: np.ndarray  # latitude, longitude and altitude; NaN where unknown
    loop_closures: int
    outlying_loop_closures: int

    @staticmethod
    def joined(parts: Sequence["RefinedTrack"]) -> "RefinedTrack":
        stamps_ns, position, quat_xyzw, variance, place, closures, outliers = zip(*parts, strict=True)
        return RefinedTrack(
            np.concatenate(stamps_ns),
            np.concatenate(position),
            np.concatenate(quat_xyzw),
            np.concatenate(variance),
            np.concatenate(place),
            sum(closures),
            sum(outliers),
        )

    @property
    def has_place(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.place[:, 0]))

    @property
    def on_earth(self) -> np.ndarray:
        """Rows of time, latitude, longitude and altitude, for the frames that have a place."""
        return np.asarray(np.column_stack([self.stamps_ns / 1e9, self.place])[self.has_place])
