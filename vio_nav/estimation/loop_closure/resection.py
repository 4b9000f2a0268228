"""Where a camera is, by the ground points of an old keyframe that it sees."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.state import CameraPose
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.estimation.window.reprojection import undistorted
from vio_nav.vision.features import nearest
from vio_nav.vision.geometry import Link, level, median

ITERATIONS = 6
LEAST_NOISE, MOST_NOISE = 0.001, 0.02  # of a match, in focal lengths
INDEPENDENT_MATCHES = 20  # more do not help, because their depths and the lens err alike
LOOSE_TURN, LARGEST_TURN = math.radians(15), math.radians(25)
LARGEST_HEIGHT_ERROR = 0.3  # as a share of the height


class Resected(NamedTuple):
    pose: CameraPose
    covariance: np.ndarray  # (6, 6) of position and world rotation, if the old keyframe were exact


def resect(
    old: Marginalised, link: Link, guess: CameraPose, lens: np.ndarray, sweep: np.ndarray, rows: np.ndarray
) -> Resected | None:
    """Fit our pose to the matches. None if they fit no pose near the attitude and the height of `guess`.

    `sweep` is our velocity and rate, and `rows` (2, n) are the matches' places in each image's readout.
    """
    depths = old.landmarks[nearest(link.before, old.landmarks[:, :2])[1], 2]
    read_s = rows[:, :, None] * lens[2]
    bearings = level(_at_mid_readout(undistorted(link.before, old.lens), old.pose, old.sweep, read_s[0]), old.pose.R_wc)
    points = old.pose.position + depths[:, None] * np.insert(bearings, 2, -1.0, axis=1)
    points += read_s[0] * old.sweep[:3] - read_s[1] * sweep[:3]
    seen = _at_mid_readout(undistorted(link.now, lens), guess, sweep, read_s[1])
    below = guess.position[2] - points[:, 2:]
    start = points[:, :2] - level(seen, guess.R_wc) * below
    usable = np.isfinite(start[:, 0])
    if usable.sum() < len(usable) / 2:
        return None
    points, seen, turn = points[usable], seen[usable], np.zeros(3)
    position = np.append(np.median(start[usable], axis=0), guess.position[2])
    loose = np.diag([1e-9] * 3 + [LOOSE_TURN**-2] * 3)
    for _ in range(ITERATIONS):
        residual, J = reprojected(points, seen, CameraPose(position, rotations.exp(turn).dot(guess.R_wc)))
        squared = (residual**2).sum(axis=1)
        variance = max(median(squared) / math.log(4), LEAST_NOISE**2)
        weight = 4 / (4 * variance + squared) * min(1.0, INDEPENDENT_MATCHES / len(seen))
        information = np.einsum("n,nki,nkj->ij", weight, J, J) + loose
        pull = np.einsum("n,nki,nk->i", weight, J, residual) + loose.dot(np.append(np.zeros(3), turn))
        step = -np.linalg.solve(information, pull)
        position, turn = position + step[:3], rotations.log(rotations.exp(step[3:]).dot(rotations.exp(turn)))
    is_near = abs(position[2] - guess.position[2]) < LARGEST_HEIGHT_ERROR * median(below[:, 0])
    if not (variance < MOST_NOISE**2 and is_near and math.hypot(*turn) < LARGEST_TURN):
        return None
    return Resected(CameraPose(position, rotations.exp(turn).dot(guess.R_wc)), np.linalg.inv(information))


def _at_mid_readout(points: np.ndarray, pose: CameraPose, sweep: np.ndarray, read_s: np.ndarray) -> np.ndarray:
    """Take out of points (n, 2) the camera's turn between the middle row's exposure and their own."""
    rays = np.insert(points, 2, 1.0, axis=1)
    rays += read_s * np.cross(sweep[3:].dot(pose.R_wc), rays)
    return rays[:, :2] / rays[:, 2:]


def reprojected(points: np.ndarray, seen: np.ndarray, pose: CameraPose) -> tuple[np.ndarray, np.ndarray]:
    """Residuals (n, 2), and their derivatives (n, 2, 6) by the position and a small world rotation."""
    rays = points - pose.position
    in_camera = rays.dot(pose.R_wc)
    depth = np.maximum(in_camera[:, 2:], 1e-3)
    predicted = in_camera[:, :2] / depth
    by_ray = (pose.R_wc.T[:2] - predicted[:, :, None] * pose.R_wc[:, 2]) / depth[:, :, None]
    return predicted - seen, np.concatenate([-by_ray, np.cross(by_ray, rays[:, None])], axis=2)
