"""Which topics and frames a node in a namespace uses: those of its own aircraft, or else those at the root."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

from rclpy.node import Node

from vio_nav.core.errors import Notices
from vio_nav.core.settings import NODE_NAME, Settings
from vio_nav.messages import roles

DISCOVERY_S = 2.0  # DDS may show one process this long before another


class Layout(NamedTuple):
    folder: str
    published: tuple[str, ...]  # any of them shows that it is there
    feed: str = ""  # the topic on which a bridge takes the feed


LAYOUTS = {
    "mavros": Layout("mavros", ("imu/data", "local_position/pose", "local_position/velocity_local"), "odometry/out"),
    "px4": Layout("fmu", ("out/vehicle_attitude", "out/sensor_combined"), "in/vehicle_visual_odometry"),
}
CAMERA = Layout("camera", tuple(f"image_raw{transport}" for transport in ("", *roles.TRANSPORTS.values())))


def within(namespace: str, topic: str) -> str:
    """Move an absolute topic into a namespace, unless it is there already."""
    prefix = namespace.rstrip("/")
    return topic if not topic.startswith("/") or topic.startswith(f"{prefix}/") else prefix + topic


class RootSearch:
    """A camera or a bridge at the root may be another aircraft's, so it is taken only while nothing speaks for that."""

    def __init__(self, node: Node, layout: Layout) -> None:
        self._node, self._layout = node, layout
        self.own, self.root = f"{node.get_namespace()}/{layout.folder}", f"/{layout.folder}"
        self.is_at_root = self._has_own = False
        self._root_since = math.inf

    @property
    def is_in_doubt(self) -> bool:
        """Whether one has appeared in the namespace since that at the root was taken."""
        return self.is_at_root and self._has_own

    def turns_to_root(self, now: float) -> bool:
        """Look again, and return True if the root is taken now. Call a few times a second: drivers may start late."""
        self._has_own = self._has_own or self._is_there(self.own)
        if self.is_at_root or self._has_own:
            return False
        is_free = self._is_there(self.root) and not self._is_another_s()
        self._root_since = min(self._root_since, now) if is_free else math.inf
        self.is_at_root = now - self._root_since > DISCOVERY_S
        if self.is_at_root:
            self._node.get_logger().info(f"Nothing is published under {self.own}, so {self.root} is used.")
        return self.is_at_root

    def _is_there(self, base: str) -> bool:
        topics = (self._node.resolve_topic_name(f"{base}/{name}") for name in self._layout.published)
        return any(map(self._node.count_publishers, topics))

    def _is_another_s(self) -> bool:
        """Tell whether another node feeds that bridge, or navigates by that camera.

        A node of our own name is an earlier start, which DDS has not yet forgotten.
        """
        node = self._node
        if self._layout.feed:
            users = node.get_publishers_info_by_topic(f"{self.root}/{self._layout.feed}")
        else:
            readers = node.get_subscriptions_info_by_topic(f"{self.root}/{self._layout.published[0]}")
            users = [each for each in readers if each.node_name in (NODE_NAME, node.get_name())]
        return any((each.node_namespace, each.node_name) != (node.get_namespace(), node.get_name()) for each in users)


class Names:
    """The names of the node's inputs and frames. They are in its namespace if its camera is."""

    def __init__(self, node: Node, settings: Settings, is_isolated: bool, notices: Notices) -> None:
        """An isolated node moves even the topics that the settings name outright, and never turns to the root."""
        self.is_isolated, self._notices = is_isolated, notices
        default = Settings.image_topic
        is_camera_unnamed = settings.image_topic == node.resolve_topic_name(default) == default
        self.namespace = node.get_namespace().rstrip("/") if is_isolated or is_camera_unnamed else ""
        self._search = RootSearch(node, CAMERA) if self.namespace and not is_isolated else None

    def topic(self, role: roles.Role, settings: Settings) -> str:
        """Return an input's topic. A bridge's own stay where `topics.autopilot` says."""
        topic, bridge = role.topic(settings), settings.autopilot_topics
        is_moved = self.is_isolated or topic == role.topic(Settings())
        return within(self.namespace, topic) if is_moved and not (bridge and topic.startswith(f"{bridge}/")) else topic

    def frame(self, name: str) -> str:
        """Return a frame's name on TF, which all aircraft share: uav1/odom for odom."""
        return within(self.namespace, f"/{name.lstrip('/')}")[1:] if self.namespace and name else name

    def with_body_frame(self, settings: Settings) -> Settings:
        """Return the settings by which /tf_static is read, in flight and in a recording."""
        return replace(settings, body_frame=self.frame(settings.body_frame))

    def follow_graph(self) -> None:
        """Call a few times a second."""
        if (search := self._search) and search.turns_to_root(time.monotonic()):
            self.namespace = ""
        if search and search.is_in_doubt:
            self._notices.add(
                "two_cameras",
                f"There are two cameras: {search.root} is used, and {search.own} has appeared since.",
                "Set topics.image, or start the node with the launch file's namespace:=.",
            )
