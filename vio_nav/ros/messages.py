"""ROS messages from estimates, and pixels from ROS's images."""

import array
import io
import struct
from contextlib import redirect_stderr, suppress
from functools import cache, partial
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import Pose, PoseStamped, TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, NavSatFix, NavSatStatus, PointCloud2, PointField
from std_msgs.msg import Header

from vio_nav.core import rotations
from vio_nav.core.samples import ANGULAR_VELOCITY_SIGMA, Estimate, Frame
from vio_nav.estimation.method import Mount
from vio_nav.estimation.predictor import Carried
from vio_nav.messages import images
from vio_nav.vision.tracker import Tracks

FEATURE_BGR, INLIER_BGR, LEFT_OUT_BGR = (0, 160, 255), (0, 230, 0), (255, 0, 255)
CAMERA_FRAME = "camera_optical"  # for images that name none
# Odometry's numbers: a pose and a twist, each with a 6 by 6 covariance of which only the diagonal blocks are filled
_NUMBERS = struct.Struct(f"<7d{'3d24x' * 3}{'24x3d' * 3}6d{'3d24x' * 3}24xd48xd48xd")


def header(of: Estimate | Frame, frame_id: str) -> Header:
    return _stamped(Header(), of, frame_id)


def pose(estimate: Estimate, odom_frame: str) -> PoseStamped:
    message = PoseStamped()
    _stamped(message.header, estimate, odom_frame)
    _fill(message.pose, estimate)
    return message


def odometry(estimate: Estimate, odom_frame: str, body_frame: str) -> Odometry:
    message = Odometry()
    _stamped(message.header, estimate, odom_frame)
    _fill(message.pose.pose, estimate)
    message.child_frame_id, v, w = body_frame, message.twist.twist.linear, message.twist.twist.angular
    v.x, v.y, v.z = (estimate.velocity @ estimate.R_wb).tolist()
    w.x, w.y, w.z = (estimate.angular_velocity @ estimate.R_wb).tolist()
    message.pose.covariance = estimate.pose_covariance(np.eye(3)).ravel()
    message.twist.covariance = estimate.twist_covariance(estimate.R_wb.T).ravel()
    return message


def packed_odometry(carried: Carried, odom_frame: str, body_frame: str) -> bytes:
    """Return `odometry` as it goes over the wire, in CDR. Building rclpy's message costs several times as much."""
    quat, V = carried.quat_xyzw, carried.velocity_covariance
    x, y, z, w = quat if quat[3] >= 0 else [-each for each in quat]
    in_body = partial(rotations.rotated_by_xyzw, (x, y, z, -w))
    first, second, third = map(in_body, zip(in_body(V[::3]), in_body(V[1::3]), in_body(V[2::3]), strict=True))
    of_pose = *carried.position, x, y, z, w, *carried.position_covariance, *carried.attitude_covariance
    of_twist = *in_body(carried.velocity), *carried.rate, *first, *second, *third, *[ANGULAR_VELOCITY_SIGMA**2] * 3
    stamp = struct.pack("<iI", *divmod(carried.stamp_ns, 10**9))
    return b"".join((b"\0\1\0\0", stamp, _packed_names(odom_frame, body_frame), _NUMBERS.pack(*of_pose, *of_twist)))


@cache
def _packed_names(*names: str) -> bytes:
    """Return strings in CDR, padded for the doubles that follow."""
    packed = b""
    for name in map(str.encode, names):
        packed += bytes(-len(packed) % 4) + struct.pack("<I", len(name) + 1) + name + b"\0"
    return packed + bytes(-len(packed) % 8)


def landmarks(estimate: Estimate, points: np.ndarray, odom_frame: str) -> PointCloud2:
    """Build a cloud of (n, 3) points in odom."""
    fields = [PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1) for k, name in enumerate("xyz")]
    cloud = PointCloud2(header=header(estimate, odom_frame), height=1, width=len(points), fields=fields, is_dense=True)
    cloud.point_step, cloud.row_step = 12, 12 * len(points)
    cloud.data = array.array("B", points.astype("<f4").tobytes())
    return cloud


def camera_transform(mount: Mount, body_frame: str, camera_frame: str) -> TransformStamped:
    """Place the camera's optical frame in the body."""
    stamped = TransformStamped(header=Header(frame_id=body_frame), child_frame_id=camera_frame)
    p, q = stamped.transform.translation, stamped.transform.rotation
    p.x, p.y, p.z = map(float, mount.position)
    q.x, q.y, q.z, q.w = rotations.xyzw_from_matrix(mount.R_bc)
    return stamped


def transform(estimate: Estimate, odom_frame: str, body_frame: str) -> TransformStamped:
    stamped = TransformStamped(header=header(estimate, odom_frame), child_frame_id=body_frame)
    p, q = stamped.transform.translation, stamped.transform.rotation
    p.x, p.y, p.z = estimate.position.tolist()
    q.x, q.y, q.z, q.w = rotations.xyzw_from_matrix(estimate.R_wb)
    return stamped


def map_transform(estimate: Estimate, map_frame: str, odom_frame: str) -> TransformStamped:
    """Both frames are east, north and up, so there is no turn."""
    assert estimate.located is not None
    stamped = TransformStamped(header=header(estimate, map_frame), child_frame_id=odom_frame)
    translation = stamped.transform.translation
    translation.x, translation.y, translation.z = (estimate.located.point - estimate.position).tolist()
    stamped.transform.rotation.w = 1.0
    return stamped


def fix(estimate: Estimate, body_frame: str) -> NavSatFix:
    assert estimate.located is not None and estimate.place is not None
    found = NavSatFix(header=header(estimate, body_frame))
    found.status.status = NavSatStatus.STATUS_FIX
    found.latitude, found.longitude, found.altitude = map(float, estimate.place)
    found.position_covariance = estimate.located.covariance.ravel()
    found.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
    return found


def debug_image(frame: Frame, tracks: Tracks, state: str, camera_frame: str = CAMERA_FRAME) -> Image:
    """ORB features in orange; inlying tracks in green, each with its motion since the last keyframe; and a
    magenta cross on each point that was left out because it moves over the ground.
    """
    assert frame.image is not None
    canvas = cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR)
    for x, y in tracks.detected.astype(int).tolist():
        cv2.circle(canvas, (x, y), 2, FEATURE_BGR, -1)
    for before, now in frame.camera.to_pixels(np.stack([tracks.before, tracks.now], axis=1)).astype(int).tolist():
        cv2.line(canvas, before, now, INLIER_BGR, 1)
        cv2.circle(canvas, now, 4, INLIER_BGR, 1)
    for point in frame.camera.to_pixels(tracks.left_out).astype(int).tolist() if len(tracks.left_out) else ():
        cv2.drawMarker(canvas, point, LEFT_OUT_BGR, cv2.MARKER_TILTED_CROSS, 9, 2)
    words = f"{state}, {tracks.inliers} inliers" + f", {len(tracks.left_out)} moving" * bool(len(tracks.left_out))
    cv2.putText(canvas, words, (8, 22), cv2.FONT_HERSHEY_SIMPLEX, 0.6, INLIER_BGR, 2)
    height, width, _ = canvas.shape
    head, data = header(frame, camera_frame), array.array("B", canvas.tobytes())
    return Image(header=head, height=height, width=width, encoding="bgr8", step=3 * width, data=data)


def choose_unpacker() -> images.Unpacker:
    """Return cv_bridge's unpacker if it works, else NumPy's. Some builds fail under NumPy 2, or ignore the row step."""
    probe = Image(height=2, width=2, encoding="mono16", is_bigendian=1, step=6, data=bytes(range(12)))
    try:
        with redirect_stderr(io.StringIO()):
            from cv_bridge import CvBridge

            bridge = CvBridge()
            if not np.array_equal(bridge.imgmsg_to_cv2(probe), images.unpack(probe)):
                return images.unpack
    except Exception:
        return images.unpack

    def unpack(message: Any) -> np.ndarray:
        with suppress(Exception):  # an encoding that it lacks, or a corrupt image, which NumPy's path will name
            pixels = bridge.imgmsg_to_cv2(message)
            if pixels.size == message.height * message.width * images.layout_of(message.encoding).channels:
                return np.ascontiguousarray(pixels)
        return images.unpack(message)

    return unpack


def _stamped(head: Header, of: Estimate | Frame, frame_id: str) -> Header:
    head.stamp.sec, head.stamp.nanosec = divmod(of.stamp_ns, 10**9)
    head.frame_id = frame_id
    return head


def _fill(message: Pose, estimate: Estimate) -> None:
    p, q = message.position, message.orientation
    p.x, p.y, p.z = estimate.position.tolist()
    q.x, q.y, q.z, q.w = rotations.xyzw_from_matrix(estimate.R_wb)
