"""A MAVLink 2 link on its own thread. It sends ODOMETRY, heartbeats, TIMESYNC and requests to read, no more."""

import os
import re
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from vio_nav.autopilot.feed import Report
from vio_nav.autopilot.frames import to_ned, upper_triangle
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import Heard, MavlinkInputs
from vio_nav.autopilot.parameter_check import PX4, ParameterCheck
from vio_nav.core.errors import InputError, Notices

try:
    from pymavlink import mavutil
    from pymavlink.dialects.v20 import common as mavlink
except ImportError:
    raise InputError("mavlink.url needs pymavlink. Install it: pip install pymavlink pyserial") from None

NETWORK_URL = re.compile(r"((udp|udpin|udpout|udpbcast|tcp|tcpin|mcast):)?[\w.-]+:(?P<port>\d{1,5})")
RETRY_S, REQUEST_EVERY_S, LOST_AFTER_S = 0.5, 3.0, 8.0


class Timesync(mavlink.MAVLink_timesync_message):
    """With the target, which pymavlink's definition may lack. Without one it is meant for every system."""

    def __init__(self, answer_ns: int, request_ns: int, target: tuple[int, int]) -> None:
        super().__init__(answer_ns, request_ns)
        self._fields = struct.pack("<qqBB", answer_ns, request_ns, *target)

    def pack(self, mav: Any, force_mavlink1: bool = False) -> bytes:
        return bytes(self._pack(mav, self.crc_extra, self._fields))


class MavlinkLink:
    def __init__(
        self,
        url: str,
        clock_ns: Callable[[], int],
        on_sample: Callable[[Heard], None],
        reads_inertial: bool,
        notices: Notices,
    ) -> None:
        """`clock_ns` is the clock of the stamps. Without `reads_inertial` it only overhears positions."""
        network = NETWORK_URL.fullmatch(url)
        is_device = url.startswith(("/", "uds:", "unix:")) and not os.path.isfile(url)  # pymavlink would run a file
        if not (0 < int(network["port"]) < 65536 if network else is_device):
            raise InputError(
                f"mavlink.url is {url[:80]!r}. Give udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT, or a serial "
                "port and its baud rate, such as /dev/ttyUSB0,921600."
            )
        self._url, self._clock_ns, self._on_sample, self._notices = url, clock_ns, on_sample, notices
        self._inputs = MavlinkInputs()
        self._reads_inertial = reads_inertial
        self._parameters: ParameterCheck | None = None
        self._mav: Any = None  # while connected
        self._autopilot: tuple[int, int] | None = None  # its system and component
        self._frame = mavlink.MAV_FRAME_LOCAL_FRD
        self._heartbeats, self._heard_at, self._requested_at = 0, 0.0, -REQUEST_EVERY_S
        self._sending, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="mavlink", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(timeout=1.0)

    def send(self, report: Report) -> None:
        ned = to_ned(report.estimate)
        self._send(
            mavlink.MAVLink_odometry_message(
                max(report.estimate.stamp_ns // 1000, 0),
                self._frame,
                mavlink.MAV_FRAME_BODY_FRD,
                *ned.position,
                ned.quat_wxyz,
                *ned.velocity,
                *ned.angular_velocity,
                upper_triangle(ned.pose_covariance),
                upper_triangle(ned.twist_covariance),
                report.reset_counter,
                mavlink.MAV_ESTIMATOR_TYPE_VIO,
                report.quality,
            )
        )

    def _send(self, message: Any) -> None:
        mav = self._mav
        if mav and self._sending.acquire(timeout=0.01):
            with suppress(Exception):  # the link may be closing under us; its own thread reports that
                mav.send(message)
            self._sending.release()

    def _run(self) -> None:
        while not self._closed.is_set():
            connection = None
            try:
                connection = mavutil.mavlink_connection(self._url, retries=0, udp_timeout=LOST_AFTER_S)
                self._serve(connection)
            except Exception as error:  # sockets, pyserial and pymavlink each have their own
                self._notices.add(
                    "mavlink_link",
                    f"The MAVLink link {self._url} is down: {error}.",
                    "Check mavlink.url and the cable. It is retried twice a second.",
                )
            self._mav = None
            with suppress(Exception):
                if connection:
                    connection.close()
            self._closed.wait(RETRY_S)

    def _serve(self, connection: Any) -> None:
        mav = mavlink.MAVLink(connection, 1, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        mav.robust_parsing = True
        self._mav, self._autopilot, self._heartbeats = mav, None, 0
        greeted_at = -1.0
        while not self._closed.is_set():
            if time.monotonic() - greeted_at >= 1.0:
                greeted_at = time.monotonic()
                self._greet(can_be_half_open=not isinstance(connection, mavutil.mavudp))
            if connection.select(0.1):
                data = connection.recv(4096)
                if not data and isinstance(connection, mavutil.mavtcp):
                    raise ConnectionError("the other end closed it")
                if not data:
                    time.sleep(0.005)  # a listening TCP port reads as ready while it has no client
                for message in (mav.parse_buffer(data) if data else None) or []:
                    self._receive(message)

    def _greet(self, can_be_half_open: bool) -> None:
        if self._heartbeats > 2 and time.monotonic() - self._heard_at > LOST_AFTER_S:
            self._autopilot, self._heartbeats = None, 0
            if can_be_half_open:
                raise TimeoutError("the autopilot's heartbeat has stopped")
        kind, state = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
        self._send(mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, state, 3))
        self._send(Timesync(0, self._clock_ns(), self._autopilot or (0, 0)))

    def _receive(self, message: Any) -> None:
        kind, source, now_ns = (
            message.get_type(),
            (message.get_srcSystem(), message.get_srcComponent()),
            self._clock_ns(),
        )
        if self._autopilot not in (None, source):
            return  # a gimbal, a ground station or another aircraft
        if kind == "TIMESYNC" and message.tc1 == 0:
            if self._autopilot and getattr(message, "target_component", 0) in (0, self._mav.srcComponent):
                self._send(Timesync(now_ns, message.ts1, source))
        elif kind == "TIMESYNC":
            self._inputs.clock.reply(message.ts1 / 1e9, message.tc1 / 1e9, now_ns / 1e9)
        elif kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self._on_heartbeat(source, message.autopilot, now_ns / 1e9)
        elif kind == "PARAM_VALUE" and self._parameters:
            self._parameters.take(message.param_id, message.param_value, message.param_type)
        else:
            try:
                samples = self._inputs.samples(message, now_ns / 1e9)
            except InputError as error:
                self._notices.add("skipped:mavlink", f"Skipped a MAVLink {kind}.", str(error))
                return
            for sample in samples:
                if self._reads_inertial or isinstance(sample, LocalPosition | GlobalPosition):
                    self._on_sample(sample)

    def _on_heartbeat(self, source: tuple[int, int], autopilot: int, now_s: float) -> None:
        """An autopilot forgets the rates when it restarts, which shows as a pause in its heartbeat or a lost stream."""
        now = time.monotonic()
        is_new = self._autopilot is None or now - self._heard_at > 2.5
        self._autopilot, self._mav.srcSystem = source, source[0]
        self._heartbeats, self._heard_at = self._heartbeats + 1, now
        # ArduPilot takes only FRD. PX4 doubts the heading of that, and so the position, by a tenth of the distance.
        self._frame = mavlink.MAV_FRAME_LOCAL_NED if autopilot == PX4 else mavlink.MAV_FRAME_LOCAL_FRD
        if self._parameters and not is_new:
            self._parameters.warn()
        if not self._reads_inertial or not (is_new or now - self._requested_at > REQUEST_EVERY_S):
            return
        self._requested_at = now
        for name, rate_hz in self._inputs.requests(now_s, is_new).items():
            command, number = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
            self._send(mavlink.MAVLink_command_long_message(*source, command, 0, number, 1e6 / rate_hz, 0, 0, 0, 0, 0))
        if is_new or self._parameters is None:
            self._parameters = ParameterCheck(autopilot, self._notices)
        for name in self._parameters.to_ask():
            self._send(mavlink.MAVLink_param_request_read_message(*source, name.encode(), -1))
