"""The link to PX4 over uXRCE-DDS."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from vio_nav.autopilot import px4
from vio_nav.autopilot.feed import NOT_HEARD, UNTIED, Report
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import Heard
from vio_nav.core.errors import InputError, Notices
from vio_nav.messages import roles
from vio_nav.ros.feed_topic import FeedTopic
from vio_nav.ros.health import Health
from vio_nav.ros.inputs import INERTIAL_QOS
from vio_nav.ros.polling import Polled
from vio_nav.ros.runtime import message_class

QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LOCAL, GLOBAL = "vehicle_local_position", "vehicle_global_position"
LONGEST_ANSWER_WAIT_S = 4.0


class Px4Link:
    def __init__(
        self,
        node: Node,
        polled: Polled,
        namespace: str,
        on_sample: Callable[[Heard], None],
        health: Health,
        notices: Notices,
    ) -> None:
        self._odometry_type, inputs = message_class("px4_msgs/msg/VehicleOdometry"), px4.Px4Inputs()
        if self._odometry_type is None:
            raise InputError(
                "autopilot:=px4 needs the package px4_msgs. Build the branch that matches your firmware in your "
                "workspace and source it, or use autopilot:=mavlink."
            )
        self._node, self._on_sample, self._notices = node, on_sample, notices
        readings: list[tuple[str, str, Callable[[Any], list[Heard]], list[roles.Role]]] = [
            ("vehicle_attitude", "VehicleAttitude", inputs.attitude, [roles.IMU]),
            (LOCAL, "VehicleLocalPosition", inputs.local_position, [roles.VELOCITY, roles.PRESSURE]),
            ("estimator_status_flags", "EstimatorStatusFlags", inputs.status_flags, []),
            ("sensor_combined", "SensorCombined", inputs.imu, []),
            ("vehicle_magnetometer", "VehicleMagnetometer", inputs.field, []),
            ("vehicle_gps_position", "SensorGps", inputs.gnss, []),
            (GLOBAL, "VehicleGlobalPosition", inputs.global_position, []),
        ]
        self._topics: dict[str, str] = {}
        self._subscriptions = []
        self._heard: set[str] = set()
        self._mismatch = ""
        self.doubt = ""  # of whether this is our aircraft
        for name, type_name, convert, served in readings:
            if kind := message_class(f"px4_msgs/msg/{type_name}"):
                topic, callback = px4.topic_for(f"{namespace}/out/{name}", kind), partial(self._receive, name, convert)
                subscription = node.create_subscription(kind, topic, callback, INERTIAL_QOS, callback_group=polled)
                self._subscriptions.append(subscription)
                self._topics[name] = subscription.topic_name
            for role in served:
                health.watch(role, self._topics[name], [f"px4_msgs/msg/{type_name}"])
        self.sources: dict[type, str] = {
            LocalPosition: f"valid {self._topics[LOCAL]}",
            GlobalPosition: self._topics[GLOBAL],
        }
        topic = px4.topic_for(f"{namespace}/in/vehicle_visual_odometry", self._odometry_type)
        self._feed = FeedTopic(node, self._odometry_type, topic, QOS, "start the agent, or set topics.autopilot")
        self._requests: Any = None  # for a message's format, which PX4 answers with no other effect
        self._answered_at = -math.inf
        request, response = (message_class(f"px4_msgs/msg/MessageFormat{end}") for end in ("Request", "Response"))
        if request and response:
            self._requests = node.create_publisher(request, f"{namespace}/in/message_format_request", QOS)
            topic = f"{namespace}/out/message_format_response"
            subscription = node.create_subscription(response, topic, self._answer, INERTIAL_QOS, callback_group=polled)
            self._subscriptions.append(subscription)

    @property
    def objection(self) -> str:
        """PX4 publishes its local position even when it has none, so without that topic nothing is known."""
        unheard = "" if LOCAL in self._heard else UNTIED.format(self._topics[LOCAL])
        return self.doubt or self._mismatch or self._feed.objection or unheard

    @property
    def unanswered(self) -> str:
        if self._requests is None or time.monotonic() - self._answered_at < LONGEST_ANSWER_WAIT_S:
            return ""
        return f"{NOT_HEARD}: it does not answer on {self._requests.topic_name}, so check the agent's link"

    def send(self, report: Report) -> None:
        self._feed.publish(px4.fill_odometry(self._odometry_type(), report, time.time_ns()))

    def close(self) -> None:
        self._feed.close()
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        if self._requests:
            self._node.destroy_publisher(self._requests)

    def follow_graph(self) -> None:
        self._feed.follow_graph()
        if self._requests:
            self._requests.publish(px4.fill_format_request(self._requests.msg_type(), time.time_ns()))
        absent = [topic for name, topic in self._topics.items() if name not in self._heard]
        absent += [self._feed.name] if self._feed.objection else []
        present = [topic for topic, _ in self._node.get_topic_names_and_types()]
        mismatch = ""
        for topic in absent:
            if (other := px4.other_version(topic, present)) and self._is_px4s(other):
                mismatch = f"px4_msgs is of the wrong branch: it expects {topic}, and the firmware has {other}"
                self._notices.add("px4_msgs", f"{mismatch}.", "Build the branch that matches your firmware.")
        self._mismatch = mismatch

    def _answer(self, message: Any) -> None:
        self._answered_at = time.monotonic()

    def _is_px4s(self, topic: str) -> bool:
        return bool(self._node.count_publishers(topic) if "/out/" in topic else self._node.count_subscribers(topic))

    def _receive(self, name: str, convert: Callable[[Any], list[Heard]], message: Any) -> None:
        self._heard.add(name)
        try:
            for sample in convert(message):
                self._on_sample(sample)
        except InputError as error:
            self._notices.add("skipped:px4", f"Skipped a message on {self._topics[name]}.", str(error))
