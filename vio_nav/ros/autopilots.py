"""The node's links to an autopilot, and the thread that feeds them."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix

from vio_nav.autopilot import px4
from vio_nav.autopilot.feed import RATE_HZ, Feed, Report
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import Heard
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Attitude, Height, Inertial, Velocity
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.messages.conversion import fix_of, stamp_ns
from vio_nav.ros import messages
from vio_nav.ros.health import Health
from vio_nav.ros.inputs import INERTIAL_QOS
from vio_nav.ros.polling import Polled
from vio_nav.ros.runtime import message_class

PX4_QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL)
ROLES = {Attitude: roles.IMU, Velocity: roles.VELOCITY, Height: roles.PRESSURE}


class Autopilots:
    def __init__(
        self,
        node: Node,
        polled: Polled,
        settings: Settings,
        on_sample: Callable[[Inertial], None],
        health: Health,
        notices: Notices,
    ) -> None:
        self.feed = Feed(settings.feed_max_sigma_m, settings.feed_max_blind_s)
        self._node, self._on_sample, self._health, self._notices = node, on_sample, health, notices
        self._settings, self._polled = settings, polled
        self._sinks: list[Callable[[Report], None]] = []
        self._link: Any = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="feed", daemon=True)

    def start(self) -> None:
        if self._settings.autopilot == "mavros":
            self._connect_mavros()
        elif self._settings.autopilot == "px4":
            self._connect_px4()
        if self._settings.mavlink_url:
            self._connect_mavlink()
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(timeout=1.0)
        if self._link:
            self._link.close()

    def _run(self) -> None:
        due, was_running = time.monotonic(), False
        while not self._closed.wait(max(due - time.monotonic(), 0.0)):
            due = max(due + 1 / RATE_HZ, time.monotonic() - 1 / RATE_HZ)
            report = self.feed.tick(time.monotonic())
            if report:
                for sink in self._sinks:
                    sink(report)
                if not was_running:
                    self._node.get_logger().info("The autopilot feed is running.")
            elif was_running:
                self._node.get_logger().warning(f"The autopilot feed has stopped: {self.feed.reason}.")
            was_running = report is not None

    def _connect_mavros(self) -> None:
        publisher = self._node.create_publisher(Odometry, "/mavros/odometry/out", 10)
        # MAVROS knows the turn to NED for these two names only, and sends garbage for others.
        self._sinks.append(lambda report: publisher.publish(messages.odometry(report.estimate, "odom", "base_link")))
        for kind, topic, callback in (
            (PoseStamped, "/mavros/local_position/pose", self._receive_mavros_pose),
            (NavSatFix, "/mavros/global_position/global", self._receive_mavros_place),
        ):
            self._node.create_subscription(kind, topic, callback, INERTIAL_QOS, callback_group=self._polled)

    def _receive_mavros_pose(self, message: PoseStamped) -> None:
        point = message.pose.position
        if math.isfinite(point.x + point.y + point.z):
            self._receive(LocalPosition(stamp_ns(message) / 1e9, (point.x, point.y, point.z)))

    def _receive_mavros_place(self, message: NavSatFix) -> None:
        if fix := fix_of(message):
            self._receive(GlobalPosition(fix.t, fix.place))

    def _connect_mavlink(self) -> None:
        from vio_nav.autopilot.mavlink_link import MavlinkLink

        url, clock = self._settings.mavlink_url, self._node.get_clock()
        for role in ROLES.values() if self._settings.mavlink_inertial else ():
            self._health.watch(role, f"the MAVLink link {url}", ())
        self._link = MavlinkLink(
            url, lambda: clock.now().nanoseconds, self._receive, self._settings.mavlink_inertial, self._notices
        )
        self._sinks.append(self._link.send)

    def _connect_px4(self) -> None:
        node, inputs, odometry_type = self._node, px4.Px4Inputs(), message_class("px4_msgs/msg/VehicleOdometry")
        if odometry_type is None:
            raise InputError(
                "autopilot:=px4 needs the package px4_msgs. Build the branch that matches your firmware in your "
                "workspace and source it, or use autopilot:=mavlink."
            )
        readings: list[tuple[str, str, Callable[[Any], list[Heard]], list[roles.Role]]] = [
            ("vehicle_attitude", "VehicleAttitude", inputs.attitude, [roles.IMU]),
            ("vehicle_local_position", "VehicleLocalPosition", inputs.local_position, [roles.VELOCITY, roles.PRESSURE]),
            ("estimator_status_flags", "EstimatorStatusFlags", inputs.status_flags, []),
            ("sensor_combined", "SensorCombined", inputs.imu, []),
            ("vehicle_gps_position", "SensorGps", inputs.gnss, []),
            ("vehicle_global_position", "VehicleGlobalPosition", inputs.global_position, []),
        ]
        for name, type_name, convert, served in readings:
            kind = message_class(f"px4_msgs/msg/{type_name}")
            topic = px4.topic_for(f"/fmu/out/{name}", kind)
            callback = partial(self._receive_px4, topic, convert)
            node.create_subscription(kind, topic, callback, INERTIAL_QOS, callback_group=self._polled)
            for role in served:
                self._health.watch(role, node.resolve_topic_name(topic), [f"px4_msgs/msg/{type_name}"])
        topic = px4.topic_for("/fmu/in/vehicle_visual_odometry", odometry_type)
        publisher = node.create_publisher(odometry_type, topic, PX4_QOS)
        self._sinks.append(lambda report: publisher.publish(px4.fill_odometry(odometry_type(), report, time.time_ns())))

    def _receive_px4(self, topic: str, convert: Callable[[Any], list[Heard]], message: Any) -> None:
        try:
            for sample in convert(message):
                self._receive(sample)
        except InputError as error:
            self._notices.add("skipped:px4", f"Skipped a message on {topic}.", str(error))

    def _receive(self, sample: Heard) -> None:
        if isinstance(sample, LocalPosition | GlobalPosition):
            self.feed.add(sample, time.monotonic())
            return
        if type(sample) in ROLES:
            self._health.inputs[ROLES[type(sample)]].arrived(sample.t)
        self._on_sample(sample)
