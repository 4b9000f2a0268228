"""The sensors' frames from /tf_static, and the camera's mount once the images and the IMU have been heard too."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter
from vio_nav.messages.static_frames import StaticFrames
from vio_nav.recording.commands import Command
from vio_nav.recording.static_mount import TOPIC, TYPE, with_static_mount
from vio_nav.ros.runtime import message_class


class StaticMount:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        converter: Converter,
        notices: Notices,
        command: Callable[[Command], None],
        record: Callable[[str, Any], None] | None,
    ) -> None:
        self._settings, self._converter, self._notices = settings, converter, notices
        self._command, self._record = command, record
        self._transforms: dict[str, Any] = {}
        self._frames: dict[roles.Role, str] = {}
        self._is_found = False
        if kind := message_class(TYPE):
            qos = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            node.create_subscription(kind, TOPIC, self._take_transforms, qos)

    def hear(self, role: roles.Role, message: Any) -> None:
        if role not in self._frames:
            self._frames[role] = getattr(message, "header", message).frame_id
            self._look()

    def _take_transforms(self, message: Any) -> None:
        if self._record:
            self._record(TOPIC, message)
        self._transforms |= {each.child_frame_id: each for each in message.transforms}
        was_turned = self._is_imu_turned()
        self._converter.frames = StaticFrames(self._settings, self._transforms.values())
        if not self._look() and self._is_imu_turned() != was_turned:  # what was learnt went by other axes
            self._command(Command("reset"))

    def _is_imu_turned(self) -> bool:
        return roles.IMU in self._frames and self._converter.frames.imu_turn(self._frames[roles.IMU]) is not None

    def _look(self) -> bool:
        """Returns whether the mount was found just now."""
        if self._is_found or not (self._transforms and roles.IMAGE in self._frames and roles.IMU in self._frames):
            return False
        frames = self._frames[roles.IMAGE], self._frames[roles.IMU]
        found = with_static_mount(self._settings, self._transforms.values(), *frames, self._notices)
        self._is_found = found != self._settings
        if self._is_found:
            self._command(Command("set_mount", (found.mount_rpy_deg, found.camera_position_m)))
        return self._is_found
