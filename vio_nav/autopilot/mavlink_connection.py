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
from vio_nav.autopilot.signing import timestamp_now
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


class _Parser(mavlink.MAVLink):
    """With a key, it refuses every message that is not signed with that."""

    def __init__(self, key: bytes | None) -> None:
        super().__init__(None)
        self.robust_parsing, self.signing.secret_key = True, key
        self.signing.allow_unsigned_callback = lambda parser, message_id: False  # so that refusals are counted

    def check_signature(self, *arguments: Any) -> bool:
        """Keep a wrong signature's time from barring the right ones that follow, as it would in pymavlink."""
        times = dict(self.signing.stream_timestamps)
        if not (is_right := bool(super().check_signature(*arguments))):
            self.signing.stream_timestamps = times
        return is_right


class Connection:
    """By itself it serves for `mavlink.status_url`: it sends heartbeats and what the pilot is told, no more."""

    def __init__(
        self,
        url: str,
        notices: Notices,
        setting: str,
        notice_kind: str,
        key: bytes | None = None,
        beside: "Connection | None" = None,
    ) -> None:
        """`key` turns signing on. `beside` is another connection, which may know the aircraft's system ID and time."""
        network = NETWORK_URL.fullmatch(url)
        is_device = url.startswith(("/", "uds:", "unix:")) and not os.path.isfile(url)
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
        signing, self._key, self._parser = self._mav.signing, key, _Parser(key)
        signing.secret_key, signing.sign_outgoing, signing.link_id = key, key is not None, int(beside is not None)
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
            if self._key:  # a board without a clock of its own may be years behind the autopilot
                heard = (each._parser.signing.timestamp + 1 for each in (self, self._beside) if each)
                self._mav.signing.timestamp = max(self._mav.signing.timestamp, timestamp_now(), *heard)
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
                self._serve(port := _opened(self.url))
            except Exception as error:  # sockets, pyserial and pymavlink each have their own
                self._notices.add(
                    self._notice_kind,
                    f"The MAVLink link {self.url} is down: {error}.",
                    f"Check {self._setting} and the cable, and that nothing else has the port. It is tried again.",
                )
            self._port = None
            with suppress(Exception):
                if port:
                    port.close()
            self._closed.wait(RETRY_S)

    def _serve(self, port: Any) -> None:
        self._parser, self._port, greeted_at = _Parser(self._key), port, -1.0
        while not self._closed.is_set():
            if time.monotonic() - greeted_at >= 1.0:
                greeted_at = time.monotonic()
                self._greet()
            if port.select(0.1):
                self._came_after, self._read_at = self._read_at, time.monotonic()
                messages = self._parser.parse_buffer(_all_waiting(port)) or []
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


def _opened(url: str) -> Any:
    """Open a link that no second node can take over, since that one would then feed another aircraft.

    pymavlink alone would take a path with a colon for UDP, and one that ends in .bin for a log.
    """
    if url.startswith("/"):
        port = mavutil.mavserial(url)
        port.port.write_timeout, port.port.exclusive = LONGEST_SEND_S, True
        return port
    port = mavutil.mavlink_connection(url, retries=0, udp_timeout=LOST_AFTER_S)
    if isinstance(port, mavutil.mavudp):
        port.port = _LoudSocket(fileno=port.port.detach())
        port.port.setblocking(False)
        port.port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
        port.port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
    return port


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
