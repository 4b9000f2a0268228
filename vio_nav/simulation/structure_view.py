"""Renders a built scene: textured faces from far to near, under a sky."""

from collections.abc import Iterator

import cv2
import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.simulation.ground import HAZE
from vio_nav.simulation.mipmap import Mipmap
from vio_nav.simulation.structures import Structures

TEXELS, PATCHES = 2048, 14000  # along a side of the texture, which repeats; and the shapes on it
SMALLEST_PATCH, LARGEST_PATCH = 9.0, 300.0  # in texels
SHARPNESS = 0.7  # the texture is filtered over this share of the longer axis of a pixel's footprint
SUN = np.array([0.3, -0.5, 0.81])
SKY_GRADIENT = 45.0  # grey levels from the horizon to the zenith
NEAR_M = 0.01
STRIP_PX = 24000  # painted at once, so that the intermediate arrays stay in the cache
CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


class StructureView:
    def __init__(self, structures: Structures, camera: Camera, texel_m: float, rng: np.random.Generator) -> None:
        self._structures, self._focal, self._repeat_m = structures, camera.focal, texel_m * TEXELS
        self._texture = Mipmap(_dead_leaves(rng))
        self._mappings = _texture_mappings(len(structures.centres), self._repeat_m, rng)
        self._light = 0.9 + 0.2 * structures.axes[:, 2] @ SUN
        self._corners = structures.centres[:, None] + CORNERS * structures.half_sides[:, None] @ structures.axes[:, :2]
        pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
        self._x, self._y = cv2.split(camera.to_plane(pixels.reshape(-1, 2)).reshape(pixels.shape).astype(np.float32))
        self._row = np.linspace(-0.5, 0.5, camera.height, dtype=np.float32)[:, None]

    def render(self, position: np.ndarray, R_wc: np.ndarray, sweep: np.ndarray | None = None) -> np.ndarray:
        """Return a float image. `sweep` is the travel (3) and the turn (3) during a rolling shutter's readout."""
        x, y = (self._x, self._y) if sweep is None else self._turned_rays(sweep[3:] @ R_wc)
        travel = np.zeros(3) if sweep is None else sweep[:3]
        up_x, up_y, up_z = R_wc[2].tolist()
        image = HAZE + SKY_GRADIENT * np.maximum(cv2.addWeighted(x, up_x, y, up_y, up_z), 0)
        eyes = self._structures.eye_in_faces(position)
        for face, rows, columns in self._visible(position, R_wc, eyes[:, 2], travel, x, y):
            axes = self._structures.axes[face]
            eye = eyes[face, :, None, None] + (axes @ travel)[:, None, None] * self._row[rows]
            self._paint(image[rows, columns], face, eye, axes @ R_wc, x[rows, columns], y[rows, columns])
        return np.asarray(image)

    def _turned_rays(self, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn each row's rays by its share of a small rotation, given in the camera's axes."""
        a, b, c = (each * self._row for each in turn.tolist())
        z = 1 + a * self._y - b * self._x
        return (self._x + b - c * self._y) / z, (self._y - a + c * self._x) / z

    def _visible(
        self,
        position: np.ndarray,
        R_wc: np.ndarray,
        heights: np.ndarray,
        travel: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
    ) -> Iterator[tuple[int, slice, slice]]:
        """Yield the faces in view from far to near, in strips of the rows and columns that bound each."""
        faces = self._structures.far_to_near(position)
        footprints = self._structures.footprints[faces]
        gaps = np.linalg.norm(footprints[:, :2] - position[:2], axis=1) - footprints[:, 2]
        chosen = (heights[faces] > NEAR_M) & (gaps < self._structures.visibility_m)
        faces, distances = faces[chosen], np.maximum(gaps[chosen], heights[faces[chosen]])
        low, high = _plane_bounds((self._corners[faces] - position) @ R_wc)
        margin = (2 / self._focal + np.linalg.norm(travel) / distances)[:, None]
        low, high = low - margin, high + margin
        left, right = np.searchsorted(x.max(axis=0), low[:, 0]), np.searchsorted(x.min(axis=0), high[:, 0])
        top, bottom = np.searchsorted(y.max(axis=1), low[:, 1]), np.searchsorted(y.min(axis=1), high[:, 1])
        for i in np.flatnonzero((left < right) & (top < bottom)):
            step = STRIP_PX // (right[i] - left[i])
            for row in range(top[i], bottom[i], step):
                yield faces[i], slice(row, min(row + step, bottom[i])), slice(left[i], right[i])

    def _paint(
        self, image: np.ndarray, face: int, eye: np.ndarray, R_fc: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> None:
        """Blend one face into a part of the image. `eye` (3, rows, 1) is in the face's axes."""
        ray_u, ray_v, ray_n = (cv2.addWeighted(x, a, y, b, c) for a, b, c in R_fc.tolist())
        eye_u, eye_v, height = eye.astype(np.float32)
        steepness = np.maximum(-ray_n, 1e-6)
        depth = np.maximum(height, NEAR_M) / steepness
        u, v, pixel_m = eye_u + depth * ray_u, eye_v + depth * ray_v, depth / (steepness * self._focal)
        pixel_u, pixel_v = (pixel_m * np.sqrt(ray * ray + steepness * steepness) for ray in (ray_u, ray_v))
        half_u, half_v = self._structures.half_sides[face].tolist()
        inside_px = np.minimum((half_u - np.abs(u)) / pixel_u, (half_v - np.abs(v)) / pixel_v)
        clearness = 1 - depth / self._structures.visibility_m
        cover = (inside_px + 1).clip(0, 1) * (steepness * self._focal > 1) * (clearness > 0)
        left, top, width, rows = cv2.boundingRect((cover > 0).view(np.uint8))
        if not width:
            return
        part = np.s_[top : top + rows, left : left + width]
        across, down = (cv2.addWeighted(u[part], a, v[part], b, c) for a, b, c in self._mappings[face].tolist())
        footprint = np.maximum(pixel_u[part], pixel_v[part]) * (SHARPNESS / self._repeat_m)
        grey = self._texture.sample(across, down, footprint)
        image[part] += cover[part] * (HAZE + clearness[part] * (float(self._light[face]) * grey - HAZE) - image[part])


def _plane_bounds(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound polygons (n, 4, 3) on the image plane, after clipping them to the space before the camera."""
    following = np.roll(corners, 1, axis=1)
    ahead, rise = corners[..., 2:] > NEAR_M, following[..., 2:] - corners[..., 2:]
    crosses = ahead != np.roll(ahead, 1, axis=1)
    crossings = corners + (following - corners) * (NEAR_M - corners[..., 2:]) / np.where(crosses, rise, 1)
    points, valid = np.hstack([corners, crossings]), np.hstack([ahead, crosses])
    plane = points[..., :2] / np.maximum(points[..., 2:], NEAR_M)
    return np.where(valid, plane, np.inf).min(axis=1), np.where(valid, plane, -np.inf).max(axis=1)


def _texture_mappings(count: int, repeat_m: float, rng: np.random.Generator) -> np.ndarray:
    """Draw affine maps (count, 2, 3) from a face's metres to the texture, so that no two faces look the same."""
    angle = rng.uniform(0, 2 * np.pi, count)
    turns = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    stretches = rng.uniform(0.6, 1.1, (count, 1, 2)) * rng.choice([-1, 1], (count, 1, 2))
    return np.dstack([turns * stretches / repeat_m, rng.random((count, 2))])


def _dead_leaves(rng: np.random.Generator) -> np.ndarray:
    """Draw overlapping rectangles with sizes by a power law, which gives corners at every viewing distance."""
    image = np.full((TEXELS, TEXELS), 120, np.uint8)
    sizes = np.sort(rng.uniform(LARGEST_PATCH**-1.6, SMALLEST_PATCH**-1.6, PATCHES)) ** (-1 / 1.6)
    sides = sizes[:, None] * rng.uniform(0.6, 1.6, (PATCHES, 2))
    for side, (x, y, angle, grey) in zip(sides.tolist(), rng.random((PATCHES, 4)).tolist(), strict=True):
        corners = cv2.boxPoints(((x * TEXELS, y * TEXELS), side, 180 * angle))
        cv2.fillConvexPoly(image, corners.astype(np.int32), (35 + 175 * grey,), cv2.LINE_AA)
    grain = cv2.resize(rng.standard_normal((512, 512), np.float32), (TEXELS, TEXELS), interpolation=cv2.INTER_CUBIC)
    return cv2.GaussianBlur(image + 6 * grain, (0, 0), 0.9)
