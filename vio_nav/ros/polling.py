"""Subscriptions that are read in batches. Waking rclpy's executor for each inertial message costs half a core."""

from collections.abc import Callable
from functools import cache
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node

MOST_IN_A_BATCH = 500


class Polled(CallbackGroup):
    """The executor never waits on this group's subscriptions. Their messages stay in DDS's queue until `drain`."""

    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass

    def drain(self, node: Node) -> None:
        for subscription in node.subscriptions:
            if subscription.callback_group is self:
                quick = _quick_deserialiser(subscription.msg_type)
                for _ in range(MOST_IN_A_BATCH):
                    with subscription.handle:
                        taken = subscription.handle.take_message(subscription.msg_type, quick is not None)
                    if taken is None:
                        break
                    if message := quick(taken[0]) if quick else taken[0]:
                        subscription.callback(message)


@cache
def _quick_deserialiser(message_type: Any) -> Callable[[bytes], Any] | None:
    """rosbags gives the same fields at a tenth of rclpy's cost. rosdep does not supply it, so it is optional."""
    try:
        from vio_nav.messages.typestore import STORE
    except ImportError:
        return None
    name = f"{message_type.__module__.split('.')[0]}/msg/{message_type.__name__}"

    def deserialise(data: bytes) -> Any:
        try:
            return STORE.deserialize_cdr(data, name)
        except Exception:  # garbled bytes fail in many ways, and rclpy would drop them too
            return None

    return deserialise if name in STORE.types else None
