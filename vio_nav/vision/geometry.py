"""Geometric checks of matches, and bearings turned level. All points are (n, 2) image-plane coordinates."""

from typing import NamedTuple

import cv2
import numpy as np

FEWEST_MATCHES = 10
MOSTLY_PLANAR = 0.85  # above this share of matches on one plane, an epipolar search has nothing to add
LEAST_MOVING = 0.25  # of the matches
WIDEST_PARALLAX = 0.15  # of a match from the dominant plane, in focal lengths
SHALLOWEST_RAY = 0.2  # sine of the least angle below the horizon


class Link(NamedTuple):
    """Verified matches between two images."""

    before: np.ndarray
    now: np.ndarray
    homography: np.ndarray  # of the dominant surface: it predicts and warps patches, and constrains nothing


def warp(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    return cv2.perspectiveTransform(points.reshape(-1, 1, 2), homography).reshape(points.shape)


def verify(before: np.ndarray, now: np.ndarray, tolerance: float) -> Link | None:
    """Keep the matches that one camera motion explains, over ground of any shape."""
    if len(before) < FEWEST_MATCHES:
        return None
    try:
        homography, mask = cv2.findHomography(before, now, cv2.USAC_FAST, tolerance, maxIters=4000, confidence=0.999)
    except cv2.error:  # its samplers assert on degenerate points
        return None
    if homography is None:
        return None
    inlier = mask.ravel() > 0
    if inlier.sum() < FEWEST_MATCHES or not _is_plausible(homography, before[inlier].mean(axis=0)):
        return None
    near = np.flatnonzero(np.hypot(*(warp(homography, before) - now).T) < WIDEST_PARALLAX)
    if inlier.sum() < MOSTLY_PLANAR * len(near):
        inlier[near[epipolar_inliers(before[near], now[near], tolerance / 2)]] = True
    return Link(before[inlier], now[inlier], homography)


def verify_moving_first(before: np.ndarray, now: np.ndarray, tolerance: float) -> Link | None:
    """If a good part of the view moves as one, that is the ground, even if more of it stands still."""
    moving = np.hypot(*(now - before).T) > tolerance
    count = np.count_nonzero(moving)
    if len(before) - count >= FEWEST_MATCHES and count >= max(2 * FEWEST_MATCHES, LEAST_MOVING * len(before)):
        link = verify(before[moving], now[moving], tolerance)
        if link and len(link.now) >= 2 * FEWEST_MATCHES:
            return link
    return verify(before, now, tolerance)


def epipolar_inliers(before: np.ndarray, now: np.ndarray, tolerance: float) -> np.ndarray:
    try:
        _, mask = cv2.findEssentialMat(before, now, np.eye(3), cv2.RANSAC, 0.99, tolerance, 50)
    except cv2.error:
        mask = None
    if mask is None or not mask.any():  # points that have not moved at all define no epipole
        return np.hypot(*(now - before).T) < tolerance
    return mask.ravel() > 0


def _is_plausible(homography: np.ndarray, centre: np.ndarray) -> bool:
    """Whether the map neither mirrors, nor crushes, nor stretches the ground around `centre`."""
    step = 0.01
    corners = warp(homography, centre + np.array([[0, 0], [step, 0], [0, step]]))
    (a, b), (c, d) = ((corners[1:] - corners[0]) / step).tolist()
    area = a * d - b * c
    return 0.15 < area < 7 and a * a + b * b + c * c + d * d < 3 * area


def level(plane: np.ndarray, R_wc: np.ndarray) -> np.ndarray:
    """Metres east and north for each metre down along each bearing. NaN for a bearing near or above the horizon.

    Takes (..., n, 2) points with (..., 3, 3) attitudes.
    """
    R_cw = np.swapaxes(R_wc, -1, -2)
    rays = plane @ R_cw[..., :2, :] + R_cw[..., 2:, :]
    down = -rays[..., 2:]
    steep = down > SHALLOWEST_RAY * np.hypot(rays[..., :1], rays[..., 1:2])
    return rays[..., :2] / np.where(steep, down, np.nan)


def parallax(before: np.ndarray, now: np.ndarray, R_now_before: np.ndarray) -> float:
    """The median image motion that the camera's rotation does not explain."""
    return median(np.hypot(*(warp(R_now_before, before) - now).T))


def median(values: np.ndarray) -> float:
    """The upper median of a 1-D array, at a tenth of np.median's cost."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])
