"""Verifies matches geometrically, and projects bearings onto level ground.

All points are (n, 2) image-plane coordinates.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core import rotations

FEWEST_MATCHES = 10
MOSTLY_PLANAR = 0.85  # above this share of matches on one plane, an epipolar search has nothing to add
LEAST_MOVING = 0.25  # of the matches
WIDEST_PARALLAX = 0.15  # of a match from the dominant plane, in focal lengths
SHALLOWEST_RAY = 0.2  # sine of the least angle below the horizon
DOWN = np.array([0.0, 0.0, -1.0])
PAIR = np.ones(2)  # a product with it adds x and y, and is quicker than `sum`


class Link(NamedTuple):
    """Verified matches between two images."""

    before: np.ndarray
    now: np.ndarray
    homography: np.ndarray  # of the dominant surface: it predicts and warps patches, and constrains nothing


def warp(homography: np.ndarray, points: np.ndarray) -> np.ndarray:
    return cv2.perspectiveTransform(points.reshape(-1, 1, 2), homography).reshape(points.shape)


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).dot(PAIR))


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
    count = np.count_nonzero(inlier)
    if count < FEWEST_MATCHES or not _is_plausible(homography, *(inlier.dot(before) / count).tolist()):
        return None
    if count < MOSTLY_PLANAR * len(before):
        near = (lengths(warp(homography, before) - now) < WIDEST_PARALLAX).nonzero()[0]
        if count < MOSTLY_PLANAR * len(near):
            inlier[near[epipolar_inliers(before[near], now[near], tolerance / 2)]] = True
    return Link(before.compress(inlier, 0), now.compress(inlier, 0), homography)


def verify_moving_first(before: np.ndarray, now: np.ndarray, tolerance: float) -> Link | None:
    """Verify the moving matches first.

    A good part of the view that moves as one is the ground, even if more of it stands still.
    """
    moving = lengths(now - before) > tolerance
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
        return lengths(now - before) < tolerance
    return mask.ravel() > 0


def _is_plausible(homography: np.ndarray, x: float, y: float) -> bool:
    """Test that the homography neither mirrors, crushes nor stretches the ground around this point."""
    (ux, uy, u1), (vx, vy, v1), (wx, wy, w1) = homography.tolist()
    u, v, w = ux * x + uy * y + u1, vx * x + vy * y + v1, wx * x + wy * y + w1
    a, b, c, d = ux * w - u * wx, uy * w - u * wy, vx * w - v * wx, vy * w - v * wy  # its Jacobian, times w^2
    area, unit = a * d - b * c, w * w * w * w
    return 0.15 * unit < area < 7 * unit and a * a + b * b + c * c + d * d < 3 * area


def level(plane: np.ndarray, R_wc: np.ndarray) -> np.ndarray:
    """Project bearings onto level ground, as metres east and north for each metre down.

    NaN for a bearing near or above the horizon. Takes (..., n, 2) points with (..., 3, 3) attitudes.
    """
    rays = R_wc[..., :2] @ plane.swapaxes(-1, -2) + R_wc[..., 2:]
    east, north, down = rays[..., :1, :], rays[..., 1:2, :], -rays[..., 2:, :]
    down[down <= SHALLOWEST_RAY * np.sqrt(east * east + north * north)] = np.nan
    return (rays[..., :2, :] / down).swapaxes(-1, -2)


def unit_rays(plane: np.ndarray, R_wc: np.ndarray) -> np.ndarray:
    """Return the directions (3, n) in the world of image-plane points."""
    rays = R_wc[:, :2].dot(plane.T) + R_wc[:, 2:]
    return np.asarray(rays / np.sqrt(np.add.reduce(rays * rays)))


def facing(R_wc: np.ndarray) -> np.ndarray:
    """Return the smallest turn of the world after which this camera looks straight down."""
    return rotations.between(R_wc[:, 2], DOWN)


def parallax(before: np.ndarray, now: np.ndarray, R_now_before: np.ndarray) -> float:
    """Return the median image motion that the camera's rotation does not explain."""
    return median(lengths(warp(R_now_before, before) - now))


def shared(ids: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intersect two ascending id arrays, and return the common ids' indices in each."""
    if not len(among):
        return np.zeros(0, int), np.zeros(0, int)
    at = among.searchsorted(ids)
    found = (among.take(at, mode="clip") == ids).nonzero()[0]
    return found, at[found]


def median(values: np.ndarray) -> float:
    """Return the upper median of a 1-D array, at a tenth of np.median's cost."""
    middle, values = len(values) // 2, values.copy()
    values.partition(middle)
    return float(values[middle])
