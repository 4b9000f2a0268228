"""Builds ROS messages to write into a bag."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.geodesy import Place
from vio_nav.messages.typestore import STORE


def build(kind: str, *fields: Any, **named: Any) -> Any:
    return STORE.types[kind.replace("/", "/msg/")](*fields, **named)


def header(stamp_ns: int, frame_id: str) -> Any:
    return build("std_msgs/Header", build("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame_id)


def vector(xyz: Iterable[float] = (0.0, 0.0, 0.0)) -> Any:
    return build("geometry_msgs/Vector3", *map(float, xyz))


def imu(
    stamp_ns: int,
    quat_xyzw: Iterable[float],
    variance: np.ndarray,
    raw: tuple[Iterable[float], Iterable[float]] | None = None,
) -> Any:
    """Build an Imu message. `raw` is the angular rate and the specific force."""
    absent = np.array([0.0 if raw else -1.0] + [0.0] * 8)
    return build(
        "sensor_msgs/Imu",
        header=header(stamp_ns, "base_link"),
        orientation=build("geometry_msgs/Quaternion", *map(float, quat_xyzw)),
        orientation_covariance=np.diag(variance).ravel(),
        angular_velocity=vector(raw[0]) if raw else vector(),
        angular_velocity_covariance=absent,
        linear_acceleration=vector(raw[1]) if raw else vector(),
        linear_acceleration_covariance=absent,
    )


def velocity(stamp_ns: int, enu: Iterable[float], variance: float) -> Any:
    twist = build("geometry_msgs/Twist", vector(enu), vector())
    uncertain = build("geometry_msgs/TwistWithCovariance", twist, np.diag([variance] * 3 + [0.0] * 3).ravel())
    return build("geometry_msgs/TwistWithCovarianceStamped", header(stamp_ns, "odom"), uncertain)


def pressure(stamp_ns: int, pascals: float) -> Any:
    return build("sensor_msgs/FluidPressure", header(stamp_ns, "base_link"), pascals, 0.0)


def magnetic_field(stamp_ns: int, tesla: Iterable[float]) -> Any:
    return build("sensor_msgs/MagneticField", header(stamp_ns, "base_link"), vector(tesla), np.zeros(9))


def fix(stamp_ns: int, place: Place | None, variance: Iterable[float] = (0.0, 0.0, 0.0)) -> Any:
    status, covariance = build("sensor_msgs/NavSatStatus", 0 if place else -1, 1), np.diag(list(variance)).ravel()
    head, kind = header(stamp_ns, "base_link"), 2 * bool(covariance.any())
    return build("sensor_msgs/NavSatFix", head, status, *map(float, place or (np.nan,) * 3), covariance, kind)


def camera_info(stamp_ns: int, camera: Camera) -> Any:
    return build(
        "sensor_msgs/CameraInfo",
        header=header(stamp_ns, "camera_optical"),
        height=camera.height,
        width=camera.width,
        distortion_model=camera.model,
        d=np.array(camera.distortion),
        k=camera.matrix.flatten(),
        r=np.eye(3).ravel(),
        p=(camera.matrix @ np.eye(3, 4)).ravel(),
        binning_x=0,
        binning_y=0,
        roi=build("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
    )


def static_mount(stamp_ns: int, quat_xyzw: Iterable[float], position: Iterable[float] = (0.0, 0.0, 0.0)) -> Any:
    """Build the /tf_static message that places the camera's optical frame in the body."""
    rotation = build("geometry_msgs/Quaternion", *map(float, quat_xyzw))
    transform = build("geometry_msgs/Transform", vector(position), rotation)
    stamped = build("geometry_msgs/TransformStamped", header(stamp_ns, "base_link"), "camera_optical", transform)
    return build("tf2_msgs/TFMessage", [stamped])


def jpeg(stamp_ns: int, data: np.ndarray) -> Any:
    head = header(stamp_ns, "camera_optical")
    return build("sensor_msgs/CompressedImage", head, "mono8; jpeg compressed mono8", data.ravel())


def compressed_image(stamp_ns: int, data: np.ndarray) -> Any:
    """Wrap the bytes of a PNG or JPEG file, of any depth, in a CompressedImage."""
    kind = "png" if data[:4].tobytes() == b"\x89PNG" else "jpeg"
    return build("sensor_msgs/CompressedImage", header(stamp_ns, "camera_optical"), kind, data)


def raw_image(head: Any, pixels: np.ndarray, encoding: str) -> Any:
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    is_bigendian = int(pixels.dtype.byteorder == ">")
    return build("sensor_msgs/Image", head, *pixels.shape[:2], encoding, is_bigendian, rows.shape[1], rows.ravel())
