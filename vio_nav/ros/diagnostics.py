"""How the node says what is wrong, its own defects included: in the log, throttled, and on /diagnostics."""

import math
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from vio_nav.core.errors import Notice, Notices
from vio_nav.core.samples import State

LOG_EVERY_S = 10.0
CURRENT_FOR_S = 2.5
REMEDY = "This is a defect: please report it."


@contextmanager
def surviving(notices: Notices, output: str) -> Iterator[None]:
    """Report an exception in one of the outputs, and fly on."""
    try:
        yield
    except Exception:
        cause = f"The {output} output failed. The estimate is not affected.\n{traceback.format_exc()}"
        notices.add(f"output:{output}", cause, REMEDY)


class Diagnostics:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.prefix = ""  # of the entries' names, since all aircraft share /diagnostics
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._lock = threading.Lock()
        self._current: dict[str, tuple[float, Notice]] = {}
        self._logged_at: dict[str, float] = {}

    def notice(self, kind: str, notice: Notice) -> None:
        now = time.monotonic()
        with self._lock:
            self._current[kind] = now, notice
            if now - self._logged_at.get(kind, -math.inf) < LOG_EVERY_S:
                return
            self._logged_at[kind] = now
        if notice.remedy:
            self._node.get_logger().warning(str(notice))
        elif notice.count == 1:
            self._node.get_logger().info(str(notice))

    def publish(self, status: Mapping[str, object]) -> DiagnosticArray:
        """One entry for the estimator, and one for each thing that is wrong now."""
        with self._lock:
            current = {
                kind: notice for kind, (at, notice) in self._current.items() if time.monotonic() - at < CURRENT_FOR_S
            }
        is_well = status["state"] == State.TRACKING.value and not any(notice.remedy for notice in current.values())
        entries = [
            self._entry("estimator", DiagnosticStatus.OK if is_well else DiagnosticStatus.WARN, status["state"], status)
        ]
        for kind, notice in current.items():
            level = DiagnosticStatus.ERROR if kind.startswith(("silent", "clocks")) else DiagnosticStatus.WARN
            level = level if notice.remedy else DiagnosticStatus.OK
            entries.append(self._entry(kind, level, notice, {"count": notice.count}))
        message = DiagnosticArray(status=entries)
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
        return message

    def _entry(self, name: str, level: bytes, words: object, values: Mapping[str, object]) -> DiagnosticStatus:
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        node = self.prefix + self._node.get_name()
        return DiagnosticStatus(level=level, name=f"{node}: {name}", message=str(words), hardware_id=node, values=pairs)
