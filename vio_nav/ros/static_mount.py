"""The camera's mount from /tf_static, once that and the frames of the images and the IMU have been heard."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.recording.static_mount import TOPIC, TYPE, with_static_mount
from vio_nav.ros.runtime import message_class


class StaticMount:
    def __init__(
        self,
        node: Node,
        settings: Settings,
        notices: Notices,
        on_found: Callable[[Settings], None],
        record: Callable[[str, Any], None] | None,
    ) -> None:
        self._record = record
        self._settings, self._notices, self._on_found = settings, notices, on_found
        self._transforms: dict[str, Any] = {}
        self._frames: dict[roles.Role, str] = {}
        self._is_found = False
        if (kind := message_class(TYPE)) and not any(settings.mount_rpy_deg):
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
        self._look()

    def _look(self) -> None:
        if self._is_found or not (self._transforms and roles.IMAGE in self._frames and roles.IMU in self._frames):
            return
        frames = self._frames[roles.IMAGE], self._frames[roles.IMU]
        found = with_static_mount(self._settings, self._transforms.values(), *frames, self._notices)
        if found != self._settings:
            self._is_found = True
            self._on_found(found)
