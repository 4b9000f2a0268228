"""The camera's mount from /tf_static."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.messages.calibration import with_mount
from vio_nav.messages.static_frames import StaticFrames

TOPIC, TYPE = "/tf_static", "tf2_msgs/msg/TFMessage"
LINK_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # a link frame looks along its x
LEAST_DOWNWARD = 0.25


def with_static_mount(
    settings: Settings, transforms: Iterable[Any], camera: str, body: str, notices: Notices
) -> Settings:
    """`camera` and `body` are the frames of the images and the IMU. A mount in the settings wins."""
    if any(settings.mount_rpy_deg):
        return settings
    frames = StaticFrames(settings, transforms)
    if (T_bc := frames.between(body, camera)) is None:
        return settings
    down = 1 if settings.attitude_frame == "ned" else -1
    if (turn := frames.imu_turn(body)) is not None:  # the IMU's samples will be in the body frame's axes
        T_bc[:3] = (rotations.FLU_FROM_FRD @ turn @ rotations.FLU_FROM_FRD if down > 0 else turn) @ T_bc[:3]
        body = settings.body_frame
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
