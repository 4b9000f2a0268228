"""Where fixed ground must show in the next keyframe, by the filter's motion since the last one."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.sensors.camera import Clone
from vio_nav.estimation.state import KEYFRAME_STATES
from vio_nav.estimation.window.reprojection import undistorted
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.vision.geometry import lengths, warp

NEAREST, FURTHEST = 0.25, 4.0  # of a landmark, as a share of the depth of the ground level
SIGMAS = 2.5
LEAST_PARALLAX = 0.2  # from the furthest to the nearest, for a match to tell its depth
SLACK_PX = 0.6
FLOW_SHARE = 0.005  # of a match's length: the lens and the shutter


class GroundPrediction:
    """A fixed point at inverse depth rho moves by the homography R (I - rho t n^T), where n is down."""

    def __init__(self, smoother: Smoother, clone: Clone, focal_px: float) -> None:
        belief, last = smoother.belief.posterior, smoother.pose(-1)
        travel = (clone.J.dot(belief.mean[: clone.J.shape[1]]) + clone.shift)[:3] - last.position
        self._lens, depth = smoother.lens.copy(), max(smoother.depth - travel[2], smoother.depth / 4)
        turn = clone.nominal.T.dot(last.R_wc)
        parallax = np.outer(clone.nominal.T.dot(travel), last.R_wc[2]) / depth
        self._near, self._far = turn + parallax / NEAREST, turn + parallax / FURTHEST
        zoom = np.diag([1 + self._lens[0]] * 2 + [1])
        self.homography = np.linalg.inv(zoom).dot(turn + parallax).dot(zoom)

        H = np.zeros((6, len(belief.mean)))  # of the travel in the last keyframe's axes, and of the turn
        H[:, : clone.J.shape[1]], H[:, -KEYFRAME_STATES:-1] = clone.J[:6], -np.eye(6)
        H[:3, -4:-1] = rotations.skew(travel)
        P = H.dot(belief.covariance).dot(H.T) + clone.noise[:6, :6]
        along = travel.dot(P[:3, :3]).dot(travel) / (travel.dot(travel) + 9 * np.trace(P[:3, :3]))
        travel_sigma = math.sqrt(max(np.trace(P[:3, :3]) - along, 0.0)) / depth
        self.tolerance = SIGMAS * math.sqrt(travel_sigma**2 + P.diagonal()[3:5].max())
        swept = abs(self._lens[2]) * float(np.linalg.norm(clone.sweep[3:]) + np.linalg.norm(smoother.rate(-1))) / 2
        self._slack = (math.sqrt(P[5, 5]) + swept) / 2 + SLACK_PX / focal_px
        self._flow_share = FLOW_SHARE + smoother.radial_sigma / 2

    def misses(self, before: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A near point magnifies an error of the travel, so its miss is scaled back to the ground level."""
        before, now = undistorted(np.array([before, now]), self._lens)
        far = warp(self._far, before)
        line, seen = (warp(self._near, before) - far).dot([1, 1j]), (now - far).dot([1, 1j])
        share = np.clip((seen * line.conjugate()).real / (np.abs(line) ** 2 + 1e-12), 0, 1)
        misses, nearness = seen - share * line, 1 / FURTHEST + share * (1 / NEAREST - 1 / FURTHEST)
        nearness = np.where(np.abs(line) > LEAST_PARALLAX, np.maximum(nearness, 1.0), 1.0)
        return misses / nearness, (self._slack + self._flow_share * lengths(now - before)) / nearness
