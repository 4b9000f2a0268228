"""Where a node in a namespace finds its bridge, MAVROS or PX4's agent: in that namespace, or else at the root."""

import math
from typing import NamedTuple

from rclpy.node import Node

DISCOVERY_S = 2.0  # DDS may show one process this long before another


class Layout(NamedTuple):
    folder: str
    published: tuple[str, ...]  # any of them shows that the bridge is there
    feed: str


LAYOUTS = {
    "mavros": Layout("mavros", ("imu/data", "local_position/pose", "local_position/velocity_local"), "odometry/out"),
    "px4": Layout("fmu", ("out/vehicle_attitude", "out/sensor_combined"), "in/vehicle_visual_odometry"),
}


class BridgeSearch:
    """A bridge at the root may be another aircraft's, so it is taken only while nothing speaks for that."""

    def __init__(self, node: Node, preset: str) -> None:
        self._node, self._layout = node, LAYOUTS[preset]
        self.own, self.root = f"{node.get_namespace()}/{self._layout.folder}", f"/{self._layout.folder}"
        self.is_at_root = self._has_own = False
        self._root_since = math.inf

    @property
    def objection(self) -> str:
        is_in_doubt = self.is_at_root and self._has_own
        return f"two autopilots, {self.root} and {self.own}: set topics.autopilot" if is_in_doubt else ""

    def turns_to_root(self, now: float) -> bool:
        """Call a few times a second, since the bridge may start long after the node. True at most once."""
        self._has_own = self._has_own or self._is_there(self.own)
        if self.is_at_root or self._has_own:
            return False
        is_free = self._is_there(self.root) and not self._is_fed_by_another()
        self._root_since = min(self._root_since, now) if is_free else math.inf
        self.is_at_root = now - self._root_since > DISCOVERY_S
        return self.is_at_root

    def _is_there(self, base: str) -> bool:
        topics = (self._node.resolve_topic_name(f"{base}/{name}") for name in self._layout.published)
        return any(map(self._node.count_publishers, topics))

    def _is_fed_by_another(self) -> bool:
        """A node of our own name is an earlier start, which DDS has not yet forgotten."""
        node = self._node
        writers = node.get_publishers_info_by_topic(f"{self.root}/{self._layout.feed}")
        return any((each.node_namespace, each.node_name) != (node.get_namespace(), node.get_name()) for each in writers)
