"""The link through MAVROS. Its sensor topics are ordinary inputs, whose faults `MavrosLink.mend` makes good."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from sensor_msgs.msg import Imu, NavSatFix

from vio_nav.autopilot import trim
from vio_nav.autopilot.announcer import Message
from vio_nav.autopilot.feed import NOT_HEARD, Report
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import Heard
from vio_nav.autopilot.parameter_check import ARDUPILOT, FLOAT, PX4, ParameterCheck
from vio_nav.core.errors import Notices
from vio_nav.core.samples import MagneticField
from vio_nav.core.settings import Settings, settings_from
from vio_nav.messages import roles
from vio_nav.messages.conversion import fix_of, imu_samples, stamp_ns
from vio_nav.ros import messages
from vio_nav.ros.feed_topic import FeedTopic
from vio_nav.ros.inputs import INERTIAL_QOS
from vio_nav.ros.polling import Polled
from vio_nav.ros.runtime import message_class

TOPICS = ("imu_topic", "velocity_topic", "pressure_topic", "gnss_topic", "magnetometer_topic")  # of Settings
FRAME_NAMES = ("odom_frame_id", "base_link_frame_id")  # MAVROS's parameters
PX4_ALONE, PLANE_ALONE = "EKF2_EV_CTRL", ("PTCH_TRIM_DEG", "TRIM_PITCH_CD")  # the autopilot's, which tell its kind
ASK_EVERY_S = 3.0
LONGEST_TRIM_WAIT_S = 30.0  # MAVROS fetches the autopilot's parameters 10 s after it connects
LARGEST_FIX_SKEW_S = 1.0
LONGEST_ANSWER_WAIT_S = 4.0
ATTITUDE_QUATERNION, PLANE_RATE_HZ = 31, 40.0

Values = dict[str, Any]


def in_namespace(settings: Settings, node_namespace: str) -> Settings:
    """With `topics.autopilot` filled in, and every topic that is the preset's moved there."""
    preset, namespace = settings_from({"autopilot": "mavros"}), settings.autopilot_topics.rstrip("/")
    if not namespace and settings.imu_topic != preset.imu_topic and settings.imu_topic.endswith("mavros/imu/data"):
        namespace = settings.imu_topic.removesuffix("/imu/data")
    namespace = namespace or f"{node_namespace.rstrip('/')}/mavros"
    moved: Values = {
        name: namespace + getattr(preset, name).removeprefix("/mavros")
        for name in TOPICS
        if getattr(settings, name) == getattr(preset, name)
    }
    return replace(settings, autopilot_topics=namespace, **moved)


class Reader:
    """Reads another node's parameters, and never waits for them."""

    def __init__(self, node: Node, other: str, take: Callable[[Values], None]) -> None:
        self.client, self._take = node.create_client(GetParameters, f"{other}/get_parameters"), take
        self._asked_at = -math.inf
        self._answer: Any = None

    @property
    def is_there(self) -> bool:
        return bool(self.client.service_is_ready())

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._asked_at > ASK_EVERY_S and self.is_there

    def ask(self, names: Sequence[str]) -> None:
        self._asked_at = time.monotonic()
        if self._answer is not None and not self._answer.done():
            self.client.remove_pending_request(self._answer)
        if names:
            self._answer = answer = self.client.call_async(GetParameters.Request(names=list(names)))
            answer.add_done_callback(partial(self._read, names))

    def _read(self, names: Sequence[str], answer: Any) -> None:
        fields = {
            ParameterType.PARAMETER_INTEGER: "integer_value",
            ParameterType.PARAMETER_DOUBLE: "double_value",
            ParameterType.PARAMETER_STRING: "string_value",
        }
        pairs = zip(names, answer.result().values, strict=False)
        self._take({name: getattr(value, fields[value.type]) for name, value in pairs if value.type in fields})


class MavrosLink:
    def __init__(
        self,
        node: Node,
        polled: Polled,
        settings: Settings,
        on_sample: Callable[[Heard], None],
        on_fix: Callable[[], None],
        notices: Notices,
    ) -> None:
        """`settings` are from `in_namespace`. `on_fix` is called when the autopilot's receiver has one."""
        self._node, self._on_sample, self._on_fix, self._notices = node, on_sample, on_fix, notices
        self._settings, base = settings, settings.autopilot_topics
        self._feed = FeedTopic(
            node, Odometry, f"{base}/odometry/out", 10, "install mavros_extras, or set topics.autopilot"
        )
        self.doubt = ""  # of whether this is our aircraft
        self._is_own = {
            roles.IMU: settings.imu_topic == f"{base}/imu/data",
            roles.GNSS: settings.gnss_topic == f"{base}/global_position/raw/fix",
            roles.MAGNETOMETER: settings.magnetometer_topic == f"{base}/imu/mag",
        }
        subscribe = partial(node.create_subscription, qos_profile=INERTIAL_QOS, callback_group=polled)
        local = subscribe(PoseStamped, f"{base}/local_position/pose", self._pose)
        on_earth = subscribe(NavSatFix, f"{base}/global_position/global", self._place)
        self.sources: dict[type, str] = {LocalPosition: local.topic_name, GlobalPosition: on_earth.topic_name}
        self._subscriptions = [local, on_earth]
        if self._is_own[roles.IMU] and settings.method == "fused":
            self._subscriptions.append(subscribe(Imu, f"{base}/imu/data_raw", self._raw_imu))
        if not self._is_own[roles.GNSS]:
            self._subscriptions.append(subscribe(NavSatFix, f"{base}/global_position/raw/fix", self._fix))
        self._answers: Any = None  # MAVROS publishes one for each answer to its TIMESYNC
        self._answered_at, self._asks_for_time, self._has_parameter_node = -math.inf, False, False
        if kind := message_class("mavros_msgs/msg/TimesyncStatus"):
            self._answers = subscribe(kind, f"{base}/timesync_status", self._answer)
            self._subscriptions.append(self._answers)
        self._text_type = text_type = message_class("mavros_msgs/msg/StatusText")
        self._texts = node.create_publisher(text_type, f"{base}/statustext/send", 10) if text_type else None
        self._intervals: Any = None
        # MAVROS's own node is the first under its launch files, and the second under `ros2 run`.
        self._frame_readers = [Reader(node, other, self._take_frames) for other in (f"{base}/mavros", base)]
        self._parameter_reader = Reader(node, f"{base}/param", self._take_parameters)
        self._frames: tuple[str, str] | None = None
        self._check: ParameterCheck | None = None
        self._trim = trim.Trim()
        self._is_naming_frames = self._is_released = self._has_raw_imu = self._is_plane = False
        self._imu_stamp: Any = None
        self._first_imu_at = math.inf

    @property
    def objection(self) -> str:
        lacks_trim = self._imu_stamp is not None and not self._is_released
        is_waiting = lacks_trim or (self._is_naming_frames and self._frames is None)
        return self.doubt or self._feed.objection or ("waiting for MAVROS to give the parameters" if is_waiting else "")

    @property
    def unanswered(self) -> str:
        """Without its time plugin, MAVROS still has the parameters only if the autopilot has answered it once."""
        if self._asks_for_time:
            is_heard = time.monotonic() - self._answered_at < LONGEST_ANSWER_WAIT_S
            return "" if is_heard else f"{NOT_HEARD}: nothing on {self._answers.topic_name}, so check MAVROS's link"
        lacks_parameters = self._has_parameter_node and self._check is None
        return f"{NOT_HEARD}: MAVROS has none of its parameters, so check MAVROS's link" if lacks_parameters else ""

    def send(self, report: Report) -> None:
        """MAVROS knows the turn to NED for its own two frames only, and sends garbage for others."""
        self._feed.publish(messages.odometry(report.estimate, *self._frames or ("odom", "base_link")))

    def say(self, message: Message) -> None:
        if self._texts:
            self._texts.publish(self._text_type(severity=message.severity, text=message.text))

    def close(self) -> None:
        self._feed.close()
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        readers = *self._frame_readers, self._parameter_reader
        for client in filter(None, [self._intervals, *(reader.client for reader in readers)]):
            self._node.destroy_client(client)
        if self._texts:
            self._node.destroy_publisher(self._texts)

    def follow_graph(self) -> None:
        self._is_naming_frames = any(reader.is_there for reader in self._frame_readers)
        self._asks_for_time = bool(self._answers and self._node.count_publishers(self._answers.topic_name))
        self._has_parameter_node = self._parameter_reader.is_there
        self._feed.follow_graph()
        if (
            not (self._asks_for_time or self._has_parameter_node)
            and time.monotonic() - self._first_imu_at > ASK_EVERY_S
        ):
            self._notices.add(
                "unverified",
                "Nothing shows whether the autopilot hears MAVROS.",
                "Load MAVROS's plugins sys_time and param.",
            )
        for reader in self._frame_readers:
            if reader.is_due:
                reader.ask(FRAME_NAMES)
        if self._check:
            self._check.warn()
        if self._parameter_reader.is_due:
            names = self._check.to_ask() if self._check else [*trim.NAMES, PX4_ALONE]
            self._parameter_reader.ask(names + [*PLANE_ALONE] * ("VISO_SCALE" in names and not self._is_plane))
            if self._is_plane:
                self._ask_for_quaternion()

    def mend(self, role: roles.Role, message: Any) -> bool:
        """Returns whether the message is held back."""
        if not self._is_own.get(role):
            return False
        if role is roles.IMU:
            self._imu_stamp = message.header.stamp
            if self._has_raw_imu:  # these accelerations only repeat the last of those, under a new stamp
                message.linear_acceleration_covariance = np.array([-1.0, *[0.0] * 8])
        elif role is roles.GNSS:
            self._fix(message)
        else:
            field = message.magnetic_field
            field.x, field.y, field.z = self._trim.applied(MagneticField(0.0, (field.x, field.y, field.z))).tesla
        return role is not roles.GNSS and self._waits_for_trim()

    def _waits_for_trim(self) -> bool:
        """The estimator could not tell a later turn of the IMU from a bias, so it starts only once that is known."""
        if not self._is_released:
            self._first_imu_at = min(self._first_imu_at, time.monotonic())
            is_overdue = time.monotonic() - self._first_imu_at > LONGEST_TRIM_WAIT_S
            self._is_released = self._check is not None or is_overdue or not self._parameter_reader.is_there
        return not self._is_released

    def _fix(self, message: Any) -> None:
        """ArduPilot stamps a lost fix with the last good one's time, and PX4 1.18 every fix on another clock."""
        has_fix, stamp = message.status.status >= 0, self._imu_stamp
        if has_fix and fix_of(message):
            self._on_fix()
        if stamp and (not has_fix or abs(stamp.sec + (stamp.nanosec - stamp_ns(message)) / 1e9) > LARGEST_FIX_SKEW_S):
            message.header.stamp = stamp

    def _raw_imu(self, message: Any) -> None:
        w, f = message.angular_velocity, message.linear_acceleration
        samples = imu_samples(stamp_ns(message) / 1e9, (w.x, w.y, w.z), (f.x, f.y, f.z), is_frd=False)
        self._has_raw_imu |= bool(samples)
        if not self._waits_for_trim():
            for sample in samples:
                self._on_sample(self._trim.applied(sample))

    def _answer(self, message: Any) -> None:
        self._answered_at = time.monotonic()

    def _pose(self, message: Any) -> None:
        point = message.pose.position
        self._on_sample(LocalPosition(stamp_ns(message) / 1e9, (point.x, point.y, point.z)))

    def _place(self, message: Any) -> None:
        if fix := fix_of(message):
            self._on_sample(GlobalPosition(fix.t, fix.place))

    def _take_frames(self, values: Values) -> None:
        self._frames = str(values.get(FRAME_NAMES[0]) or "odom"), str(values.get(FRAME_NAMES[1]) or "base_link")

    def _take_parameters(self, values: Values) -> None:
        for name, value in values.items():
            with suppress(ValueError):
                self._trim.take(name, float(value))
                if self._check:
                    self._check.take(name, float(value), FLOAT)
        self._is_plane |= any(name in values for name in PLANE_ALONE)
        if self._check is None and (self._trim.is_known or PX4_ALONE in values):
            self._check = ParameterCheck(ARDUPILOT if self._trim.is_known else PX4, self._notices)

    def _ask_for_quaternion(self) -> None:
        """MAVROS prefers it to ArduPlane's ATTITUDE, which is trimmed. The autopilot forgets when it restarts."""
        if self._intervals is None:
            with suppress(ImportError):
                from mavros_msgs.srv import MessageInterval

                service = f"{self._settings.autopilot_topics}/set_message_interval"
                self._intervals = self._node.create_client(MessageInterval, service)
        if self._intervals is not None and self._intervals.service_is_ready():
            request = self._intervals.srv_type.Request(message_id=ATTITUDE_QUATERNION, message_rate=PLANE_RATE_HZ)
            self._intervals.call_async(request)
