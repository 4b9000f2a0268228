"""The estimator's and the feed's samples from MAVLink messages, and which messages to ask for."""

import math
from collections import Counter
from typing import Any

import numpy as np

from vio_nav.autopilot.boot_clock import BootClock
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.parameter_check import ARDUPILOT
from vio_nav.autopilot.trim import Trim
from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Inertial
from vio_nav.messages.conversion import (
    FixReader,
    attitude_sample,
    field_sample,
    fix_sample,
    height_sample,
    imu_samples,
    velocity_sample,
)

Heard = Inertial | LocalPosition | GlobalPosition

REQUESTED_HZ = {
    "HIGHRES_IMU": 100,
    "ATTITUDE_QUATERNION": 50,
    "LOCAL_POSITION_NED": 30,
    "SCALED_PRESSURE": 20,
    "GLOBAL_POSITION_INT": 5,
    "GPS_RAW_INT": 10,
}
# What is asked for and read instead, while the message on the right is not coming.
STAND_BY = {"ATTITUDE": "ATTITUDE_QUATERNION", "SCALED_IMU": "HIGHRES_IMU"}
# Tried in turn: ArduPilot denies more than 80% of its loop rate, which in a plane is 50.
CEILINGS_HZ = (math.inf, 40, 20)
MISSING_AFTER_S = 1.5
FIX_3D, IMU_UPDATED, FIELD_UPDATED, ABSOLUTE_PRESSURE_UPDATED = 3, 0b111111, 0b111 << 6, 1 << 9
MILLI_G = 9.80665e-3
PLANES = (1, *range(19, 26))  # MAV_TYPE: fixed wing, and the kinds of VTOL
FIELD_INTERVAL_S = 0.09  # ArduPilot repeats the last reading in every IMU message
GEOID_SIGMA_M = 30.0  # of sea level about the ellipsoid, for a receiver that gives only the height over the former


class MavlinkInputs:
    def __init__(self) -> None:
        self.clock = BootClock()
        self.trim = Trim()
        self.is_arduplane = False  # whose ATTITUDE has PTCH_TRIM_DEG taken off, and is a tailsitter's hovering view
        self._fixes, self._field_t = FixReader(), -math.inf
        self._heard: dict[str, float] = {}
        self._counts: Counter[str] = Counter()  # since the last requests
        self._asked: dict[str, float] = {}
        self._attempts: Counter[str] = Counter()
        self._asked_at = 0.0

    def requests(self, now_s: float, is_new: bool) -> dict[str, float]:
        """Rates by message: all of them for a new autopilot, and later those that do not come as they were asked."""
        if is_new:
            self._asked, self._attempts = {}, Counter()
        wanted = REQUESTED_HZ | {
            name: REQUESTED_HZ[usual]
            for name, usual in STAND_BY.items()
            if self._asked and self._stands_by(name, now_s)
        }
        found = {}
        for name, rate_hz in wanted.items():
            if name not in self._asked or self._counts[name] < 0.4 * self._asked[name] * (now_s - self._asked_at):
                found[name] = self._asked[name] = min(rate_hz, CEILINGS_HZ[self._attempts[name] % len(CEILINGS_HZ)])
                self._attempts[name] += 1
        self._counts, self._asked_at = Counter(), now_s
        return found

    def samples(self, message: Any, now_s: float) -> list[Heard]:
        """Raises InputError for a message whose values cannot be used."""
        kind = message.get_type()
        if kind == "HEARTBEAT" and message.autopilot == ARDUPILOT:
            self.is_arduplane = message.type in PLANES
        elif kind == "PARAM_VALUE":
            self.trim.take(message.param_id, message.param_value)
        return [self.trim.applied(sample) for sample in self._samples(kind, message, now_s)]

    def _samples(self, kind: str, m: Any, now_s: float) -> list[Heard]:
        if kind == "RAW_IMU" and self._is_missing("HIGHRES_IMU", now_s) and self._is_missing("SCALED_IMU", now_s):
            return self._milli_imu(m, self.clock.local(m.time_usec / 1e6, now_s)) if m.time_usec < 1e15 else []
        if kind not in REQUESTED_HZ and not (kind in STAND_BY and self._stands_by(kind, now_s)):
            return []
        self._heard[kind] = now_s
        self._counts[kind] += 1
        if kind == "GPS_RAW_INT":
            return [*self._gnss(m, now_s)]
        if kind == "HIGHRES_IMU":
            return self._imu(m, now_s)
        t = self.clock.local(m.time_boot_ms / 1e3, now_s)
        if kind == "ATTITUDE_QUATERNION":
            return [attitude_sample(t, (m.q2, m.q3, m.q4, m.q1), is_ned=True)]
        if kind == "ATTITUDE":
            if not math.isfinite(m.roll + m.pitch + m.yaw):
                return []
            R = rotations.matrix_from_rpy(np.array([m.roll, m.pitch, m.yaw]))
            return [attitude_sample(t, rotations.xyzw_from_matrix(R), is_ned=True)]
        if kind == "SCALED_IMU":
            return self._milli_imu(m, t)
        if kind == "SCALED_PRESSURE":  # releases differ in their unit, and that is no fault
            return [height_sample(t, 100 * m.press_abs, Notices())]
        if kind == "LOCAL_POSITION_NED":
            velocity = velocity_sample(t, (m.vx, m.vy, m.vz), "ned")
            return [velocity, LocalPosition(t, (m.y, m.x, -m.z))] if math.isfinite(m.x + m.y + m.z) else [velocity]
        if not (m.lat or m.lon) or abs(m.lat) > 9e8:
            return []
        found: list[Heard] = [GlobalPosition(t, Place(m.lat / 1e7, m.lon / 1e7, m.alt / 1e3))]
        if "LOCAL_POSITION_NED" not in self._heard:  # once that has stopped, this velocity is no better
            found.append(velocity_sample(t, (m.vx / 100, m.vy / 100, m.vz / 100), "ned"))
        return found

    def _is_missing(self, kind: str, now_s: float) -> bool:
        return abs(now_s - self._heard.get(kind, -math.inf)) > MISSING_AFTER_S

    def _stands_by(self, kind: str, now_s: float) -> bool:
        return self._is_missing(STAND_BY[kind], now_s) and not (kind == "ATTITUDE" and self.is_arduplane)

    def _milli_imu(self, m: Any, t: float) -> list[Heard]:
        """SCALED_IMU, or RAW_IMU as ArduPilot fills it."""
        rate, force = np.array([m.xgyro, m.ygyro, m.zgyro]) / 1e3, np.array([m.xacc, m.yacc, m.zacc]) * MILLI_G
        return [*imu_samples(t, rate.tolist(), force.tolist(), is_frd=True), *self._field(m, t)]

    def _field(self, m: Any, t: float) -> list[Heard]:
        if abs(t - self._field_t) < FIELD_INTERVAL_S or not (sample := field_sample(t, (m.xmag, m.ymag, m.zmag), True)):
            return []
        self._field_t = t
        return [sample]

    def _imu(self, m: Any, now_s: float) -> list[Heard]:
        t = self.clock.local(m.time_usec / 1e6, now_s) if m.time_usec < 1e15 else now_s
        found: list[Heard] = []
        if m.fields_updated & IMU_UPDATED:
            found += imu_samples(t, (m.xgyro, m.ygyro, m.zgyro), (m.xacc, m.yacc, m.zacc), is_frd=True)
        if m.fields_updated & FIELD_UPDATED:
            found += self._field(m, t)
        if m.fields_updated & ABSOLUTE_PRESSURE_UPDATED and self._is_missing("SCALED_PRESSURE", now_s):
            found.append(height_sample(t, m.abs_pressure, Notices()))
        return found

    def _gnss(self, m: Any, now_s: float) -> list[Any]:
        t = self.clock.peek(m.time_usec / 1e6)
        t = t if m.fix_type >= FIX_3D and abs(now_s - t) < 1 else now_s  # its stamp may be GNSS time, or the last fix's
        across, up = (m.h_acc / 1e3) ** 2, (m.v_acc / 1e3) ** 2
        up += 0.0 if m.alt_ellipsoid else GEOID_SIGMA_M**2
        place = Place(m.lat / 1e7, m.lon / 1e7, (m.alt_ellipsoid or m.alt) / 1e3)
        return self._fixes.samples(t, fix_sample(t, place, (across, across, up)) if m.fix_type >= FIX_3D else None)
