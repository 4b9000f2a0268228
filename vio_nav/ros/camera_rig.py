"""A rehearsal's side of ROS: it publishes the camera, and keeps what the node says."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CameraInfo, CompressedImage

from vio_nav.core.settings import Settings
from vio_nav.messages.conversion import stamp_ns
from vio_nav.messages.typestore import STORE


class CameraRig:
    def __init__(self, context: Any, namespace: str) -> None:
        self.odometry: list[tuple[float, ...]] = []  # time, east, north and their variances
        self._node = node = rclpy.create_node("vio_nav_rehearsal", context=context, namespace=namespace)
        self._image = node.create_publisher(CompressedImage, f"{Settings.image_topic[1:]}/compressed", 10)
        self._info = node.create_publisher(CameraInfo, Settings.camera_info_topic[1:], 10)
        node.create_subscription(Odometry, "vio/odometry", self._keep, 100)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(node)

    def publish(self, info: Any, image: Any) -> None:
        for publisher, message in ((self._info, info), (self._image, image)):
            publisher.publish(bytes(STORE.serialize_cdr(message, message.__msgtype__)))
        for _ in range(2):
            self._executor.spin_once(0)

    def close(self) -> None:
        self._node.destroy_node()

    def _keep(self, message: Odometry) -> None:
        point, covariance = message.pose.pose.position, message.pose.covariance
        self.odometry.append((stamp_ns(message) / 1e9, point.x, point.y, covariance[0], covariance[7]))


@contextmanager
def camera_rig(namespace: str) -> Iterator[CameraRig]:
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    rig = CameraRig(context, namespace)
    try:
        yield rig
    finally:
        rig.close()
        rclpy.shutdown(context=context)
