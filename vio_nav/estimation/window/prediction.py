"""Where fixed ground must show in the next keyframe, by the filter's motion since the last one."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.sensors.camera import Clone
from vio_nav.estimation.sensors.scene_depth import are_on_ground, expected_rho
from vio_nav.estimation.state import GROUND, KEYFRAME_STATES, RANGE, ZOOM
from vio_nav.estimation.window.reprojection import undistorted
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.vision.geometry import lengths, unit_rays

NEAREST, FURTHEST = 0.25, 4.0  # of a landmark on the ground, as a share of its expected range
OBSTACLE = 0.1  # the same for the nearest of the others, which may be infinitely far
SIGMAS = 2.5
LEAST_PARALLAX = 0.2  # from the furthest to the nearest, for a match to tell its depth
SLACK_PX = 0.6
FLOW_SHARE = 0.005  # of a match's length: the lens and the shutter


class GroundPrediction:
    """A fixed point at inverse range rho along the ray u is seen next along u - rho * travel."""

    def __init__(self, smoother: Smoother, clone: Clone, focal_px: float) -> None:
        belief, last = smoother.belief.posterior, smoother.pose(-1)
        travel = (clone.J.dot(belief.mean[: clone.J.shape[1]]) + clone.shift)[:3] - last.position
        own, self._R_before, self._R_now = smoother.keyframes[-1], last.R_wc, clone.nominal
        self._lens, self._travel, self._scene = smoother.lens.copy(), travel, (own[2] - own[GROUND], own[RANGE])
        depth, turn = max(self._scene[0], smoother.depth / 4), clone.nominal.T.dot(last.R_wc)
        parallax = np.outer(clone.nominal.T.dot(travel), last.R_wc[2]) / depth
        zoom = np.diag([1 + self._lens[0]] * 2 + [1])
        self.homography = np.linalg.inv(zoom).dot(turn + parallax).dot(zoom)

        H = np.zeros((6, len(belief.mean)))  # of the travel in the last keyframe's axes, and of the turn
        H[:, : clone.J.shape[1]], H[:, -KEYFRAME_STATES:][:, :6] = clone.J[:6], -np.eye(6)
        H[:3, -KEYFRAME_STATES:][:, 3:6] = rotations.skew(travel)
        P = H.dot(belief.covariance).dot(H.T) + clone.noise[:6, :6]
        along = travel.dot(P[:3, :3]).dot(travel) / (travel.dot(travel) + 9 * np.trace(P[:3, :3]))
        travel_sigma = math.sqrt(max(np.trace(P[:3, :3]) - along, 0.0)) / depth
        self.tolerance = SIGMAS * math.sqrt(travel_sigma**2 + P.diagonal()[3:5].max())
        swept = abs(self._lens[2]) * float(np.linalg.norm(clone.sweep[3:]) + np.linalg.norm(smoother.sweep(-1)[3:])) / 2
        self._slack = (math.sqrt(P[5, 5] + 8 * clone.noise[ZOOM, ZOOM]) + swept) / 2 + SLACK_PX / focal_px
        self._flow_share = FLOW_SHARE + smoother.radial_sigma / 2

    def misses(self, before: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each match's miss of its epipolar segment, and the slack that it is allowed.

        A near point magnifies an error of the travel, so its miss is scaled back to the ground level.
        """
        before, now = undistorted(np.array([before, now]), self._lens)
        rays = unit_rays(before, self._R_before)
        expected, is_ground = expected_rho(rays, *self._scene), are_on_ground(rays)
        least, most = is_ground / FURTHEST, np.where(is_ground, 1 / NEAREST, 1 / OBSTACLE)
        approach = np.maximum(self._travel.dot(rays) * expected, 1e-9)
        most = np.maximum(np.minimum(most, 0.7 / approach), least)  # it is still ahead
        far, near = (self._seen(rays - np.outer(self._travel, share * expected)) for share in (least, most))
        line, seen = near - far, now.dot([1, 1j]) - far
        share = np.clip((seen * line.conjugate()).real / (np.abs(line) ** 2 + 1e-12), 0, 1)
        misses, nearness = seen - share * line, least + share * (most - least)
        nearness = np.where(np.abs(line) > LEAST_PARALLAX, np.maximum(nearness, 1.0), 1.0)
        return misses / nearness, (self._slack + self._flow_share * lengths(now - before)) / nearness

    def _seen(self, rays: np.ndarray) -> np.ndarray:
        """Return the image-plane points of world rays (3, n) in the next keyframe, as x + iy."""
        x, y, z = self._R_now.T.dot(rays)
        return np.asarray((x + 1j * y) / np.maximum(z, 0.05))
