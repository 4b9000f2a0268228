"""Looks up the sensors' rotations against the body in /tf_static."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import FLU_FROM_FRD
from vio_nav.core.settings import Settings

LEAST_TURN = math.radians(0.5)
LEAST_DOWNWARD = math.cos(math.radians(25))  # of a rangefinder


class StaticFrames:
    def __init__(self, settings: Settings, transforms: Iterable[Any] = ()) -> None:
        """Build the tree of transforms.

        `settings` are those that the user gave: a mount among them is in the IMU's axes, which then stay.
        """
        self._settings = settings
        self._parents = {each.child_frame_id.lstrip("/"): each for each in transforms}
        known = {*self._parents, *(each.header.frame_id.lstrip("/") for each in self._parents.values())}
        body = settings.body_frame.lstrip("/")
        self._body = body if body in known else body.rpartition("/")[2]  # an aircraft's own tree needs no prefix
        self._turns: dict[str, np.ndarray | None] = {}

    def between(self, parent: str, child: str) -> np.ndarray | None:
        """Give the pose (4, 4) of `child` in `parent`. None unless they are two frames of one tree."""
        given = self._settings.body_frame
        parent, child = (self._body if each == given else each.lstrip("/") for each in (parent, child))
        (root, T_rp), (other_root, T_rc) = self._from_root(parent), self._from_root(child)
        if root != other_root or parent == child or not np.isfinite(T_rp + T_rc).all():
            return None
        return np.linalg.inv(T_rp) @ T_rc

    def imu_turn(self, frame: str) -> np.ndarray | None:
        """Give the rotation from an inertial sensor's FLU axes to the body's. None where there is nothing to rotate."""
        if frame not in self._turns:
            T = None if any(self._settings.mount_rpy_deg) else self.between(self._body, frame)
            R = np.eye(3) if T is None else T[:3, :3]
            if self._settings.attitude_frame == "ned":
                R = R @ FLU_FROM_FRD if R[2, 2] < 0 else FLU_FROM_FRD @ R @ FLU_FROM_FRD
            self._turns[frame] = R if R.trace() < 1 + 2 * math.cos(LEAST_TURN) else None
        return self._turns[frame]

    @property
    def has_turned(self) -> bool:
        """Whether the samples of an inertial sensor have been turned into the body's axes."""
        return any(turn is not None for turn in list(self._turns.values()))

    def downward(self, frame: str) -> float:
        """Give the share of a range, along its frame's x, that lies down the body. Zero if it looks elsewhere."""
        T = self.between(self._body, frame)
        return 1.0 if T is None else -float(T[2, 0]) * bool(-T[2, 0] > LEAST_DOWNWARD)

    def _from_root(self, frame: str) -> tuple[str, np.ndarray]:
        T, visited = np.eye(4), set()
        while frame in self._parents and frame not in visited:
            visited.add(frame)
            link = self._parents[frame]
            q, p = link.transform.rotation, link.transform.translation
            step = np.eye(4)
            step[:3, :3] = rotations.matrix_from_xyzw((q.x, q.y, q.z, q.w)) if any((q.x, q.y, q.z, q.w)) else np.nan
            step[:3, 3] = p.x, p.y, p.z
            T, frame = step @ T, link.header.frame_id.lstrip("/")
        return frame, T
