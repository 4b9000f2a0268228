"""A keyframe as it leaves the window, when all the tracks that it saw have had their say."""

from typing import NamedTuple

import numpy as np

from vio_nav.estimation.state import CameraPose

ADJACENT_HEIGHTS = 4.0


class Marginalised(NamedTuple):
    t: float
    pose: CameraPose
    sweep: np.ndarray  # velocity and rate while its rows were read
    covariance: np.ndarray  # (6, 6) of its position and its world rotation
    depth: float  # of the ground below it
    depth_sigma: float  # the sigma of its depths, as a share of them
    landmarks: np.ndarray  # (n, 3): image-plane point, and depth below the camera
    lens: np.ndarray  # the correction that these go with
    flown_m: float  # along the track, by then

    def is_far_from(self, other: "Marginalised") -> bool:
        """Tell whether it lies so far along the track that one's error says little of the other's."""
        return abs(self.flown_m - other.flown_m) > ADJACENT_HEIGHTS * self.depth
