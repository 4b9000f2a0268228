"""The camera's mount from /tf_static."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.messages.calibration import with_mount

TOPIC, TYPE = "/tf_static", "tf2_msgs/msg/TFMessage"
LINK_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # a link frame looks along its x
LEAST_DOWNWARD = 0.25


def with_static_mount(
    settings: Settings, transforms: Iterable[Any], camera: str, body: str, notices: Notices
) -> Settings:
    """`camera` and `body` are the frames of the images and the IMU. A mount in the settings wins."""
    if any(settings.mount_rpy_deg):
        return settings
    parents = {each.child_frame_id.lstrip("/"): each for each in transforms}
    (root, T_rc), (other_root, T_rb) = (_from_root(parents, frame.lstrip("/")) for frame in (camera, body))
    if root != other_root or camera == body or not np.isfinite(T_rc + T_rb).all():
        return settings
    T_bc = np.linalg.inv(T_rb) @ T_rc
    down = 1 if settings.attitude_frame == "ned" else -1
    if "optical" not in camera and down * T_bc[2, 0] > down * T_bc[2, 2]:
        T_bc[:3, :3] = T_bc[:3, :3] @ LINK_FROM_OPTICAL
    if down * T_bc[2, 2] < LEAST_DOWNWARD or np.abs(T_bc[:3, 3]).max() > 20:
        notices.add(
            "tf_static",
            f"By {TOPIC}, {camera} does not look down from {body}, so that was not used.",
            "If it is true, the camera cannot serve. Otherwise correct it, or set camera.mount_rpy_deg.",
        )
        return settings
    notices.add("tf_static", f"Using the mount of {camera} in {body} from {TOPIC}.")
    return with_mount(settings, T_bc, 0.0)


def _from_root(parents: dict[str, Any], frame: str) -> tuple[str, np.ndarray]:
    T, visited = np.eye(4), set()
    while frame in parents and frame not in visited:
        visited.add(frame)
        q, p = parents[frame].transform.rotation, parents[frame].transform.translation
        step = np.eye(4)
        step[:3, :3] = rotations.matrix_from_xyzw((q.x, q.y, q.z, q.w)) if any((q.x, q.y, q.z, q.w)) else np.nan
        step[:3, 3] = p.x, p.y, p.z
        T, frame = step @ T, parents[frame].header.frame_id.lstrip("/")
    return frame, T
