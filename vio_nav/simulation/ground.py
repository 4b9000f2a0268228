"""Generated ground with relief, and what a camera sees of it."""

import cv2
import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.simulation.scenery import Cloud, Scenery, Sway, Water, smoothstep

TEXELS = 2048  # along a side of the texture, which repeats
HILL_COUNT = 12
MESH_PX = 8  # rays are traced this far apart, and interpolated between
HAZE = 170.0
STILL = Scenery()


class Ground:
    def __init__(
        self, texel_m: float, height_m: float, relief_m: float, rng: np.random.Generator, scenery: Scenery = STILL
    ) -> None:
        """Generate the texture and the hills, which are from one to twenty flying heights long."""
        self._texel_m, self._texture = texel_m, _texture(rng)
        length_m = height_m * np.geomspace(1, 20, HILL_COUNT)
        direction = rng.uniform(0, 2 * np.pi, HILL_COUNT)
        self._waves = np.array([np.cos(direction), np.sin(direction)]) * 2 * np.pi / length_m
        self._phases = rng.uniform(0, 2 * np.pi, HILL_COUNT)
        self._amplitudes = relief_m * np.sqrt(2) * length_m**0.8 / np.linalg.norm(length_m**0.8)
        self._river, self._valley_m = scenery.river, height_m
        self._water = Water(scenery.river, texel_m, rng) if scenery.river else None
        self._sway = Sway(scenery.sway_m, height_m, rng) if scenery.sway_m else None
        self._cloud = Cloud(scenery.overcast, texel_m, rng) if scenery.overcast else None

    def repeat_every(self, metres: float) -> None:
        """Make the ground repeat exactly, east and north, as an orchard or a solar farm nearly does."""
        texels = min(max(round(metres / self._texel_m), 2), TEXELS)
        self._texel_m, self._texture = metres / texels, self._texture[:texels, :texels].copy()

    def elevation(self, east_north: np.ndarray) -> np.ndarray:
        """Give the ground's elevation. Water is level, and the land meets it within one flying height of the bank."""
        if self._river is None:
            return self._hills(east_north)
        level = self._hills(np.array(self._river.centre_m))
        inland = smoothstep(-self._river.offshore_m(east_north) / self._valley_m)
        return np.asarray(level + inland * (self._hills(east_north) - level))

    def _hills(self, east_north: np.ndarray) -> np.ndarray:
        return np.cos(east_north @ self._waves + self._phases) @ self._amplitudes

    def render(
        self,
        mesh: np.ndarray,
        camera: Camera,
        position: np.ndarray,
        R_wc: np.ndarray,
        sweep: np.ndarray | None = None,
        t: float = 0.0,
    ) -> np.ndarray:
        """Render a float image, which fades into haze toward the horizon. `mesh` is `ray_mesh(camera)`.

        `sweep` is the travel (3) and the turn (3) while a rolling shutter goes from the top row to the bottom.
        `t` is the time in seconds, for the scenery.
        """
        rays, eye = mesh @ R_wc.T, position[None, None]
        if sweep is not None:
            row = ((np.arange(len(mesh)) - 0.5) * MESH_PX / camera.height - 0.5)[:, None, None]
            rays, eye = rays + row * np.cross(sweep[3:], rays), eye + row * sweep[:3]
        down = -rays[..., 2] / np.linalg.norm(rays, axis=2)
        slope = rays[..., :2] / np.maximum(-rays[..., 2:], 0.1)
        depth = position[2] - self.elevation(position[:2])
        for _ in range(5):
            depth = eye[..., 2] - self.elevation(eye[..., :2] + slope * np.asarray(depth)[..., None])
        texels = (
            position[:2] % (len(self._texture) * self._texel_m) + (eye - position)[..., :2] + slope * depth[..., None]
        ) / self._texel_m
        points = eye[..., :2] + slope * depth[..., None]
        if self._sway:
            texels -= self._sway.displacement(points, t) / self._texel_m

        def to_pixels(coarse: np.ndarray) -> np.ndarray:
            fine = cv2.resize(coarse.astype(np.float32), None, fx=MESH_PX, fy=MESH_PX)
            return fine[MESH_PX:, MESH_PX:][: camera.height, : camera.width]

        x, y, clearness = cv2.split(
            to_pixels(np.dstack([texels[..., 0], -texels[..., 1], np.clip(8 * down - 2, 0, 1)]))
        )
        image = cv2.remap(self._texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        if self._water:
            image = self._water.over(image, points, t, to_pixels)
        if self._cloud:
            image = self._cloud.over(image, points, eye, slope, t, to_pixels)
        return HAZE + clearness * (image - HAZE)


def ray_mesh(camera: Camera) -> np.ndarray:
    """Make the rays (rows, columns, 3) through the centres of cells of MESH_PX that cover the image and a border."""
    across, down = (MESH_PX * np.arange(-1, size // MESH_PX + 2) for size in (camera.width, camera.height))
    pixels = np.dstack(np.meshgrid(across, down)) + (MESH_PX - 1) / 2
    plane = camera.to_plane(pixels.reshape(-1, 2)).reshape(pixels.shape)
    return np.dstack([plane, np.ones(plane.shape[:2])])


def _texture(rng: np.random.Generator) -> np.ndarray:
    """Draw fields, tracks, roofs and bushes, over noise at several scales."""
    image = np.full((TEXELS, TEXELS), 120, np.uint8)
    for count, smallest, largest in ((120, 100, 400), (2500, 6, 40)):
        for _ in range(count):
            box = tuple(rng.uniform(0, TEXELS, 2)), tuple(rng.uniform(smallest, largest, 2)), rng.uniform(0, 180)
            cv2.fillConvexPoly(image, cv2.boxPoints(box).astype(np.int32), (rng.uniform(60, 200),), cv2.LINE_AA)
    for x0, y0, x1, y1 in rng.integers(0, TEXELS, (30, 4)).tolist():
        cv2.line(image, (x0, y0), (x1, y1), (190,), 3, cv2.LINE_AA)
    for x, y in rng.integers(0, TEXELS, (6000, 2)).tolist():
        cv2.circle(image, (x, y), int(rng.integers(2, 6)), (rng.uniform(30, 90),), -1, cv2.LINE_AA)
    texture = image.astype(np.float32)
    for cells in (32, 128, 512):
        grain = rng.standard_normal((cells, cells), np.float32)
        texture += 7 * cv2.resize(grain, (TEXELS, TEXELS), interpolation=cv2.INTER_CUBIC)
    return cv2.GaussianBlur(texture, (0, 0), 0.9)
