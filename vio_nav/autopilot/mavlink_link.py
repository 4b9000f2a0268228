"""The MAVLink link to the autopilot. It sends ODOMETRY, heartbeats, TIMESYNC, texts and requests to read, no more."""

import math
import struct
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from vio_nav.autopilot import trim
from vio_nav.autopilot.feed import NOT_HEARD, Report
from vio_nav.autopilot.frames import to_ned, upper_triangle
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_connection import LOST_AFTER_S, Connection, mavlink, mavutil
from vio_nav.autopilot.mavlink_inputs import Heard, MavlinkInputs
from vio_nav.autopilot.parameter_check import ARDUPILOT, PX4, ParameterCheck
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.settings import KEY_SETTING

REQUEST_EVERY_S = 3.0
SILENT_AFTER_S = 2.5  # of an autopilot, whose heartbeat comes each second
MOST_UNANSWERED = 3  # of the TIMESYNC requests, one a second. ArduPilot drops its answer while the link is full
TRIM_WAIT_S = 0.5  # for which inertial data is held back after the first heartbeat, so that the IMU's frame is steady


class Timesync(mavlink.MAVLink_timesync_message):
    """With the target, which pymavlink's definition may lack. Without one it is meant for every system."""

    def __init__(self, answer_ns: int, request_ns: int, target: tuple[int, int]) -> None:
        super().__init__(answer_ns, request_ns)
        self._fields = struct.pack("<qqBB", answer_ns, request_ns, *target)

    def pack(self, mav: Any, force_mavlink1: bool = False) -> bytes:
        return bytes(self._pack(mav, self.crc_extra, self._fields))


class MavlinkLink(Connection):
    def __init__(
        self,
        url: str,
        clock_ns: Callable[[], int],
        on_sample: Callable[[Heard, float], None],
        reads_inertial: bool,
        notices: Notices,
        key: bytes | None = None,
    ) -> None:
        """`clock_ns` is the clock of the stamps. Without `reads_inertial` it asks for nothing, and only overhears.

        `on_sample` also gets the time.monotonic() at which the sample came, which may be well before it was read.
        """
        super().__init__(url, notices, "mavlink.url", "mavlink_link", key)
        self.sources: dict[type, str] = {
            LocalPosition: f"LOCAL_POSITION_NED on {url}",
            GlobalPosition: f"GLOBAL_POSITION_INT on {url}",
        }
        self._clock_ns, self._on_sample, self._reads_inertial = clock_ns, on_sample, reads_inertial
        self._inputs = MavlinkInputs()
        self._parameters: ParameterCheck | None = None
        self._autopilot: tuple[int, int] | None = None  # its system and component
        self._frame = mavlink.MAV_FRAME_LOCAL_FRD
        self._heartbeats = 0
        self._heard_at = self._beat_at = self._requested_at = -math.inf  # any message of its, and its heartbeat
        self._reads_from = math.inf
        self._unanswered: deque[int] = deque(maxlen=2 * MOST_UNANSWERED)  # the stamps of our requests
        self._has_answered = self._is_signing = False  # the autopilot
        self.start()

    @property
    def objection(self) -> str:
        if self._port and self._autopilot and time.monotonic() - self._heard_at < SILENT_AFTER_S:
            return ""
        if (signing := self._parser.signing).reject_count and not signing.goodsig_count:
            return f"{NOT_HEARD}: what comes on {self.url} is not signed with the key of {KEY_SETTING}"
        return f"nothing listens: no autopilot's HEARTBEAT on {self.url}"

    @property
    def unanswered(self) -> str:
        if self._has_answered and len(self._unanswered) <= MOST_UNANSWERED:
            return ""
        if self._is_signing and not self._key:
            return f"{NOT_HEARD}: it signs its messages on {self.url}, so set {KEY_SETTING}"
        return f"{NOT_HEARD}: it does not answer TIMESYNC on {self.url}, so check the wire to it"

    def send(self, report: Report) -> None:
        ned = to_ned(report.estimate)
        self._send(
            mavlink.MAVLink_odometry_message(
                max(report.estimate.stamp_ns // 1000, 0),
                self._frame,
                mavlink.MAV_FRAME_BODY_FRD,
                *ned.position.tolist(),
                ned.quat_wxyz,
                *ned.velocity.tolist(),
                *ned.angular_velocity.tolist(),
                upper_triangle(ned.pose_covariance),
                upper_triangle(ned.twist_covariance),
                report.reset_counter,
                mavlink.MAV_ESTIMATOR_TYPE_VIO,
                report.quality,
            )
        )

    def _serve(self, port: Any) -> None:
        self._autopilot, self._heartbeats, self._has_answered = None, 0, False
        super()._serve(port)

    def _greet(self) -> None:
        if self._heartbeats > 2 and time.monotonic() - self._heard_at > LOST_AFTER_S:
            self._autopilot, self._heartbeats = None, 0
            if not isinstance(self._port, mavutil.mavudp):  # it can be half open
                raise TimeoutError("the autopilot's heartbeat has stopped")
        super()._greet()
        self._ask_for_time()

    def _ask_for_time(self) -> None:
        """Send a TIMESYNC request. Its answer repeats our stamp, which proves that the autopilot hears us."""
        self._unanswered.append(now_ns := self._clock_ns())
        self._offer(Timesync(0, now_ns, self._autopilot or (0, 0)))

    def _receive(self, message: Any) -> None:
        kind, source, now_ns = (
            message.get_type(),
            (message.get_srcSystem(), message.get_srcComponent()),
            self._clock_ns(),
        )
        is_autopilot = kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        if source != (self._autopilot or (source if is_autopilot else None)):
            return  # a gimbal, a ground station or another aircraft
        self._heard_at = time.monotonic()
        try:
            samples = self._inputs.samples(message, now_ns / 1e9)
        except InputError as error:
            self._notices.add("skipped:mavlink", f"Skipped a MAVLink {kind}.", str(error))
            return
        for sample in samples if self._inputs.trim.is_known or self._heard_at >= self._reads_from else ():
            self._on_sample(sample, max(self._heard_at - max(now_ns / 1e9 - sample.t, 0.0), self._came_after))
        if kind == "TIMESYNC" and message.tc1 == 0:
            if getattr(message, "target_component", 0) in (0, self._mav.srcComponent):
                self._offer(Timesync(now_ns, message.ts1, source))
        elif kind == "TIMESYNC" and message.ts1 in self._unanswered:  # a router also passes on others' answers
            self._unanswered.clear()
            self._has_answered = True
            self._inputs.clock.reply(message.ts1 / 1e9, message.tc1 / 1e9, now_ns / 1e9)
        elif is_autopilot:
            self._is_signing = bool(message.get_header().incompat_flags & mavlink.MAVLINK_IFLAG_SIGNED)
            self._on_heartbeat(source, message.autopilot, now_ns / 1e9)
        elif kind == "PARAM_VALUE" and self._parameters:
            self._parameters.take(message.param_id, message.param_value, message.param_type)

    def _on_heartbeat(self, source: tuple[int, int], autopilot: int, now_s: float) -> None:
        """An autopilot forgets the rates when it restarts, which shows as a pause in its heartbeat or a lost stream."""
        now, has_trim = time.monotonic(), autopilot == ARDUPILOT and self._reads_inertial
        is_new = self._autopilot is None or now - self._beat_at > SILENT_AFTER_S
        # ArduPilot takes only FRD. PX4 doubts the heading of that, and so the position, by a tenth of the distance.
        self._frame = mavlink.MAV_FRAME_LOCAL_NED if autopilot == PX4 else mavlink.MAV_FRAME_LOCAL_FRD
        self._autopilot, self.system = source, source[0]
        self._heartbeats, self._beat_at = self._heartbeats + 1, now
        self._reads_from = min(self._reads_from, now + TRIM_WAIT_S * has_trim)
        if is_new:
            self._ask_for_time()
        elif self._parameters:
            self._parameters.warn()
        if not self._reads_inertial or not (is_new or now - self._requested_at > REQUEST_EVERY_S):
            return
        self._requested_at = now
        if is_new or self._parameters is None:
            self._parameters = ParameterCheck(autopilot, self._notices)
        lacks_trim = has_trim and (is_new or not self._inputs.trim.is_known)
        for name in [*(trim.NAMES if lacks_trim else ()), *self._parameters.to_ask()]:
            self._offer(mavlink.MAVLink_param_request_read_message(*source, name.encode(), -1))
        for name, rate_hz in self._inputs.requests(now_s, is_new).items():
            command, number = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
            self._offer(mavlink.MAVLink_command_long_message(*source, command, 0, number, 1e6 / rate_hz, 0, 0, 0, 0, 0))
