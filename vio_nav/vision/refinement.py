"""Refines matches to sub-pixel accuracy by Lucas-Kanade alignment, with an affine warp, gain and offset a patch.

OpenCV's tracker only translates patches, which biases it under rotation, zoom and exposure changes.
"""

import cv2
import numpy as np

from vio_nav.vision.features import View
from vio_nav.vision.geometry import warp

RADIUS_PX = 6
SIDE = 2 * RADIUS_PX + 1
LEAST_CORRELATION = 0.75
LARGEST_SIGMA_PX = 0.35  # expected error along a patch's weakest direction
LARGEST_STEP_PX = 1.5
SETTLED_PX = 0.15


def _grid(radius: int) -> np.ndarray:
    """Return the homogeneous offsets (3, side^2) of a square patch, row by row."""
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    return np.array([x.ravel(), y.ravel(), np.ones(x.size)], dtype=np.float32)


PATCH, BORDERED_PATCH = _grid(RADIUS_PX), _grid(RADIUS_PX + 1)


def refine(
    before: View, now: View, points: np.ndarray, guesses: np.ndarray, homography: np.ndarray, coarse: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find `points` (n, 2) of one view near `guesses` in the next, all in image-plane coordinates.

    `coarse` starts in the half-size images, for guesses that may be several pixels off.
    Returns the refined points, whether each can be trusted, and their expected variances in pixels squared.
    """
    if not len(points):
        return guesses, np.zeros(0, bool), np.zeros(0)
    camera = now.camera
    axes = np.array([[1, 0], [0, 1], [0, 0]]) / camera.focal
    stencil = points[:, None] + axes
    warped = warp(homography, stencil)
    source, target = _affine(camera.to_pixels(np.stack([stencil, warped + (guesses - warped[:, 2])[:, None]])))
    if coarse:
        halve = np.array([1, 1, 0.5], np.float32)
        target[:, :, 2] = 2 * _align(before.half, now.half, source * halve, target * halve, 2)[0]
    pixels, good, variance = _align(before.image, now.image, source, target, 3)
    good &= camera.contains(pixels, RADIUS_PX + 2)
    return camera.to_plane(pixels), good, variance.astype(float)


def _affine(stencils: np.ndarray) -> np.ndarray:
    """Build the maps (..., 2, 3) from patch offsets to pixels, given the pixels (..., 3, 2) of two steps and centre."""
    stencils[..., :2, :] -= stencils[..., 2:, :]
    return np.ascontiguousarray(np.swapaxes(stencils, -1, -2), dtype=np.float32)


def _sample(image: np.ndarray, affine: np.ndarray, grid: np.ndarray) -> np.ndarray:
    x, y = affine[:, 0] @ grid, affine[:, 1] @ grid
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)


def _align(
    before: np.ndarray, now: np.ndarray, source: np.ndarray, target: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Align patches by the inverse compositional method.

    Moves `target` in place; returns its centres, the good ones, and variances.
    """
    n = len(source)
    bordered = _sample(before, source, BORDERED_PATCH).reshape(n, SIDE + 2, SIDE + 2)
    basis = np.empty((n, 3, SIDE, SIDE), np.float32)  # twice the x and y gradients, and the template
    np.subtract(bordered[:, 1:-1, 2:], bordered[:, 1:-1, :-2], out=basis[:, 0])
    np.subtract(bordered[:, 2:, 1:-1], bordered[:, :-2, 1:-1], out=basis[:, 1])
    basis[:, 2] = bordered[:, 1:-1, 1:-1]
    rows = basis.reshape(n, 3, SIDE * SIDE)
    average = PATCH[2] / SIDE**2
    rows -= (rows.reshape(3 * n, -1) @ average).reshape(n, 3, 1)
    normal = np.einsum("nip,njp->nij", rows, rows) + np.eye(3)
    inverse = np.linalg.inv(normal)
    for _ in range(iterations):
        patch = _sample(now, target, PATCH)
        projection = np.einsum("nip,np->ni", rows, patch)
        fit = np.einsum("nij,nj->ni", inverse, projection)  # patch = gain * (template + gradient . shift) + offset
        gain = np.maximum(fit[:, 2], 0.1)
        shift = np.clip(2 * fit[:, :2] / gain[:, None], -LARGEST_STEP_PX, LARGEST_STEP_PX)
        target[:, :, 2] -= target[:, :, 0] * shift[:, :1] + target[:, :, 1] * shift[:, 1:]

    patch -= (patch @ average)[:, None]
    energy = np.einsum("np,np->n", patch, patch)
    explained = np.einsum("ni,ni->n", fit, projection)
    variance = 4 * (energy - explained) / SIDE**2 * (inverse[:, 0, 0] + inverse[:, 1, 1]) / gain**2
    good = (explained > LEAST_CORRELATION**2 * energy) & (fit[:, 2] > 0.1) & (variance < LARGEST_SIGMA_PX**2)
    return target[:, :, 2].astype(float), good & (np.abs(shift).max(axis=1) < SETTLED_PX), variance
