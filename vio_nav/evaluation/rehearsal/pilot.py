"""A rehearsal's pilot and ground station. It has no address: it answers the simulator that calls its socket."""

import select
import socket
import time
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from vio_nav.autopilot.signing import timestamp_now
from vio_nav.core.geodesy import moved
from vio_nav.evaluation.rehearsal.scenarios import HOME, Scenario
from vio_nav.evaluation.rehearsal.scene import TrueState

__all__ = ["Item", "Pilot", "mavlink"]


class Item(NamedTuple):
    """Of a mission."""

    command: int
    point: tuple[float, float] = (0.0, 0.0)  # east and north
    first: float = 0.0  # parameter: at a waypoint, the seconds to hover


class Pilot(ABC):
    truth: str  # the message that has the simulator's true state
    mission_mode: tuple[int, ...]
    lands = True  # else the flight ends over home

    def __init__(self, link: socket.socket, scenario: Scenario) -> None:
        self.is_armed = self.has_mission = self.is_heard = self.is_home = self._has_position = False
        self.is_signed = False  # the firmware's last heartbeat
        self.words: list[str] = []  # the firmware's own, and the node's that it forwards
        self._link, self._mav = link, mavlink.MAVLink(self, 255, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._mav.robust_parsing = True
        self._peer: Any = None
        self._mode: tuple[int, ...] = ()
        self._target, self._greeted_at = (1, 1), 0.0
        self._mission, self._height_m = self.items(scenario), scenario.height_m

    def items(self, scenario: Scenario) -> list[Item]:
        first, *rest = (Item(mavlink.MAV_CMD_NAV_WAYPOINT, point) for point in (*scenario.waypoints, (0, 0)))
        take_off, landing = Item(mavlink.MAV_CMD_NAV_TAKEOFF), Item(mavlink.MAV_CMD_NAV_LAND)
        return [take_off, first._replace(first=scenario.hover_s), *rest, landing]

    @abstractmethod
    def true_state(self, message: Any, imu_s: float) -> TrueState:
        """`imu_s` is the time of the last IMU message."""

    @abstractmethod
    def lose_gnss(self) -> None: ...

    def switch_to_vision(self) -> None:  # noqa: B027
        """Where the firmware does not do so by itself."""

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
            self.greet()
        return messages

    def greet(self) -> None:
        self._mav.heartbeat_send(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0)

    def request(self, name: str, rate_hz: float) -> None:
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate_hz)

    def set_origin(self) -> None:
        self._mav.set_gps_global_origin_send(
            self._target[0], round(1e7 * HOME.latitude), round(1e7 * HOME.longitude), round(1e3 * HOME.altitude)
        )

    def set_key(self, key: bytes) -> None:
        """Turn MAVLink 2 signing on. Call until `is_signed`."""
        self._mav.setup_signing_send(*self._target, key, timestamp_now())

    def prepare(self) -> None:
        """The next step toward take-off. Call until `is_armed`."""
        if not self._has_position:  # a mission begun without one is an internal error to the firmware
            return
        if not self.has_mission:
            self._mav.mission_count_send(*self._target, len(self._mission))
        elif self._mode != self.mission_mode:
            self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, *self.mission_mode)
        else:
            self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def _mode_of(self, custom_mode: int) -> tuple[int, ...]:
        return (custom_mode,)

    def _command(self, command: int, *arguments: float) -> None:
        self._mav.command_long_send(*self._target, command, 0, *(*arguments, *[0] * 7)[:7])

    def _heed(self, message: Any) -> None:
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self.is_heard, self._mode = True, self._mode_of(message.custom_mode)
            self.is_signed = bool(message.get_header().incompat_flags & mavlink.MAVLINK_IFLAG_SIGNED)
            self.is_armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
            self._target = message.get_srcSystem(), message.get_srcComponent()
        elif kind == "LOCAL_POSITION_NED":
            self._has_position = True
        elif kind == "STATUSTEXT":
            self.words.append(message.text.strip())
        elif kind == "MISSION_ITEM_REACHED":
            self.is_home |= not self.lands and message.seq == len(self._mission) - 1
        elif kind == "MISSION_ACK":
            self.has_mission |= message.type == mavlink.MAV_MISSION_ACCEPTED
        elif kind in ("MISSION_REQUEST", "MISSION_REQUEST_INT") and message.seq < len(self._mission):
            item = self._mission[message.seq]
            latitude, longitude, _ = moved(HOME, np.array([*item.point, 0.0]))
            height_m = self._height_m * (item.command != mavlink.MAV_CMD_NAV_LAND)
            where, frame = (round(1e7 * latitude), round(1e7 * longitude)), mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT
            self._mav.mission_item_int_send(
                *self._target, message.seq, frame, item.command, 0, 1, item.first, 0, 0, np.nan, *where, height_m
            )
