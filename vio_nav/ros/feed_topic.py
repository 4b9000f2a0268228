"""The topic on which a bridge takes the feed, and whether the bridge is there."""

from typing import Any

from rclpy.node import Node

ONLOOKERS = ("rosbag2_recorder", "_ros2cli", "rviz", "rqt_", "foxglove_bridge", "rosbridge_", "plotjuggler")


class FeedTopic:
    def __init__(self, node: Node, message_type: Any, topic: str, qos: Any, remedy: str) -> None:
        self._node, self._publisher = node, node.create_publisher(message_type, topic, qos)
        self.name, self.publish = self._publisher.topic_name, self._publisher.publish
        self._remedy, self._has_bridge = remedy, False

    @property
    def objection(self) -> str:
        is_taken = self._has_bridge and self._publisher.get_subscription_count()
        return "" if is_taken else f"nothing listens on {self.name}: {self._remedy}"

    def close(self) -> None:
        self._node.destroy_publisher(self._publisher)

    def follow_graph(self) -> None:
        readers = self._node.get_subscriptions_info_by_topic(self.name)
        self._has_bridge = any(not reader.node_name.startswith(ONLOOKERS) for reader in readers)
