"""The pilot of a rehearsal. It has no address: it answers the simulator that calls its socket."""

import select
import socket
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from vio_nav.core.geodesy import moved
from vio_nav.evaluation.rehearsal.scenarios import HEIGHT_M, HOME

AUTO, STICKS = 3, (1500, 1500, 1000, 1500, 0, 0, 0, 0)
TARGET = (1, 1)


class Pilot:
    def __init__(self, link: socket.socket, waypoints: Sequence[tuple[float, float]]) -> None:
        self.is_armed = self.has_mission = self.is_heard = self._has_position = False
        self.mode = -1
        self.words: list[str] = []  # the firmware's own
        self._link, self._mav = link, mavlink.MAVLink(self, 255, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._mav.robust_parsing = True
        self._peer: Any = None
        self._greeted_at = 0.0
        stops = [(mavlink.MAV_CMD_NAV_WAYPOINT, point) for point in (*waypoints, (0, 0))]
        self._mission = [stops[-1], (mavlink.MAV_CMD_NAV_TAKEOFF, (0, 0)), *stops, (mavlink.MAV_CMD_NAV_LAND, (0, 0))]

    def write(self, data: bytes) -> None:
        if self._peer:
            self._link.sendto(data, self._peer)

    def receive(self, wait_s: float) -> list[Any]:
        messages: list[Any] = []
        while select.select([self._link], [], [], 0 if messages else wait_s)[0] and len(messages) < 500:
            data, sender = self._link.recvfrom(65536)
            self._peer = self._peer or sender
            messages += (self._mav.parse_buffer(data) or []) if sender == self._peer else []
        for message in messages:
            self._heed(message)
        if time.monotonic() - self._greeted_at > 0.2:
            self._greeted_at = time.monotonic()
            self._mav.heartbeat_send(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0)
            self._mav.rc_channels_override_send(*TARGET, *STICKS)
        return messages

    def request(self, name: str, rate_hz: float) -> None:
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate_hz)

    def set_origin(self) -> None:
        self._mav.set_gps_global_origin_send(
            TARGET[0], round(1e7 * HOME.latitude), round(1e7 * HOME.longitude), round(1e3 * HOME.altitude)
        )

    def prepare(self) -> None:
        """The next step toward take-off. Call until `is_armed`."""
        if not self.has_mission:
            self._mav.mission_count_send(*TARGET, len(self._mission))
        elif not self._has_position:  # a mission begun without one is an internal error to the firmware
            return
        elif self.mode != AUTO:
            self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, AUTO)
        else:
            self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def lose_gnss(self) -> None:
        for name, value in ((b"SIM_GPS_DISABLE", 1), (b"SIM_GPS1_ENABLE", 0)):  # by release
            self._mav.param_set_send(*TARGET, name, value, mavlink.MAV_PARAM_TYPE_REAL32)

    def switch_to_vision(self) -> None:
        self._command(mavlink.MAV_CMD_SET_EKF_SOURCE_SET, 2)

    def _command(self, command: int, *arguments: float) -> None:
        self._mav.command_long_send(*TARGET, command, 0, *(*arguments, *[0] * 7)[:7])

    def _heed(self, message: Any) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.autopilot == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA:
            self.is_heard, self.mode = True, message.custom_mode
            self.is_armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif kind == "LOCAL_POSITION_NED":
            self._has_position = True
        elif kind == "STATUSTEXT":
            self.words.append(message.text)
        elif kind == "MISSION_ACK":
            self.has_mission |= message.type == mavlink.MAV_MISSION_ACCEPTED
        elif kind in ("MISSION_REQUEST", "MISSION_REQUEST_INT") and message.seq < len(self._mission):
            command, point = self._mission[message.seq]
            latitude, longitude, _ = moved(HOME, np.array([*point, 0.0]))
            where = round(1e7 * latitude), round(1e7 * longitude), HEIGHT_M
            frame = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT
            self._mav.mission_item_int_send(*TARGET, message.seq, frame, command, 0, 1, 0, 0, 0, 0, *where)
