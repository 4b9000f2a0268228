"""Subscriptions that are read in batches, past rclpy's executor, which costs a millisecond each time that it wakes.

rclpy has no public way to wait for a message or to take one. This is the one place that uses its private handles, and
where those are absent, the executor serves these subscriptions like any others.
"""

import math
import struct
import time
import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from operator import itemgetter
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.executors import Executor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from std_msgs.msg import Empty

from vio_nav.core.errors import Notices
from vio_nav.messages import roles
from vio_nav.messages.frame_rate import STAMP_END
from vio_nav.ros.diagnostics import REMEDY

SPIN_EVERY_S = 0.5  # for what only the executor can wait on
CLOCK = "rosgraph_msgs/msg/Clock"
SMOOTH = {*roles.VELOCITY.types, *roles.PRESSURE.types, *roles.MAGNETOMETER.types}  # only read at the frames' stamps
THINNED_S = 0.04
LONGEST_WAIT_S = 5.0  # in DDS: a longer one is a step of the computer's clock

KINDS = ("subscription", "timer", "client", "service")

Taken = tuple[int, Callable[..., None], tuple[Any, ...]]  # its arrival, its callback and the arguments


class Arrivals:
    """When messages came, by this computer's clock. Fast DDS says so. Cyclone DDS gives the time of taking, or none."""

    def __init__(self) -> None:
        self._is_told = False  # some message has had a time of arrival from before it was taken
        self._emptied_ns = self._began_ns = 0

    def begin(self, now_ns: int) -> None:
        """Call before each round of taking."""
        self._emptied_ns, self._began_ns = self._began_ns, now_ns

    def of(self, infos: list[Mapping[str, int]]) -> list[int]:
        """Return the arrivals of what one subscription has taken, from DDS's information about each message.

        Failing those, the times of sending serve. The sender's clock may be another, so they are shifted by the least
        that puts them between the last round and this one.
        """
        received = [info.get("received_timestamp") or 0 for info in infos]
        self._is_told = self._is_told or any(0 < each < self._began_ns for each in received)
        if self._is_told or not infos:
            return received
        sent = [info.get("source_timestamp") or self._began_ns for info in infos]
        shift_ns = min(max(self._emptied_ns - sent[0], 0), self._began_ns - sent[-1])
        return [each + shift_ns for each in sent]


class _Waiter:
    """A wait set that is made anew only when its size changes."""

    def __init__(self, node: Node) -> None:
        self._context, self._sizes = node.context.handle, list[int]()
        self._set: Any = None
        self._additions: list[tuple[Callable[[Any], None], Any]] = []

    def watch(self, *handles: list[Any]) -> None:
        """Take the handles to wait on, in the order of KINDS."""
        if (sizes := list(map(len, handles))) != self._sizes:
            self._set, self._sizes = rclpy_implementation.WaitSet(sizes[0], 0, *sizes[1:], 0, self._context), sizes
        by_kind = zip(KINDS, handles, strict=True)
        self._additions = [(getattr(self._set, f"add_{kind}"), handle) for kind, some in by_kind for handle in some]

    @property
    def has_other_work(self) -> bool:
        """Whether the last wait found more than subscriptions ready."""
        return any(map(self._set.get_ready_entities, KINDS[1:]))

    def ready(self, end: float) -> set[int]:
        """Wait until this time.monotonic() at most, and return the pointers of the subscriptions with a message."""
        self._set.clear_entities()
        for add, handle in self._additions:
            add(handle)
        self._set.wait(max(round(1e9 * (end - time.monotonic())), 0))
        return set(self._set.get_ready_entities("subscription"))


class Polled(CallbackGroup):
    """The executor does not wait on this group's subscriptions. Their messages stay in DDS's queue until `drain`.

    An image ends the wait, and its callback also gets DDS's information about it.
    """

    def __init__(self, node: Node, notices: Notices) -> None:
        super().__init__()
        self.is_polling, self._notices = _can_be_polled(node), notices
        if not self.is_polling:
            node.get_logger().info("This rclpy cannot be polled, so each message costs more time.")
        self.urgent: Collection[str] = ()  # the types whose messages are served during the wait, as they come
        self.thins = False  # set it to leave out, before they are deserialised, the messages that add little
        self._lens = b""
        self.around_batch: Callable[[], AbstractContextManager[None]] = nullcontext
        self._waiter, self._urgent_waiter, self._spun_at = _Waiter(node), _Waiter(node), 0.0
        self._arrival_ns, self._arrivals = 0, Arrivals()

    @property
    def arrival(self) -> float:
        """The time.monotonic() at which DDS got the message whose callback is running."""
        waited_s = (time.time_ns() - self._arrival_ns) / 1e9
        return time.monotonic() - (waited_s if 0 < waited_s < LONGEST_WAIT_S else 0.0)

    def can_execute(self, entity: Any) -> bool:
        return not self.is_polling

    def beginning_execution(self, entity: Any) -> bool:
        return not self.is_polling

    def ending_execution(self, entity: Any) -> None:
        pass

    def adopt_clock(self, node: Node) -> None:
        """Where nothing needs a replay's clock to the millisecond."""
        for subscription in node.subscriptions:
            if type_name(subscription.msg_type) == CLOCK:
                self.add_entity(subscription)
                subscription.callback_group = self

    def spin_once(self, node: Node, executor: Executor, timeout_s: float) -> None:
        if not self.is_polling:
            executor.spin_once(timeout_s)
            return
        try:
            needs_executor, batch = self._wait(node, timeout_s), self._taken(node)
        except Exception:  # the executor can still fly the aircraft
            self.is_polling = False
            cause = f"Polling failed, so each message costs more time from now on.\n{traceback.format_exc()}"
            self._notices.add("polling", cause, REMEDY)
            return
        with self.around_batch():
            for self._arrival_ns, callback, arguments in batch:
                callback(*arguments)
        self._arrival_ns = 0
        if needs_executor or time.monotonic() - self._spun_at > SPIN_EVERY_S:
            self._spun_at = time.monotonic()
            executor.spin_once(0)

    def _wait(self, node: Node, timeout_s: float) -> bool:
        """Wait for an image, the timeout or work for the executor, and return whether it has some."""
        others = [each.handle for each in node.subscriptions if each.callback_group is not self]
        polled = [each for each in node.subscriptions if each.callback_group is self]
        ending = others + [each.handle for each in polled if _is_image(each)]
        end = time.monotonic() + timeout_s
        if urgent := {each.handle.pointer: each for each in polled if type_name(each.msg_type) in self.urgent}:
            self._serve_urgent(urgent, ending, end)
        work = ([each.handle for each in some] for some in (node.timers, node.clients, node.services))
        self._waiter.watch(ending, *work)
        ready = self._waiter.ready(0.0 if urgent else end)
        return self._waiter.has_other_work or any(handle.pointer in ready for handle in others)

    def _serve_urgent(self, urgent: Mapping[int, Any], ending: list[Any], end: float) -> None:
        """Serve these as they come, until one of `ending` has a message. Timers and services wait: they cost much."""
        self._urgent_waiter.watch([*ending, *(each.handle for each in urgent.values())], [], [], [])
        while time.monotonic() < end and (ready := self._urgent_waiter.ready(end)) and ready <= urgent.keys():
            for pointer in ready:
                self._serve_one(urgent[pointer])

    def _serve_one(self, subscription: Any) -> None:
        """Run the callback of a subscription's oldest message. The other subscriptions are left for the next batch."""
        quick = _quick_deserialiser(subscription.msg_type)
        with (handle := subscription.handle):
            taken = handle.take_message(subscription.msg_type, quick is not None)
        if taken and (message := quick(taken[0]) if quick else taken[0]) is not None:
            self._arrival_ns = taken[1].get("received_timestamp") or 0
            subscription.callback(message)

    def _taken(self, node: Node) -> list[Taken]:
        """In the order of arrival, so that after a stall no input seems to lag the others."""
        batch: list[Taken] = []
        self._arrivals.begin(time.time_ns())
        for subscription in node.subscriptions:
            if subscription.callback_group is self:
                quick, is_image = _quick_deserialiser(subscription.msg_type), _is_image(subscription)
                if not (taken := _take(subscription, quick is not None)):
                    continue
                taken = self._fewer(subscription, taken) if self.thins and quick else taken
                for (message, info), at_ns in zip(taken, self._arrivals.of([each[1] for each in taken]), strict=True):
                    if (message := quick(message) if quick else message) is not None:
                        batch.append((at_ns, subscription.callback, (message, info) if is_image else (message,)))
        batch.sort(key=itemgetter(0))
        return batch

    def _fewer(self, subscription: Any, taken: list[tuple[bytes, Any]]) -> list[tuple[bytes, Any]]:
        if (name := type_name(subscription.msg_type)) in roles.CAMERA_INFO.types:
            lens, self._lens = self._lens, taken[-1][0][STAMP_END:]
            return [] if lens == self._lens else taken
        return thinned(taken) if name in SMOOTH else taken


def _can_be_polled(node: Node) -> bool:
    """Try each of rclpy's private calls once, so that any later exception is known for a defect of ours."""
    probe = node.create_subscription(Empty, "~/_probe", lambda message: None, 1)
    try:
        wait_set = rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, node.context.handle)
        wait_set.clear_entities()
        wait_set.add_subscription(probe.handle)
        wait_set.wait(0)
        with probe.handle:
            probe.handle.take_message(Empty, True)
        for kind in KINDS:
            wait_set.get_ready_entities(kind)
        return hasattr(probe.handle, "pointer") and all(hasattr(wait_set, f"add_{kind}") for kind in KINDS)
    except (AttributeError, TypeError):
        return False
    finally:
        node.destroy_subscription(probe)


@cache
def type_name(message_type: Any) -> str:
    return f"{message_type.__module__.partition('.')[0]}/msg/{message_type.__name__}"


def _is_image(subscription: Any) -> bool:
    return type_name(subscription.msg_type) in roles.IMAGE.types


def _take(subscription: Any, is_raw: bool) -> list[Any]:
    """No more than its queue holds, or a publisher that is faster than this would keep the others waiting."""
    taken: list[Any] = []
    depth, kind = subscription.qos_profile.depth, subscription.msg_type
    with (handle := subscription.handle):
        while len(taken) < depth and (one := handle.take_message(kind, is_raw)):
            taken.append(one)
    return taken


def thinned(taken: list[tuple[bytes, Any]]) -> list[tuple[bytes, Any]]:
    """By the stamps, with which the messages begin. The newest stays, since a frame may be waiting for it."""
    kept, kept_t = [], math.inf
    for data, info in reversed(taken):
        if len(data) > STAMP_END:
            seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
            if not 0 <= kept_t - (t := seconds + nanoseconds / 1e9) < THINNED_S:
                kept.append((data, info))
                kept_t = t
    return kept[::-1]


@cache
def _quick_deserialiser(message_type: Any) -> Callable[[bytes], Any] | None:
    """rosbags gives the same fields at a tenth of rclpy's cost. It is optional."""
    try:
        from vio_nav.messages.typestore import STORE, deserialised
    except ImportError:
        return None
    name = type_name(message_type)

    def deserialise(data: bytes) -> Any:
        try:
            return deserialised(data, name)
        except Exception:  # garbled bytes fail in many ways, and rclpy would drop them too
            return None

    if name not in STORE.types or name in (CLOCK, *roles.IMAGE.types):
        return None
    deserialise(bytes([0, 1, 0, 0]))  # the library compiles its reader at the first message, which must not wait for it
    return deserialise
