"""The sensors' frames on TF: their places come from /tf_static, and the camera's goes there if nothing has it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.estimation.method import Mount
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter
from vio_nav.messages.static_frames import StaticFrames
from vio_nav.recording.commands import Command
from vio_nav.recording.static_mount import TOPIC, TYPE, with_static_antenna, with_static_mount
from vio_nav.ros import messages
from vio_nav.ros.namespaces import DISCOVERY_S, Names
from vio_nav.ros.runtime import message_class

LATCHED_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Transforms:
    def __init__(
        self,
        node: Node,
        names: Names,
        settings: Settings,
        converter: Converter,
        notices: Notices,
        command: Callable[[Command], None],
        record: Callable[[str, Any], None] | None,
    ) -> None:
        """A node in a namespace reads all of its own tf_static, and of the shared one the frames with its prefix."""
        self._settings, self._converter, self._notices = names.with_body_frame(settings), converter, notices
        self._names, self._command, self._record = names, command, record
        self._transforms: dict[str, Any] = {}
        self._foreign: dict[str, Any] = {}  # those of the shared topic that lack the prefix
        self._frames: dict[roles.Role, str] = {}
        if settings.has_inertial_link:
            self._settings = replace(self._settings, attitude_frame=Settings.attitude_frame)
            self._frames[roles.IMU] = self._settings.body_frame
        self._mounted, self._has_antenna = self._settings, False  # the former has the mount, once that is found
        self._camera: CameraFrame | None = None
        self._type = message_class(TYPE)
        if self._type:
            shared = node.create_subscription(self._type, TOPIC, self._take_shared, LATCHED_QOS)
            if names.namespace and shared.topic_name == TOPIC:
                node.create_subscription(self._type, TOPIC.lstrip("/"), self._take, LATCHED_QOS)
            self._is_shared = shared.topic_name == TOPIC  # a remapping may have made it the aircraft's own
            if settings.publish_tf:
                others = (settings.odom_frame, settings.map_frame)
                self._camera = CameraFrame(node, self._type, names, settings.body_frame, others)

    def hear(self, role: roles.Role, message: Any) -> None:
        """Call with each message of the inputs, before it is used."""
        if role not in self._frames:
            self._frames[role] = getattr(message, "header", message).frame_id
            self._look()

    def follow(self) -> None:
        """Call a few times a second."""
        if self._foreign and not self._names.namespace:  # the node has turned to the root
            foreign, self._foreign = list(self._foreign.values()), {}
            self._take(self._type(transforms=foreign))
        if (camera := self._frames.get(roles.IMAGE)) is None:
            return
        if camera in self._foreign and camera not in self._transforms and not self._notices.count("tf_static"):
            self._notices.add(
                "tf_static",
                f"{camera} is on the shared {TOPIC} without this aircraft's prefix, so its mount was not used.",
                f"Name it {self._names.frame(camera)}, or publish it on {self._names.namespace}{TOPIC}.",
            )
        if self._camera:
            self._camera.follow(camera.lstrip("/") or messages.CAMERA_FRAME, Mount.of(self._mounted))

    def _take_shared(self, message: Any) -> None:
        if self._camera:
            if self._camera.is_echo(message):
                return
            self._camera.hear(message)
        ours = []
        for each in message.transforms:
            if not self._is_shared or self._names.frame(each.child_frame_id) == each.child_frame_id:
                ours.append(each)
            else:
                self._foreign[each.child_frame_id] = each
        if ours:
            self._take(self._type(transforms=ours))

    def _take(self, message: Any) -> None:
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
        """Take the places that can be told by now. Returns whether the camera's mount is one of them."""
        settings, frames, transforms = self._settings, self._frames, self._transforms.values()
        if not (transforms and roles.IMU in frames):
            return False
        if roles.GNSS in frames and not self._has_antenna:
            found = with_static_antenna(settings, transforms, frames[roles.GNSS], frames[roles.IMU], self._notices)
            self._has_antenna = found != settings
            if self._has_antenna:
                self._command(Command("set_antenna", found.gnss_position_m))
        if roles.IMAGE not in frames or self._mounted != settings:
            return False
        found = with_static_mount(settings, transforms, frames[roles.IMAGE], frames[roles.IMU], self._notices)
        self._mounted = found
        if found != settings:
            self._command(Command("set_mount", (found.mount_rpy_deg, found.camera_position_m)))
        return found != settings


class CameraFrame:
    """Publishes the camera's mount on /tf_static, for as long as no other node names that frame."""

    def __init__(self, node: Node, message_type: Any, names: Names, body: str, others: tuple[str, ...]) -> None:
        """`others` are the further frames that this node publishes."""
        self._node, self._type, self._names, self._body, self._others = node, message_type, names, body, others
        self._named: set[str] = set()  # by other nodes
        self._due = math.inf
        self._listener: Any = None
        self._publisher: Any = None
        self._sent: list[Any] = []

    def is_echo(self, message: Any) -> bool:
        return message in self._sent

    def hear(self, message: Any) -> None:
        """Note the frames of another node's message."""
        for each in message.transforms:
            self._named |= {each.child_frame_id.lstrip("/"), each.header.frame_id.lstrip("/")}

    def follow(self, camera: str, mount: Mount) -> None:
        """Publish the frame, or withdraw it. A gimbal's is on /tf, which costs too much to be read after discovery."""
        node, now = self._node, time.monotonic()
        if self._due == math.inf:
            self._due = now + DISCOVERY_S
            self._listener = node.create_subscription(self._type, "/tf", self.hear, qos_profile_sensor_data)
        if now < self._due:
            return
        if self._listener:
            node.destroy_subscription(self._listener)
            self._listener = None
        name, body, *others = map(self._names.frame, (camera, self._body, *self._others))
        is_taken = name in self._named or name in (body, *others)
        if is_taken and self._publisher:
            node.destroy_publisher(self._publisher)
            self._publisher = None
        elif not is_taken:
            message = self._type(transforms=[messages.camera_transform(mount, body, name)])
            if not self.is_echo(message):
                self._sent.append(message)
                self._publisher = self._publisher or node.create_publisher(self._type, TOPIC, LATCHED_QOS)
                self._publisher.publish(message)
