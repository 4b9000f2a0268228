"""Converts ROS messages to the estimator's samples, from live topics and from bags alike.

A message that cannot be used raises InputError. The caller decides whether that is a stray or the end.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import (
    Aiding,
    Attitude,
    Fix,
    Frame,
    Height,
    MagneticField,
    Range,
    RawImu,
    Sample,
    Vector,
    Velocity,
)
from vio_nav.core.settings import Settings
from vio_nav.messages import images, roles
from vio_nav.messages.calibration import camera_from_info
from vio_nav.messages.imu_stream import Bursts, Halves
from vio_nav.messages.static_frames import StaticFrames
from vio_nav.messages.video_packets import VideoDecoder, codec_of

SEA_LEVEL_PA, LAPSE_PER_M, EXPONENT = 101325.0, 2.25577e-5, 5.25588  # the standard atmosphere
LOWEST_PA, HIGHEST_PA = 15_000.0, 120_000.0
OTHER_PRESSURE_UNITS = {100.0: "is in hPa", 0.01: "has been scaled by 100 twice"}
FASTEST_MPS, FASTEST_RATE, STRONGEST_FORCE = 1000.0, 1e4, 1e5
HIGHEST_M = 50_000.0
EARTH_FIELD_T = 3.8e-5  # within a factor of 1.8, anywhere
# Tesla, gauss, microtesla, milligauss and nanotesla; and ArduPilot's, in HIGHRES_IMU or in RAW_IMU through MAVROS.
FIELD_UNITS_T = (1.0, 1e-4, 1e-6, 1e-7, 1e-9, 1e-10)
LARGEST_GYRO_BIAS, STUCK_TURN = 0.03, 0.3  # rad/s and rad
STATUS_UNKNOWN = -2  # the default of a NavSatStatus since Jazzy
IDENTITY = (0.0, 0.0, 0.0, 1.0)
NO_ORIENTATION = (
    "The IMU gives no orientation: it is absent, or stuck at identity. Set topics.imu to the INS's attitude topic. "
    "Or publish its rates and accelerations, and use the method fused."
)


def stamp_ns(message: Any) -> int:
    stamp = message.header.stamp if hasattr(message, "header") else message.timestamp
    return int(stamp.sec * 1_000_000_000 + stamp.nanosec)


def attitude_sample(t: float, quat_xyzw: Sequence[float], is_ned: bool, variance: Vector | None = None) -> Attitude:
    norm = math.hypot(*quat_xyzw)
    if not 0.8 < norm < 1.25:
        raise InputError(
            f"The IMU gives no orientation: its quaternion has length {norm:.3g}. Use the INS's attitude topic."
        )
    x, y, z, w = rotations.swap_enu_ned_xyzw(quat_xyzw) if is_ned else quat_xyzw
    if variance and is_ned:
        variance = variance[1], variance[0], variance[2]
    return Attitude(t, (x / norm, y / norm, z / norm, w / norm), variance)


def imu_samples(t: float, rate: Sequence[float], force: Sequence[float], is_frd: bool) -> list[RawImu]:
    """Make a RawImu sample, or none where the fields were left at zero or are not a reading."""
    (p, q, r), (x, y, z), sign = rate, force, -1.0 if is_frd else 1.0
    if not (0 < math.hypot(x, y, z) < STRONGEST_FORCE and math.hypot(p, q, r) < FASTEST_RATE):
        return []
    return [RawImu(t, (p, sign * q, sign * r), (x, sign * y, sign * z))]


def fix_sample(t: float, place: Place, variance: Vector | None) -> Fix | None:
    """Make a Fix. None for zeros and NaN, which a receiver may send while its status still claims a fix."""
    latitude, longitude, altitude = map(float, place)
    if not (abs(latitude) <= 90 and abs(longitude) <= 360) or latitude == longitude == 0:
        return None
    known = variance is not None and all(0 < each < math.inf for each in variance)
    return Fix(
        t, Place(latitude, longitude, altitude if abs(altitude) < HIGHEST_M else math.nan), variance if known else None
    )


def fix_of(message: Any) -> Fix | None:
    """Convert a NavSatFix to a Fix, whatever its status."""
    east, north, up = message.position_covariance[::4].tolist()
    place = Place(message.latitude, message.longitude, message.altitude)
    return fix_sample(stamp_ns(message) / 1e9, place, (east, north, up) if message.position_covariance_type else None)


class FixReader:
    """Turns fixes into samples, and drops exact repeats: a live receiver's fix changes, even at rest."""

    def __init__(self) -> None:
        self._last: tuple[float, ...] = ()

    def samples(self, t: float, fix: Fix | None) -> list[Aiding | Fix]:
        if fix is None:
            return [Aiding(t, False)]
        last, self._last = self._last, fix.place[:2]
        return [] if last == self._last else [Aiding(t, True), fix]


def velocity_sample(t: float, vector: Sequence[float], frame: str, variance: float | None = None) -> Velocity:
    """Make a Velocity from a vector in `frame`, which is enu, ned, end, flu or frd."""
    x, y, z = map(float, vector)
    if not math.hypot(x, y, z) < FASTEST_MPS:
        raise InputError(f"A velocity is ({x:.4g}, {y:.4g}, {z:.4g}). It must be finite and in m/s: check the INS.")
    turned = {"ned": (y, x, -z), "frd": (x, -y, -z), "end": (x, y, -z)}.get(frame, (x, y, z))
    known = variance is not None and 0 < variance < FASTEST_MPS**2
    return Velocity(t, turned, variance if known else None, in_body=frame in ("flu", "frd"))


def field_sample(t: float, tesla: Vector, is_frd: bool) -> MagneticField | None:
    """Return the field in tesla, by the unit that brings it nearest to the Earth's. None if zero or not finite."""
    if not 0 < (size := math.hypot(*tesla)) < math.inf:
        return None
    unit = min(FIELD_UNITS_T, key=lambda each: abs(math.log(size) + math.log(each / EARTH_FIELD_T)))
    x, y, z = (unit * float(each) for each in tesla)
    return MagneticField(t, (x, -y, -z) if is_frd else (x, y, z))


def height_sample(t: float, pressure: float, notices: Notices) -> Height:
    if not LOWEST_PA < pressure < HIGHEST_PA:
        factor = next((k for k in OTHER_PRESSURE_UNITS if LOWEST_PA < k * pressure < HIGHEST_PA), None)
        if factor is None:
            raise InputError(f"A pressure of {pressure:.6g} is not that of the air. Publish static pressure in Pa.")
        notices.add(
            "pressure_unit",
            f"The pressure {OTHER_PRESSURE_UNITS[factor]}, to judge by its range, and was converted.",
            "FluidPressure should be in Pa.",
        )
        pressure *= factor
    return Height(t, (1 - (pressure / SEA_LEVEL_PA) ** (1 / EXPONENT)) / LAPSE_PER_M)


def pressure_at(height_m: float) -> float:
    return float(SEA_LEVEL_PA * (1 - LAPSE_PER_M * height_m) ** EXPONENT)


class Converter:
    def __init__(
        self, settings: Settings, notices: Notices, camera: Camera | None, unpacker: images.Unpacker = images.unpack
    ) -> None:
        self.camera = camera  # None until a CameraInfo has come
        self._settings, self._notices, self._unpacker = settings, notices, unpacker
        self.frames = StaticFrames(settings)  # to be replaced once /tf_static has been read
        self._fixes, self._halves, self._bursts = FixReader(), Halves(), Bursts(notices)
        self._video: VideoDecoder | None = None
        self._quaternion: tuple[float, ...] = ()
        self._imu_t = self._unseen_turn = 0.0  # since the quaternion last changed
        self._by_role = {
            roles.IMAGE: self._frame,
            roles.CAMERA_INFO: self._camera_info,
            roles.IMU: self._imu,
            roles.VELOCITY: self._velocity,
            roles.PRESSURE: self._height,
            roles.GNSS: self._gnss,
            roles.RANGE: self._range,
            roles.MAGNETOMETER: self._field,
        }

    def convert(self, role: roles.Role, message: Any) -> list[Sample]:
        """Convert a message to samples. A CameraInfo gives none, and is kept for the images."""
        return self._by_role[role](message)

    def _frame(self, message: Any) -> list[Sample]:
        if self.camera is None:
            raise InputError("There is no camera calibration. Publish CameraInfo or set camera.calibration_file.")
        size_px, codec = self._settings.working_size_px, codec_of(message)
        if codec is None:
            return [Frame(stamp_ns(message), *images.decode(message, self.camera, size_px, self._unpacker))]
        if self._video is None or self._video.codec != codec:
            self._video = VideoDecoder(codec)
        decoded = self._video.images(stamp_ns(message), message.data)
        return [Frame(stamp, *images.decode(image, self.camera, size_px)) for stamp, image in decoded]

    def _camera_info(self, message: Any) -> list[Sample]:
        camera = camera_from_info(message, self._settings.image_topic, Notices() if self.camera else self._notices)
        if camera != self.camera:
            self.camera = camera
        return []

    def _imu(self, message: Any) -> list[Sample]:
        return self._in_body(self._imu_as_sent(message), message)

    def _in_body(self, samples: list[Sample], message: Any) -> list[Sample]:
        R_bs = self.frames.imu_turn(message.header.frame_id)
        return samples if R_bs is None else [_turned(sample, R_bs) for sample in samples]

    def _imu_as_sent(self, message: Any) -> list[Sample]:
        t, is_ned = stamp_ns(message) / 1e9, self._settings.attitude_frame == "ned"
        q, w, f = message.orientation, message.angular_velocity, message.linear_acceleration
        quaternion, rate = (q.x, q.y, q.z, q.w), (w.x, w.y, w.z)
        samples: list[Sample] = []
        if self._settings.method == "fused":
            whole = self._halves.joined(
                t,
                None if message.angular_velocity_covariance[0] == -1 else rate,
                None if message.linear_acceleration_covariance[0] == -1 else (f.x, f.y, f.z),
            )
            if whole:
                t = self._bursts.spread(t, whole)
                samples += imu_samples(t, *whole, is_ned)
        is_raw = bool(samples) or self._halves.is_recent(t)
        roll, pitch, yaw = message.orientation_covariance[::4].tolist()
        never_filled_in = quaternion == IDENTITY and (is_raw or roll == 0) and math.hypot(*rate) > 1e-4
        never_filled_in |= quaternion == IDENTITY and is_raw and not samples
        if samples and roll != -1 and any(quaternion) and self._is_stuck(t, quaternion, rate):
            return samples
        if is_raw and (roll == -1 or never_filled_in or not any(quaternion)):
            return samples
        if roll == -1 or never_filled_in:
            raise InputError(NO_ORIENTATION)
        variance = (roll, pitch, yaw) if min(roll, pitch, yaw) > 0 and math.isfinite(roll + pitch + yaw) else None
        return [*samples, attitude_sample(t, quaternion, is_ned, variance)]

    def _is_stuck(self, t: float, quaternion: tuple[float, ...], rate: Vector) -> bool:
        turn = max(math.hypot(*rate) - LARGEST_GYRO_BIAS, 0.0) * min(abs(t - self._imu_t), 0.1)
        self._unseen_turn = self._unseen_turn + turn if quaternion == self._quaternion else 0.0
        self._quaternion, self._imu_t = quaternion, t
        if self._unseen_turn > STUCK_TURN:
            cause = "The IMU's orientation is stuck while its gyro turns, so the orientation is not used."
            self._notices.add(
                "stuck_orientation", cause, "Use the INS's attitude topic, or mark the orientation absent."
            )
        return self._unseen_turn > STUCK_TURN

    def _velocity(self, message: Any) -> list[Sample]:
        twist, variance, frame = message.twist, None, self._settings.velocity_frame
        if hasattr(twist, "covariance"):
            twist, variance = twist.twist, float(twist.covariance[0] + twist.covariance[7]) / 2
        vector = twist.linear.x, twist.linear.y, twist.linear.z
        if frame == "auto" and hasattr(message, "child_frame_id"):
            is_ned, q = self._settings.attitude_frame == "ned", message.pose.pose.orientation
            quaternion, world = (q.x, q.y, q.z, q.w), "ned" if is_ned else "enu"
            if message.child_frame_id and message.child_frame_id == message.header.frame_id:
                frame = world
            elif quaternion != IDENTITY and 0.8 < math.hypot(*quaternion) < 1.25:
                vector, frame = rotations.matrix_from_xyzw(quaternion).dot(vector), world
            else:
                frame = "frd" if is_ned else "flu"
        elif frame == "auto":
            frame = "flu" if self._settings.velocity_topic.endswith("/velocity_body") else "enu"
        return [velocity_sample(stamp_ns(message) / 1e9, vector, frame, variance)]

    def _height(self, message: Any) -> list[Sample]:
        notices = self._notices if self._settings.autopilot == "none" else Notices()  # a user cannot change its unit
        return [height_sample(stamp_ns(message) / 1e9, message.fluid_pressure, notices)]

    def _range(self, message: Any) -> list[Sample]:
        is_valid = max(message.min_range, 0) < message.range < (message.max_range or math.inf)
        if not (downward := self.frames.downward(message.header.frame_id)):
            cause = f"By /tf_static, the rangefinder {message.header.frame_id} does not look down, so it is not used."
            self._notices.add(
                "tf_static:range", cause, "A Range is along its frame's x. Correct that, or set topics.range."
            )
        return [Range(stamp_ns(message) / 1e9, downward * float(message.range))] if is_valid and downward else []

    def _field(self, message: Any) -> list[Sample]:
        field, is_ned = message.magnetic_field, self._settings.attitude_frame == "ned"
        sample = field_sample(stamp_ns(message) / 1e9, (field.x, field.y, field.z), is_ned)
        return self._in_body([sample], message) if sample else []

    def _gnss(self, message: Any) -> list[Sample]:
        fix = fix_of(message) if message.status.status >= 0 or message.status.status == STATUS_UNKNOWN else None
        if fix and message.status.status == STATUS_UNKNOWN and not self._notices.count("gnss_status"):
            self._notices.add("gnss_status", "The fixes' status is not filled in, so each with a new position is used.")
        return [*self._fixes.samples(stamp_ns(message) / 1e9, fix)]


def _turned(sample: Sample, R_bs: np.ndarray) -> Sample:
    """Rotate a sample from its sensor's axes to the body's."""
    if isinstance(sample, Attitude):
        R_wb = rotations.matrix_from_xyzw(sample.quat_xyzw).dot(R_bs.T)
        return sample._replace(quat_xyzw=rotations.xyzw_from_matrix(R_wb))
    if isinstance(sample, RawImu):
        return RawImu(sample.t, tuple(R_bs.dot(sample.rate).tolist()), tuple(R_bs.dot(sample.force).tolist()))
    return (
        MagneticField(sample.t, tuple(R_bs.dot(sample.tesla).tolist())) if isinstance(sample, MagneticField) else sample
    )
