"""A MAVLink 2 connection on its own thread. It greets, reconnects, and says when a message could not be sent."""

import math
import os
import re
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from vio_nav.autopilot.announcer import Message
from vio_nav.core.errors import InputError, Notices

try:
    from pymavlink import mavutil
    from pymavlink.dialects.v20 import common as mavlink
except ImportError:
    raise InputError("MAVLink needs pymavlink. Install it: pip install pymavlink pyserial") from None

NETWORK_URL = re.compile(r"((udp|udpin|udpout|udpbcast|tcp|tcpin|mcast):)?[\w.-]+:(?P<port>\d{1,5})")
RETRY_S, LOST_AFTER_S = 0.5, 8.0
LONGEST_SEND_S = 0.1
BUFFER_BYTES, MOST_DATAGRAMS = 1 << 20, 2000  # that wait while this process gets no time; Linux may grant fewer


class SendError(Exception):
    """Not an OSError, which pymavlink would swallow."""


class _LoudSocket(socket.socket):
    def sendto(self, *arguments: Any) -> int:
        try:
            return super().sendto(*arguments)
        except OSError as error:
            raise SendError(str(error)) from None


class Connection:
    """By itself it serves for `mavlink.status_url`: it sends heartbeats and what the pilot is told, no more."""

    def __init__(
        self, url: str, notices: Notices, setting: str, notice_kind: str, beside: "Connection | None" = None
    ) -> None:
        """`beside` is another connection, which may know the aircraft's system ID."""
        network = NETWORK_URL.fullmatch(url)
        is_device = url.startswith(("/", "uds:", "unix:")) and not os.path.isfile(url)  # pymavlink would run a file
        if not (0 < int(network["port"]) < 65536 if network else is_device):
            raise InputError(
                f"{setting} is {url[:80]!r}. Give udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT, or a serial "
                "port and its baud rate, such as /dev/ttyUSB0,921600."
            )
        self.url, self.system = url, 0  # the latter is the aircraft's, once it is known
        self.pause_s = 0.0  # between batches: each waking costs as much as several messages
        self.around_batch: Callable[[], AbstractContextManager[None]] = nullcontext
        self._came_after = self._read_at = -math.inf  # the former holds for the whole of the current batch
        self._notices, self._setting, self._notice_kind = notices, setting, notice_kind
        self._beside = beside
        self._port: Any = None  # pymavlink's, while connected
        self._mav = mavlink.MAVLink(self, 1, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._sending, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="mavlink", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(timeout=1.0)

    def say(self, message: Message) -> None:
        self._offer(mavlink.MAVLink_statustext_message(message.severity, message.text.encode()))

    def write(self, data: bytes) -> None:
        """pymavlink's encoder calls this."""
        port = self._port
        if port is None:
            raise SendError(f"{self.url} is down")
        if not select.select([], [port.fd], [], LONGEST_SEND_S)[1] or port.write(data) == -1:
            raise SendError(f"{self.url} is full, too slow or gone")

    def _send(self, message: Any) -> None:
        if not self._sending.acquire(timeout=LONGEST_SEND_S):
            raise SendError(f"{self.url} is blocked")
        try:
            self._mav.srcSystem = (self._beside and self._beside.system) or self.system or 1
            self._mav.send(message)
        finally:
            self._sending.release()

    def _offer(self, message: Any) -> None:
        """For what is repeated anyway, or can be done without."""
        with suppress(Exception):  # the link may be closing under us; its own thread reports that
            self._send(message)

    def _run(self) -> None:
        while not self._closed.is_set():
            port = None
            try:
                port = mavutil.mavlink_connection(self.url, retries=0, udp_timeout=LOST_AFTER_S)
                if isinstance(port, mavutil.mavudp):
                    port.port = _LoudSocket(fileno=port.port.detach())
                    port.port.setblocking(False)
                    port.port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
                elif isinstance(port, mavutil.mavserial):
                    port.port.write_timeout = LONGEST_SEND_S
                self._serve(port)
            except Exception as error:  # sockets, pyserial and pymavlink each have their own
                self._notices.add(
                    self._notice_kind,
                    f"The MAVLink link {self.url} is down: {error}.",
                    f"Check {self._setting} and the cable. It is retried twice a second.",
                )
            self._port = None
            with suppress(Exception):
                if port:
                    port.close()
            self._closed.wait(RETRY_S)

    def _serve(self, port: Any) -> None:
        parser, greeted_at = mavlink.MAVLink(None), -1.0
        parser.robust_parsing, self._port = True, port
        while not self._closed.is_set():
            if time.monotonic() - greeted_at >= 1.0:
                greeted_at = time.monotonic()
                self._greet()
            if port.select(0.1):
                self._came_after, self._read_at = self._read_at, time.monotonic()
                messages = parser.parse_buffer(_all_waiting(port)) or []
                with self.around_batch():
                    for message in messages:
                        self._receive(message)
                if (pause_s := self._read_at + self.pause_s - time.monotonic()) > 0:
                    time.sleep(pause_s)

    def _greet(self) -> None:
        kind, state = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
        self._offer(mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, state, 3))

    def _receive(self, message: Any) -> None:
        """An autopilot that forwards also passes on other aircraft, so only the first heartbeat counts."""
        if message.get_type() == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self.system = self.system or message.get_srcSystem()


def _all_waiting(port: Any) -> bytes:
    """Of a port that reads as ready. A thread that took one message at each turn would fall ever further behind."""
    parts = [port.recv(1 << 16) or b""]
    if not parts[0]:
        if isinstance(port, mavutil.mavtcp):
            raise ConnectionError("the other end closed it")
        time.sleep(0.005)  # a listening TCP port reads as ready while it has no client
    while isinstance(port, mavutil.mavudp) and len(parts) < MOST_DATAGRAMS and (data := port.recv()):
        parts.append(data)
    return b"".join(parts)
