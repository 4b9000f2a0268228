"""Plays a bag to a running node, and times each image from its publication to the arrival of its pose."""

import struct
import threading
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from vio_nav.core.errors import Notices
from vio_nav.recording.bag import Bag
from vio_nav.recording.container import Record
from vio_nav.ros.runtime import message_class, ros_running


def play_and_time(bag: Path, rate: float) -> tuple[list[float], dict[str, str]]:
    """The latencies in milliseconds, transport both ways included, and the node's last diagnostic values."""
    sent: dict[tuple[int, ...], float] = {}
    latencies_ms: list[float] = []
    status: dict[str, str] = {}

    def on_record(record: Record) -> None:
        if "image" in record.topic:
            sent[struct.unpack_from("<iI", record.data, 4)] = time.monotonic()  # the header's stamp

    def on_pose(pose: Any) -> None:
        latencies_ms.append(1e3 * (time.monotonic() - sent[pose.header.stamp.sec, pose.header.stamp.nanosec]))

    def on_diagnostics(message: Any) -> None:
        status.update((pair.key, pair.value) for pair in message.status[0].values)

    with ros_running([]) as stop:
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.node import Node

        from vio_nav.ros.player import Player

        node, executor = Node("vio_nav_benchmark"), SingleThreadedExecutor()
        node.create_subscription(message_class("geometry_msgs/msg/PoseStamped"), "/vio/pose", on_pose, 1000)
        node.create_subscription(
            message_class("diagnostic_msgs/msg/DiagnosticArray"), "/diagnostics", on_diagnostics, 10
        )
        executor.add_node(node)
        listener = threading.Thread(target=executor.spin, daemon=True)
        listener.start()
        with closing(Player(Bag(bag, Notices()), Notices())) as player:
            player.wait_for_subscribers(stop)
            player.play(rate, stop, on_record)
        interrupted = stop.wait(1.5)  # for the last diagnostics
        executor.shutdown()
        listener.join()
        node.destroy_node()
    if interrupted:
        raise KeyboardInterrupt
    return latencies_ms, status
