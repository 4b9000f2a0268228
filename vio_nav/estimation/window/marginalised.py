"""A keyframe as it leaves the window, when all the tracks that it saw have had their say."""

from typing import NamedTuple

import numpy as np

from vio_nav.estimation.state import CameraPose


class Marginalised(NamedTuple):
    t: float
    pose: CameraPose
    velocity: np.ndarray
    covariance: np.ndarray  # (6, 6) of its position and its world rotation
    depth: float  # of the ground below it
    depth_sigma: float  # the sigma of its depths, as a share of them
    landmarks: np.ndarray  # (n, 3): image-plane point, and depth below the camera
    lens: np.ndarray  # the correction that these go with
