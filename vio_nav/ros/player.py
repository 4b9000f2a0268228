"""Publishes a bag's messages as they were recorded, with /clock. A player in a namespace moves the topics there."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock

from vio_nav.core.errors import InputError, Notices
from vio_nav.messages import roles
from vio_nav.messages.typestore import STORE, as_written
from vio_nav.recording.bag import Bag
from vio_nav.recording.bag_writer import offered_qos
from vio_nav.recording.container import Record
from vio_nav.recording.node_recording import SETTINGS
from vio_nav.ros.namespaces import within
from vio_nav.ros.runtime import message_class

CLOCK_INTERVAL_S = 0.02
LONGEST_WAIT_S, SETTLED_S = 6.0, 1.0  # for subscribers
LONGEST_CATCH_UP_S = 0.1  # after a stall, playing goes on from there: a burst would overrun the subscribers
# The clock and the node's own outputs would double up, and the usual inputs of an autopilot could reach a real one.
WITHHELD = re.compile(
    r"^/?(clock|rosout|parameter_events)$|(^|/)(vio|fmu/in|vision_pose|vision_speed|mocap|fake_gps)/"
    r"|(odometry/out|/joy|/ap/tf)$|setpoint|cmd_"
)


class Player:
    def __init__(self, bag: Bag, notices: Notices) -> None:
        self._bag, self._node = bag, Node("vio_nav_player", start_parameter_services=False)
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self._publishers: dict[str, Any] = {}
        for topic, type_name in bag.types.items():
            kind = message_class(type_name) if type_name in STORE.types else None
            if kind and not WITHHELD.search(topic) and not (topic == "/diagnostics" and SETTINGS in bag.types):
                latched = offered_qos(topic, type_name)
                qos = QoSProfile(depth=20 if "Image" in type_name else 1000)
                qos = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL) if latched else qos
                with suppress(InvalidTopicNameException):
                    moved = within(self._node.get_namespace(), topic)
                    self._publishers[topic] = self._node.create_publisher(kind, moved, qos)
        if left_out := sorted(bag.types.keys() - self._publishers.keys()):
            notices.add("left_out", f"Not played, being outputs, commands or of unknown type: {', '.join(left_out)}.")
        if not self._publishers:
            raise InputError(f"The bag {bag.path} has no topic that can be played. Is it the right bag?")

    @property
    def message_count(self) -> int:
        return sum(self._bag.counts[topic] for topic in self._publishers)

    def wait_for_node(self, stop: threading.Event) -> None:
        """Wait until a node in this namespace has started, however long a busy computer takes."""
        service = self._node.resolve_service_name("vio/reset")  # which it makes after its subscriptions
        while service not in dict(self._node.get_service_names_and_types()) and not stop.wait(0.05):
            pass

    def wait_for_subscribers(self, stop: threading.Event) -> None:
        """Wait until their number has settled, so that the first messages are not lost to discovery."""
        started = changed = time.monotonic()
        count = 0
        while not stop.wait(0.05):
            now, matched = time.monotonic(), sum(each.get_subscription_count() for each in self._publishers.values())
            if matched != count:
                count, changed = matched, now
            if now - changed > SETTLED_S and ((count and not self._is_mistyped()) or now - started > LONGEST_WAIT_S):
                return

    def _is_mistyped(self) -> bool:
        """Tell whether a velocity's reader has another type. The node changes its own once it has seen ours."""
        return any(
            reader.topic_type != self._bag.types[topic]
            for topic, publisher in self._publishers.items()
            if self._bag.types[topic] in roles.VELOCITY.types
            for reader in self._node.get_subscriptions_info_by_topic(publisher.topic_name)
        )

    def play(self, rate: float, stop: threading.Event, on_record: Callable[[Record], object]) -> None:
        """`on_record` is called just before each record is published."""
        now_ns, due, clock_due = None, time.monotonic(), 0.0
        for record in self._bag.records(self._publishers):
            now_ns = record.time_ns if now_ns is None else min(now_ns, record.time_ns)
            while True:
                step_ns = min(record.time_ns - now_ns, round(1e9 * CLOCK_INTERVAL_S * rate))
                now_ns += step_ns
                due = max(due + step_ns / 1e9 / rate, time.monotonic() - LONGEST_CATCH_UP_S)
                time.sleep(max(due - time.monotonic(), 0.0))
                if stop.is_set():
                    return
                if due >= clock_due:
                    clock_due, tick = due + CLOCK_INTERVAL_S, Clock()
                    tick.clock.sec, tick.clock.nanosec = divmod(now_ns, 10**9)
                    self._clock.publish(tick)
                if now_ns == record.time_ns:
                    break
            on_record(record)
            if record.data:
                self._publishers[record.topic].publish(as_written(bytes(record.data), self._bag.types[record.topic]))

    def close(self) -> None:
        time.sleep(0.2)  # best-effort readers acknowledge nothing
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=1))
        self._node.destroy_node()
