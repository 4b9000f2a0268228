"""Attitude, velocity, pressure and the GNSS fix from MAVLink messages."""

import math
from typing import Any

import numpy as np

from vio_nav import rotations
from vio_nav.autopilot.boot_clock import BootClock
from vio_nav.errors import Notices
from vio_nav.recording.conversion import attitude_sample, height_sample, velocity_sample
from vio_nav.samples import Aiding, Inertial

REQUESTED_HZ = {"ATTITUDE_QUATERNION": 50, "LOCAL_POSITION_NED": 30, "SCALED_PRESSURE": 20, "GPS_RAW_INT": 2}
# What is read instead, while the message on the right is not coming.
STAND_BY = {"ATTITUDE": "ATTITUDE_QUATERNION", "GLOBAL_POSITION_INT": "LOCAL_POSITION_NED"}
STAND_BY |= {"HIGHRES_IMU": "SCALED_PRESSURE"}
MISSING_AFTER_S = 1.5
FIX_3D, ABSOLUTE_PRESSURE_UPDATED = 3, 1 << 9


class MavlinkInputs:
    def __init__(self, notices: Notices) -> None:
        self.clock = BootClock()
        self._notices = notices
        self._heard: dict[str, float] = {}

    def missing(self, now_s: float) -> list[str]:
        return [kind for kind in REQUESTED_HZ if abs(now_s - self._heard.get(kind, -math.inf)) > MISSING_AFTER_S]

    def sample(self, message: Any, now_s: float) -> Inertial | None:
        """Raises InputError for a message whose values cannot be used."""
        kind, m = message.get_type(), message
        if kind not in REQUESTED_HZ and STAND_BY.get(kind) not in self.missing(now_s):
            return None
        self._heard[kind] = now_s
        if kind == "GPS_RAW_INT":  # its own stamp may be GNSS time
            return Aiding(now_s, m.fix_type >= FIX_3D)
        if kind == "HIGHRES_IMU":
            if not m.fields_updated & ABSOLUTE_PRESSURE_UPDATED:
                return None
            pascals = m.abs_pressure * (100 if m.abs_pressure < 2000 else 1)  # specified in hPa, but PX4 sends Pa
            is_since_boot = m.time_usec < 1e15
            t = self.clock.local(m.time_usec / 1e6, now_s) if is_since_boot else now_s
            return height_sample(t, pascals, self._notices)
        t = self.clock.local(m.time_boot_ms / 1e3, now_s)
        if kind == "ATTITUDE_QUATERNION":
            return attitude_sample(t, (m.q2, m.q3, m.q4, m.q1), is_ned=True)
        if kind == "ATTITUDE":
            R = rotations.matrix_from_rpy(np.array([m.roll, m.pitch, m.yaw]))
            is_finite = math.isfinite(m.roll + m.pitch + m.yaw)
            return attitude_sample(t, rotations.xyzw_from_matrix(R), is_ned=True) if is_finite else None
        if kind == "SCALED_PRESSURE":
            return height_sample(t, 100 * m.press_abs, self._notices)
        unit = 0.01 if kind == "GLOBAL_POSITION_INT" else 1.0
        return velocity_sample(t, (unit * m.vx, unit * m.vy, unit * m.vz), "ned")
