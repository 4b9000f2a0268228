"""Subscriptions that are read in batches. Waking rclpy's executor for each inertial message costs half a core.

rclpy has no public way to take a message. `Polled.drain` is the one place that uses its private handle, and where that
does not answer as expected, the executor serves these subscriptions like any others.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node

MOST_IN_A_BATCH = 500


class Polled(CallbackGroup):
    """The executor does not wait on this group's subscriptions. Their messages stay in DDS's queue until `drain`."""

    def __init__(self) -> None:
        super().__init__()
        self.is_polling = True

    def can_execute(self, entity: Any) -> bool:
        return not self.is_polling

    def beginning_execution(self, entity: Any) -> bool:
        return not self.is_polling

    def ending_execution(self, entity: Any) -> None:
        pass

    def drain(self, node: Node) -> None:
        for subscription in node.subscriptions if self.is_polling else ():
            if subscription.callback_group is self:
                quick = _quick_deserialiser(subscription.msg_type)
                for _ in range(MOST_IN_A_BATCH):
                    try:
                        taken = _take(subscription, quick is not None)
                    except (AttributeError, TypeError):
                        self.is_polling = False
                        node.get_logger().info("This rclpy cannot be polled, so inertial messages cost more time.")
                        return
                    if taken is None:
                        break
                    if message := quick(taken) if quick else taken:
                        subscription.callback(message)


def _take(subscription: Any, is_raw: bool) -> Any:
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, is_raw)
    return taken and taken[0]


@cache
def _quick_deserialiser(message_type: Any) -> Callable[[bytes], Any] | None:
    """rosbags gives the same fields at a tenth of rclpy's cost. rosdep does not supply it, so it is optional."""
    try:
        from vio_nav.messages.typestore import STORE, deserialised
    except ImportError:
        return None
    name = f"{message_type.__module__.split('.')[0]}/msg/{message_type.__name__}"

    def deserialise(data: bytes) -> Any:
        try:
            return deserialised(data, name)
        except Exception:  # garbled bytes fail in many ways, and rclpy would drop them too
            return None

    return deserialise if name in STORE.types else None
