"""The geometry of a built scene: level ground with obstacles on it, in the open or in a hall."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

OBSTACLE_REACH = 3.0  # from the path, in spacings
VISIBILITY = 60.0  # the distance at which all is haze, in spacings
HALL_MARGIN, HEADROOM = 1.2, 1.0  # from the path to the walls and to the ceiling, in spacings
# Half the length, half the width and the height, in spacings, of a block, a wall and a pillar: least and most.
SHAPES = np.array(
    [
        [[0.12, 0.12, 0.15], [0.32, 0.32, 0.9]],
        [[0.30, 0.02, 0.30], [0.45, 0.04, 0.9]],
        [[0.04, 0.04, 0.80], [0.09, 0.09, 1.8]],
    ]
)
SHAPE_SHARES = 0.5, 0.2, 0.3
UP = np.array([0.0, 0.0, 1.0])


class Box(NamedTuple):
    """A box that stands upright on the ground."""

    centre: np.ndarray  # east and north
    half_sides: np.ndarray  # (2,)
    height: float
    yaw: float = 0.0

    @property
    def axes(self) -> np.ndarray:
        """Its own x, y and z in the world, as rows."""
        cos, sin = np.cos(self.yaw), np.sin(self.yaw)
        return np.array([[cos, sin, 0], [-sin, cos, 0], UP])


class Face(NamedTuple):
    """A rectangle, seen only from the side to which its normal points."""

    centre: np.ndarray
    axes: np.ndarray  # as rows: along its two sides, and its normal
    half_sides: np.ndarray  # (2,)
    footprint: np.ndarray  # east, north and radius of a circle around its obstacle; an infinite radius for a backdrop


class Structures:
    """Textureless faces, as arrays with a row for each. The obstacles' footprints do not overlap."""

    def __init__(self, backdrop: list[Face], obstacles: list[Box], visibility_m: float) -> None:
        faces = backdrop + [face for box in obstacles for face in _faces(box)]
        self.centres, self.axes, self.half_sides, self.footprints = (np.array(c) for c in zip(*faces, strict=True))
        self.visibility_m = visibility_m

    def eye_in_faces(self, eye: np.ndarray) -> np.ndarray:
        """Transform the point `eye` to each face's axes, (faces, 3).

        The last column is positive in front of the face.
        """
        return np.asarray(np.einsum("fij,fj->fi", self.axes, eye - self.centres))

    def cast(self, eye: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Cast `rays` (n, 3) from `eye`, and give the multiple of each at which it first meets a face, or infinity."""
        local = self.eye_in_faces(eye)
        facing = local[:, 2] > 0
        local, along = local[facing, :, None], self.axes[facing] @ rays.T
        reach = local[:, 2] / np.maximum(-along[:, 2], 1e-12)
        inside = (np.abs(local[:, :2] + reach[:, None] * along[:, :2]) <= self.half_sides[facing, :, None]).all(axis=1)
        nearest = np.where(inside, reach, np.inf).min(axis=0, initial=np.inf)
        return np.where(nearest * np.linalg.norm(rays, axis=1) < self.visibility_m, nearest, np.inf)

    def far_to_near(self, eye: np.ndarray) -> np.ndarray:
        """Order the faces for the painter's algorithm.

        Of two disjoint circles, the one that hides the other has the lesser power with respect to the eye.
        """
        power = ((self.footprints[:, :2] - eye[:2]) ** 2).sum(axis=1) - self.footprints[:, 2] ** 2
        return np.argsort(np.where(np.isfinite(power), -power, -np.inf), kind="stable")


def outdoors(path: np.ndarray, spacing_m: float, clearance_m: float, rng: np.random.Generator) -> Structures:
    """Lay out ground to the horizon, with obstacles along the `path` (n, 3)."""
    reach_m, visibility_m = OBSTACLE_REACH * spacing_m, VISIBILITY * spacing_m
    steps = np.arange(-OBSTACLE_REACH, OBSTACLE_REACH + 1)
    visited = np.unique(np.floor(path[:, :2] / spacing_m), axis=0)
    cells = np.unique((visited[:, None] + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)).reshape(-1, 2), axis=0)
    half_side = np.abs(path).max() + reach_m + visibility_m
    ground = _faces(Box(np.zeros(2), np.full(2, half_side), 0.0))[-1]._replace(footprint=np.array([0, 0, np.inf]))
    return Structures([ground], _obstacles(cells, path, spacing_m, clearance_m, np.inf, rng), visibility_m)


def hall(path: np.ndarray, spacing_m: float, clearance_m: float, rng: np.random.Generator) -> Structures:
    """Lay out a closed hall around the `path` (n, 3), with obstacles in it."""
    margin_m = max(HALL_MARGIN * spacing_m, clearance_m)
    low, high = path[:, :2].min(axis=0) - margin_m, path[:, :2].max(axis=0) + margin_m
    room = Box((low + high) / 2, (high - low) / 2, path[:, 2].max() + max(HEADROOM * spacing_m, clearance_m))
    *walls, ceiling = (face._replace(axes=face.axes * [[1], [1], [-1]]) for face in _faces(room))
    floor = _faces(room._replace(height=0.0))[-1]
    backdrop = [face._replace(footprint=np.array([0, 0, np.inf])) for face in (floor, ceiling, *walls)]
    east, north = (np.arange(np.floor(a), np.ceil(b)) for a, b in zip(low / spacing_m, high / spacing_m, strict=True))
    cells = np.dstack(np.meshgrid(east, north)).reshape(-1, 2)
    obstacles = _obstacles(cells, path, spacing_m, clearance_m, room.height, rng)
    within = [
        box for box in obstacles if (abs(box.centre - room.centre) + np.hypot(*box.half_sides) < room.half_sides).all()
    ]
    return Structures(backdrop, within, VISIBILITY * spacing_m)


def _obstacles(
    cells: np.ndarray,
    path: np.ndarray,
    spacing_m: float,
    clearance_m: float,
    ceiling_m: float,
    rng: np.random.Generator,
) -> list[Box]:
    """Draw one box within each cell of a square grid. One in the path's way is lowered, or left out."""
    boxes, tree = [], cKDTree(path[:, :2])
    for cell in cells:
        *sides, height = spacing_m * rng.uniform(*SHAPES[rng.choice(len(SHAPES), p=SHAPE_SHARES)])
        radius = np.hypot(*sides)
        centre = spacing_m * (cell + 0.5) + (spacing_m / 2 - radius) * rng.uniform(-1, 1, 2)
        box = Box(centre, np.array(sides), min(height, ceiling_m), rng.uniform(0, np.pi))
        near = path[tree.query_ball_point(centre, radius + clearance_m)]
        beside = np.maximum(np.abs((near[:, :2] - centre) @ box.axes[:2, :2].T) - box.half_sides, 0)
        room_m = near[np.linalg.norm(beside, axis=1) < clearance_m, 2].min(initial=np.inf) - clearance_m
        if box.height > room_m:
            box = box._replace(height=room_m * rng.uniform(0.3, 0.8))
        if box.height > 0:
            boxes.append(box)
    return boxes


def _faces(box: Box) -> list[Face]:
    """Return the four sides and then the top, facing outward."""
    (x, y, _), (a, b), half_height = box.axes, box.half_sides, box.height / 2
    middle, footprint = np.array([*box.centre, half_height]), np.array([*box.centre, np.hypot(a, b)])
    sides = [
        Face(middle + depth * normal, np.array([along, UP, normal]), np.array([half, half_height]), footprint)
        for normal, depth, along, half in ((x, a, y, b), (-x, a, -y, b), (y, b, -x, a), (-y, b, x, a))
    ]
    return [*sides, Face(middle + half_height * UP, box.axes, box.half_sides, footprint)]
