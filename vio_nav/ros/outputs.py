"""The node's publishers. They are reliable, which serves every kind of subscriber."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import Image, NavSatFix, PointCloud2

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Estimate, Frame
from vio_nav.core.settings import Settings
from vio_nav.estimation.predictor import Carried
from vio_nav.ros import messages
from vio_nav.ros.namespaces import Names
from vio_nav.ros.runtime import message_class
from vio_nav.vision.tracker import Tracks

DEPTH = 100
MOST_PATH_POSES, FIRST_PATH_INTERVAL_S = 500, 0.2
LANDMARKS_EVERY_S = 0.2


class Outputs:
    def __init__(self, node: Node, settings: Settings, names: Names, record: Callable[[str, Any], None] | None) -> None:
        self._settings, self._names, self._record = settings, names, record
        self._pose = node.create_publisher(PoseStamped, "vio/pose", DEPTH)
        self._odometry = node.create_publisher(Odometry, "vio/odometry", DEPTH)
        self._fix = node.create_publisher(NavSatFix, "vio/fix", DEPTH)
        self._odometry_imu: Any = settings.output_rate_hz and node.create_publisher(Odometry, "vio/odometry_imu", DEPTH)
        self._landmarks, self._landmarks_t = node.create_publisher(PointCloud2, "vio/landmarks", 1), -math.inf
        self._path = node.create_publisher(Path, "vio/path", 1)
        self._debug = node.create_publisher(Image, "vio/debug_image", 1)
        status_type = message_class("vio_nav/msg/VioStatus")  # absent from a pip install
        self._status: Any = status_type and node.create_publisher(status_type, "vio/status", DEPTH)
        self._tf: Any = None
        self._publishes_pose = settings.publish_tf
        if settings.publish_tf or settings.map_frame:
            tf_type = message_class("tf2_msgs/msg/TFMessage")
            if tf_type is None:
                raise InputError(
                    "frames.publish_tf and frames.map need the package tf2_msgs. Install it, or turn them off."
                )
            self._tf = node.create_publisher(tf_type, "/tf", DEPTH)
        self._trail: list[PoseStamped] = []  # thinned by half whenever it is full
        self._trail_t, self._trail_interval_s, self._resets = -math.inf, FIRST_PATH_INTERVAL_S, 0

    @property
    def _frames(self) -> tuple[str, str]:
        return self._names.frame(self._settings.odom_frame), self._names.frame(self._settings.body_frame)

    def publish_pose(self, estimate: Estimate) -> None:
        odom, body = self._frames
        self._publish(self._pose, partial(messages.pose, estimate, odom))
        self._publish(self._odometry, partial(messages.odometry, estimate, odom, body))
        transforms = [messages.transform(estimate, odom, body)] if self._publishes_pose else []
        if estimate.place:
            self._publish(self._fix, partial(messages.fix, estimate, body))
            if map_frame := self._names.frame(self._settings.map_frame):
                transforms.append(messages.map_transform(estimate, map_frame, odom))
        if transforms:
            self._tf.publish(self._tf.msg_type(transforms=transforms))
        if estimate.resets != self._resets:
            self._trail, self._trail_t, self._trail_interval_s = [], -math.inf, FIRST_PATH_INTERVAL_S
            self._resets = estimate.resets
        if len(self._trail) >= MOST_PATH_POSES:
            self._trail, self._trail_interval_s = self._trail[::2], 2 * self._trail_interval_s
        if estimate.t - self._trail_t >= self._trail_interval_s:
            self._trail.append(messages.pose(estimate, odom))
            self._trail_t = estimate.t

    def publish_imu_pose(self, carried: Carried) -> None:
        self._odometry_imu.publish(messages.packed_odometry(carried, *self._frames))

    def publish_landmarks(self, estimate: Estimate, from_body: Callable[[], np.ndarray]) -> None:
        if abs(estimate.t - self._landmarks_t) > 0.95 * LANDMARKS_EVERY_S and self._landmarks.get_subscription_count():
            self._landmarks_t, points = estimate.t, estimate.position + from_body()
            points = points[np.isfinite(points).all(axis=1)]
            self._landmarks.publish(messages.landmarks(estimate, points, self._frames[0]))

    def publish_status(self, estimate: Estimate, status: Callable[[], Mapping[str, object]]) -> None:
        if self._status and self._status.get_subscription_count():
            self._status.publish(self._status.msg_type(header=messages.header(estimate, self._frames[0]), **status()))

    def publish_debug_image(self, frame: Frame, tracks: Tracks, state: str) -> None:
        if self._debug.get_subscription_count():
            self._debug.publish(messages.debug_image(frame, tracks, state, self._names.frame(messages.CAMERA_FRAME)))

    def publish_path(self) -> None:
        poses = list(self._trail)
        if poses and self._path.get_subscription_count():
            self._path.publish(Path(header=poses[-1].header, poses=poses))

    def _publish(self, publisher: Any, make: Callable[[], Any]) -> None:
        """A message costs more than the pose in it, so it is made only for a subscriber, or later by the recorder."""
        message = None
        if publisher.get_subscription_count():
            publisher.publish(message := make())
        if self._record:
            self._record(f"/{publisher.topic}", message or make)
