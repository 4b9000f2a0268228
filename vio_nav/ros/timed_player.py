"""Plays a bag to a running node, and times each image and IMU sample from its publication to its pose's arrival."""

import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings
from vio_nav.recording.bag import Bag
from vio_nav.recording.container import Record
from vio_nav.ros.runtime import message_class, ros_running


class Played(NamedTuple):
    latencies_ms: list[float]  # transport both ways included
    status: dict[str, str]  # the node's last diagnostic values
    poses: list[tuple[float, float, float, float]]  # time and position
    imu_latencies_ms: list[float]  # of /vio/odometry_imu


def play_and_time(bag: Path, rate: float, meanwhile: Callable[[], AbstractContextManager[Any]] = nullcontext) -> Played:
    """`meanwhile` is entered once the node has started, and left when its last pose is due."""
    sent: dict[tuple[int, ...], float] = {}
    imu_sent: dict[tuple[int, ...], float] = {}
    latencies_ms, status, poses, imu_latencies_ms = played = Played([], {}, [], [])
    sys.setswitchinterval(0.0005)  # or the listener's wait for the player would count as latency

    def on_record(record: Record) -> None:
        if "image" in record.topic:
            sent[struct.unpack_from("<iI", record.data, 4)] = time.monotonic()  # the header's stamp
        elif record.topic == Settings.imu_topic:
            imu_sent[struct.unpack_from("<iI", record.data, 4)] = time.monotonic()

    def on_imu_pose(data: bytes) -> None:
        if at := imu_sent.pop(struct.unpack_from("<iI", data, 4), None):
            imu_latencies_ms.append(1e3 * (time.monotonic() - at))

    def on_pose(pose: Any) -> None:
        stamp, point = pose.header.stamp, pose.pose.position
        if at := sent.pop((stamp.sec, stamp.nanosec), None):
            latencies_ms.append(1e3 * (time.monotonic() - at))
        poses.append((stamp.sec + stamp.nanosec / 1e9, point.x, point.y, point.z))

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
        node.create_subscription(
            message_class("nav_msgs/msg/Odometry"), "/vio/odometry_imu", on_imu_pose, 1000, raw=True
        )
        executor.add_node(node)
        listener = threading.Thread(target=executor.spin, daemon=True)
        listener.start()
        with closing(Player(Bag(bag, Notices()), Notices())) as player:
            player.wait_for_subscribers(stop)
            with meanwhile():
                player.play(rate, stop, on_record)
                stop.wait(0.5)
        interrupted = stop.wait(1.5)  # for the last diagnostics
        executor.shutdown()
        listener.join()
        node.destroy_node()
    if interrupted:
        raise KeyboardInterrupt
    return played
