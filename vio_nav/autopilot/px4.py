"""PX4's uXRCE-DDS messages to and from the product's own types. The message classes are handed in."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vio_nav.autopilot.feed import Report
from vio_nav.autopilot.frames import to_ned
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import FIX_3D, Heard
from vio_nav.core import rotations
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Aiding, Fix, Height
from vio_nav.messages.conversion import (
    FixReader,
    attitude_sample,
    field_sample,
    fix_sample,
    imu_samples,
    velocity_sample,
)

VELOCITY_STEP_TIME_S = 5.0  # over which a velocity reset is let through
FLYING_MPS = 1.0
FIX_LASTS_S = 1.0  # EKF2 says that it fuses GNSS for seven seconds after the last fix


def topic_for(name: str, message_type: Any) -> str:
    version = getattr(message_type, "MESSAGE_VERSION", 0)
    return f"{name}_v{version}" if version else name


def other_version(topic: str, present: Iterable[str]) -> str:
    """One of `present` that is `topic` with another version, or nothing."""
    name = re.sub(r"_v\d+$", "", topic)
    return next((each for each in present if each != topic and re.sub(r"_v\d+$", "", each) == name), "")


def fill_odometry(message: Any, report: Report, now_ns: int) -> Any:
    ned = to_ned(report.estimate)
    message.timestamp, message.timestamp_sample = now_ns // 1000, report.estimate.stamp_ns // 1000
    message.pose_frame, message.velocity_frame = message.POSE_FRAME_NED, message.VELOCITY_FRAME_BODY_FRD
    arrays = {
        "position": ned.position,
        "q": ned.quat_wxyz,
        "velocity": ned.velocity,
        "angular_velocity": ned.angular_velocity,
        "position_variance": ned.pose_covariance.diagonal()[:3],
        "orientation_variance": ned.body_attitude_variance,
        "velocity_variance": ned.twist_covariance.diagonal()[:3],
    }
    for name, values in arrays.items():
        setattr(message, name, np.array(values, dtype=np.float32))
    message.reset_counter, message.quality = report.reset_counter, report.quality
    return message


def fill_format_request(message: Any, now_ns: int) -> Any:
    """Ask for the format of the feed's message."""
    message.timestamp, message.protocol_version = now_ns // 1000, message.LATEST_PROTOCOL_VERSION
    name = b"/fmu/in/vehicle_visual_odometry".ljust(len(message.topic_name), b"\0")
    message.topic_name = np.frombuffer(name, np.uint8)
    return message


class Px4Inputs:
    """EKF2 steps its outputs when it resets them. The steps are taken out, since the aircraft did not move.

    A turn of the heading before the flight is let through: that is EKF2 finding north.
    """

    def __init__(self) -> None:
        self._counters: dict[str, int] = {}
        self._turned = np.eye(3)
        self._velocity_step, self._down_step, self._t = np.zeros(3), 0.0, -math.inf
        self._has_flown, self._fixes, self._fix_t = False, FixReader(), math.inf

    def imu(self, message: Any) -> list[Heard]:
        rate, force = [*map(float, message.gyro_rad)], [*map(float, message.accelerometer_m_s2)]
        return [*imu_samples(message.timestamp / 1e6, rate, force, is_frd=True)]

    def field(self, message: Any) -> list[Heard]:
        x, y, z = (1e-4 * float(gauss) for gauss in message.magnetometer_ga)
        sample = field_sample(_seconds(message), (x, y, z), is_frd=True)
        return [sample] if sample else []

    def gnss(self, message: Any) -> list[Heard]:
        t, across = message.timestamp / 1e6, message.eph**2  # of each axis, as EKF2 takes it
        if hasattr(message, "latitude_deg"):
            place = Place(message.latitude_deg, message.longitude_deg, message.altitude_ellipsoid_m)
        else:  # before release 1.15
            place = Place(message.lat / 1e7, message.lon / 1e7, message.alt_ellipsoid / 1e3)
        fix = fix_sample(t, place, (across, across, message.epv**2)) if message.fix_type >= FIX_3D else None
        fixes = [sample for sample in self._fixes.samples(t, fix) if isinstance(sample, Fix)]
        self._fix_t = t if fixes else min(self._fix_t, t)
        return [*fixes]

    def global_position(self, message: Any) -> list[Heard]:
        fix = fix_sample(0.0, Place(message.lat, message.lon, message.alt), None)
        return [GlobalPosition(_seconds(message), fix.place)] if fix and getattr(message, "lat_lon_valid", True) else []

    def attitude(self, message: Any) -> list[Heard]:
        t = _seconds(message)
        attitude_sample(t, _xyzw(message.q), is_ned=True)  # refuses what is not a rotation
        if (
            self._was_reset(message, "quat_reset_counter")
            and self._has_flown
            and 0.9 < math.hypot(*message.delta_q_reset) < 1.1
        ):
            self._turned = rotations.matrix_from_xyzw(_xyzw(message.delta_q_reset)) @ self._turned
        R_ned_frd = self._turned.T @ rotations.matrix_from_xyzw(_xyzw(message.q))
        return [attitude_sample(t, rotations.xyzw_from_matrix(R_ned_frd), is_ned=True)]

    def local_position(self, message: Any) -> list[Heard]:
        """The velocity is read even while PX4 calls it invalid: it is then the dead reckoning that we correct."""
        t = _seconds(message)
        self._velocity_step *= math.exp(-abs(t - self._t) / VELOCITY_STEP_TIME_S)
        self._t = t
        if self._was_reset(message, "vxy_reset_counter"):
            self._velocity_step[:2] += np.nan_to_num(message.delta_vxy)
        if self._was_reset(message, "vz_reset_counter"):
            self._velocity_step[2] += np.nan_to_num(message.delta_vz)
        if self._was_reset(message, "z_reset_counter"):
            self._down_step += float(np.nan_to_num(message.delta_z))
        vector = np.array([message.vx, message.vy, message.vz]) - self._velocity_step
        found: list[Heard] = [velocity_sample(t, vector.tolist(), "ned", message.evh**2 / 2)]  # evh is of both axes
        self._has_flown |= math.hypot(*vector) > FLYING_MPS
        if message.z_valid and math.isfinite(message.z):
            found.append(Height(t, self._down_step - message.z))
            if message.xy_valid and math.isfinite(message.x + message.y):
                found.append(LocalPosition(t, (message.y, message.x, -message.z)))
        return found

    def status_flags(self, message: Any) -> list[Heard]:
        fused = any(getattr(message, flag, False) for flag in ("cs_gps", "cs_gnss_pos", "cs_gnss_vel"))  # by release
        return [Aiding(_seconds(message), fused and _seconds(message) - self._fix_t < FIX_LASTS_S)]

    def _was_reset(self, message: Any, counter: str) -> bool:
        count = getattr(message, counter)
        before, self._counters[counter] = self._counters.get(counter, count), count
        return bool(count != before)


def _seconds(message: Any) -> float:
    return float(message.timestamp_sample or message.timestamp) / 1e6


def _xyzw(wxyz: Sequence[float]) -> rotations.Quaternion:
    w, x, y, z = map(float, wxyz)
    return x, y, z, w
