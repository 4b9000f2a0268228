"""PX4's uXRCE-DDS messages to and from the product's own types. The message classes are handed in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_nav import rotations
from vio_nav.autopilot.feed import Report
from vio_nav.autopilot.frames import to_ned
from vio_nav.recording.conversion import attitude_sample, velocity_sample
from vio_nav.samples import Aiding, Height, Inertial

VELOCITY_STEP_TIME_S = 5.0  # over which a velocity reset is let through


def topic_for(name: str, message_type: Any) -> str:
    version = getattr(message_type, "MESSAGE_VERSION", 0)
    return f"{name}_v{version}" if version else name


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


class Px4Inputs:
    """EKF2 steps its outputs when it resets them. The steps are taken out, since the aircraft did not move."""

    def __init__(self) -> None:
        self._counters: dict[str, int] = {}
        self._turned = np.eye(3)
        self._velocity_step, self._down_step, self._t = np.zeros(3), 0.0, -math.inf

    def attitude(self, message: Any) -> list[Inertial]:
        t = _seconds(message)
        attitude_sample(t, _xyzw(message.q), is_ned=True)  # refuses what is not a rotation
        if self._was_reset(message, "quat_reset_counter") and 0.9 < math.hypot(*message.delta_q_reset) < 1.1:
            self._turned = rotations.matrix_from_xyzw(_xyzw(message.delta_q_reset)) @ self._turned
        R_ned_frd = self._turned.T @ rotations.matrix_from_xyzw(_xyzw(message.q))
        return [attitude_sample(t, rotations.xyzw_from_matrix(R_ned_frd), is_ned=True)]

    def local_position(self, message: Any) -> list[Inertial]:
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
        velocity = velocity_sample(t, vector.tolist(), "ned", message.evh**2)
        has_height = message.z_valid and math.isfinite(message.z)
        return [velocity, Height(t, self._down_step - message.z)] if has_height else [velocity]

    def status_flags(self, message: Any) -> list[Inertial]:
        fused = any(getattr(message, flag, False) for flag in ("cs_gps", "cs_gnss_pos", "cs_gnss_vel"))  # by release
        return [Aiding(_seconds(message), fused)]

    def _was_reset(self, message: Any, counter: str) -> bool:
        count = getattr(message, counter)
        before, self._counters[counter] = self._counters.get(counter, count), count
        return bool(count != before)


def _seconds(message: Any) -> float:
    return float(message.timestamp_sample or message.timestamp) / 1e6


def _xyzw(wxyz: Sequence[float]) -> rotations.Quaternion:
    w, x, y, z = map(float, wxyz)
    return x, y, z, w
