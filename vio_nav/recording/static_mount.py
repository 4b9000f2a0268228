"""Reads the camera's mount and the GNSS antenna's place from /tf_static."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.messages.calibration import with_mount
from vio_nav.messages.static_frames import StaticFrames

TOPIC, TYPE = "/tf_static", "tf2_msgs/msg/TFMessage"
LINK_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # a link frame looks along its x
LEAST_DOWNWARD, LEAST_UPRIGHT = 0.25, 0.7  # cosines
LONGEST_LEVER_ARM_M = 20.0


def with_static_mount(
    settings: Settings, transforms: Iterable[Any], camera: str, body: str, notices: Notices
) -> Settings:
    """Add the mount to settings that have none. `camera` and `body` are the frames of the images and the IMU."""
    if any(settings.mount_rpy_deg):
        return settings
    frames = StaticFrames(settings, transforms)
    if (T_bc := frames.between(body, camera)) is None:
        return settings
    down = 1 if settings.attitude_frame == "ned" else -1
    if np.allclose(T_bc, np.eye(4)):
        notices.add(
            "tf_static",
            f"By {TOPIC}, {camera} and {body} are one frame, as in a placeholder, so that was not used.",
            "Give the camera's true place and turn there, or set camera.mount_rpy_deg.",
        )
        return settings
    if (turn := frames.imu_turn(body)) is not None:  # the IMU's samples will be in the body frame's axes
        T_bc[:3] = (rotations.FLU_FROM_FRD @ turn @ rotations.FLU_FROM_FRD if down > 0 else turn) @ T_bc[:3]
        body = settings.body_frame
    if np.abs(T_bc[:3, 3]).max() > LONGEST_LEVER_ARM_M:
        notices.add(
            "tf_static",
            f"By {TOPIC}, {camera} is over {LONGEST_LEVER_ARM_M:.0f} m from {body}, so that was not used.",
            "Give the transform in metres, or set camera.mount_rpy_deg.",
        )
        return settings
    if is_link := _is_link(camera, down * T_bc[2, :3]):
        T_bc[:3, :3] = T_bc[:3, :3] @ LINK_FROM_OPTICAL
    guess = "" if "optical" in camera else f" The camera is taken to look along that frame's {'x' if is_link else 'z'}."
    notices.add("tf_static", f"Using the mount of {camera} in {body} from {TOPIC}.{guess}")
    return with_mount(settings, T_bc, 0.0)


def with_static_antenna(
    settings: Settings, transforms: Iterable[Any], antenna: str, body: str, notices: Notices
) -> Settings:
    """Add the antenna's place to settings that have none. `antenna` and `body` are the fixes' and the IMU's frames."""
    frames = StaticFrames(settings, transforms)
    if any(settings.gnss_position_m) or (T_ba := frames.between(body, antenna)) is None:
        return settings
    place = rotations.FLU_FROM_FRD @ T_ba[:3, 3] if settings.attitude_frame == "ned" else T_ba[:3, 3]
    if (turn := frames.imu_turn(body)) is not None:
        place = turn @ place
    if np.abs(place).max() > LONGEST_LEVER_ARM_M:
        notices.add(
            "tf_static:antenna",
            f"By {TOPIC}, {antenna} is over {LONGEST_LEVER_ARM_M:.0f} m from {body}, so that was not used.",
            "Give the transform in metres, or set gnss.position_m.",
        )
        return settings
    if place.any():
        notices.add("tf_static:antenna", f"Using the place of the GNSS antenna {antenna} from {TOPIC}.")
    return replace(settings, gnss_position_m=tuple(place.tolist()))


def _is_link(frame: str, downward: np.ndarray) -> bool:
    """Tell a link frame (x ahead, z up) from an optical one (z ahead, y down). `downward` is each axis's share of down.

    Images should name their optical frame, but many drivers name the link. Where the name does not say, the reading
    wins by which the camera looks down, and then that by which its image is upright.
    """
    x, y, z = downward.tolist()
    if "optical" in frame:
        return False
    if max(x, z) >= LEAST_DOWNWARD:
        return bool(x > z)
    if re.search(r"cam\d+$", frame):  # Kalibr's names, for optical frames on an IMU that may be any way up
        return False
    return bool(-z > y) if max(y, -z) > LEAST_UPRIGHT else "link" in frame
