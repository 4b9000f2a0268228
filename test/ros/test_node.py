import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cv2
import live
import numpy as np
import pytest
import rclpy
from flying import FIELD, flight_of, fly
from rcl_interfaces.srv import DescribeParameters
from rclpy.qos import DurabilityPolicy, QoSProfile
from small_flight import (
    FLIGHT,
    FRAMES,
    IMAGE,
    IMU,
    INFO,
    RAW,
    VELOCITY,
    changed,
    entries,
    pixels,
    renamed,
    restamped,
    seconds,
    xyz,
)
from std_srvs.srv import SetBool, Trigger

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place, offset
from vio_nav.core.settings import DECLARATIONS, read_settings_file
from vio_nav.messages import builders
from vio_nav.messages.builders import build, raw_image
from vio_nav.messages.conversion import stamp_ns
from vio_nav.recording.bag_writer import Entry
from vio_nav.ros import polling
from vio_nav.ros.runtime import message_class
from vio_nav.simulation.flight import START_NS

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def assert_agrees(messages, clean, within_m=0.5):
    offline = {round(t, 3): position for t, *position in clean.poses[:, :4].tolist()}
    live.wait_until(lambda: len(messages) >= 0.95 * FRAMES, 3)
    assert max(math.dist(p, offline[round(t, 3)]) for t, p in live.positions(messages).items()) < within_m


def first(duration_s, among=None):
    return [entry for entry in among or entries() if seconds(entry) < duration_s]


def test_a_played_bag_gives_the_offline_poses(peer, small, clean):
    paths = peer.listen("/vio/path", "nav_msgs/msg/Path")
    pictures = peer.listen("/vio/debug_image", "sensor_msgs/msg/Image")
    clouds = peer.listen("/vio/landmarks", "sensor_msgs/msg/PointCloud2")
    with live.node({"use_sim_time": True}):
        peer.wait_for_node()
        live.play(small / "bag")
        assert_agrees(peer.received["/vio/pose"], clean)
        assert_agrees(peer.received["/vio/odometry"], clean)
    assert "QoS" not in peer.complaints() and "/clock" not in peer.complaints()
    assert (clouds[-1].header.frame_id, [field.name for field in clouds[-1].fields]) == ("odom", [*"xyz"])
    points = np.frombuffer(bytes(clouds[-1].data), "<f4").reshape(clouds[-1].width, 3)
    assert len(points) > 100 and np.percentile(points[:, 2], [10, 90]) == pytest.approx([-40, -40], abs=7)
    assert math.dist(np.median(points[:, :2], axis=0), clean.poses[-1, 1:3]) < 40
    last = peer.received["/vio/odometry"][-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    t = FLIGHT.frame_times[-1:]
    assert xyz(last.twist.twist.linear) == pytest.approx(
        FLIGHT.path.attitude(t).inv().apply(FLIGHT.path.velocity(t))[0], abs=0.5
    )
    assert last.pose.covariance[0] > 0 and len(paths[-1].poses) > 20
    assert np.ptp(np.reshape(pictures[-1].data, (-1, 3)), axis=1).max() > 200  # colour is drawn on the grey
    assert peer.status()["state"] == "tracking" and int(peer.status()["inliers"]) > 20
    for name, value in read_settings_file(clean.folder / "calibration.yaml").items():
        shown = json.loads(peer.status()[name] or "null")  # it may be a second older
        assert shown == pytest.approx(value, abs=0.5 if name == "camera.mount_rpy_deg" else 0.02), name


def test_a_field_flight_gives_the_offline_places_on_earth(peer, tmp_path):
    flight = flight_of(FIELD | {"legs": [[9, 9, 0, 0]], "ins.outage_s": 5})
    offline = {estimate.stamp_ns: estimate for estimate in fly(flight).estimates}
    fixes = peer.listen("/vio/fix", "sensor_msgs/msg/NavSatFix")
    quick = peer.listen("/vio/odometry_imu", "nav_msgs/msg/Odometry")
    with live.node({"output.rate_hz": 25}):
        peer.stream(recorded := list(flight.entries()), rate=1.5)
        live.wait_until(lambda: len(fixes) >= 0.9 * len(offline), 3)
        reports = len(peer.received["/diagnostics"])
        live.wait_until(lambda: len(peer.received["/diagnostics"]) > reports)
    was_pressed = peer.status()["extrapolated_poses"] != "0" or peer.status()["undecoded_frames"] != "0"
    within_m, share = (0.5, 0.5) if was_pressed else (0.05, 0.05)
    for fix in fixes:
        wanted = offline[stamp_ns(fix)]
        assert np.linalg.norm(offset(wanted.place, Place(fix.latitude, fix.longitude, fix.altitude))) < within_m
        assert fix.position_covariance == pytest.approx(wanted.located.covariance.ravel(), rel=share, abs=share / 5)
    assert {stamp_ns(each) for each in quick} <= {stamp_ns(entry.message) for entry in recorded if entry.topic == IMU}
    t, points = np.array(list(live.positions(quick))), np.array(list(live.positions(quick).values()))
    true = flight.path.position(np.append(t, min(offline) / 1e9) - START_NS / 1e9)
    assert len(t) == pytest.approx(25 * np.ptp(t), rel=0.1) and np.ptp(t) > 7 and (np.diff(t) > 0).all()
    assert np.abs(points - (true[:-1] - true[-1])).max() < 2


def test_withheld_fixes_are_only_a_referee_and_a_stalled_camera_is_bridged(peer):
    """From 5 s the fixes lie 30 m north. The camera stops at 8 s."""
    flight, north = flight_of(FIELD | {"legs": [[12, 9, 0, 0]], "ins.outage_s": 30}), 30 / 111_170
    recorded = [entry for entry in flight.entries() if entry.topic != IMAGE or seconds(entry) < 8]
    for entry in recorded:
        if entry.topic == "/gnss/fix" and seconds(entry) > 5:
            entry.message.latitude += north
    with live.node():
        peer.stream(first(4.5, recorded))
        assert peer.call(SetBool, "/vio/use_gnss", data=False).success
        peer.stream([entry for entry in recorded if 4.5 <= seconds(entry) < 8])
        time.sleep(1.2)
        status = peer.status()
        peer.stream([entry for entry in recorded if seconds(entry) >= 8], rate=1)
    assert status["use_gnss"] == "False" and float(status["gnss_offset_m"]) == pytest.approx(30, abs=3)
    assert status["excluded"] == ""
    poses = live.positions(peer.received["/vio/pose"])
    t = np.array(list(poses)) - START_NS / 1e9
    errors = np.array(list(poses.values())) - (flight.path.position(t) - flight.path.position(t[:1]))
    assert (np.diff(t) > 0).all() and not ((t > 8) & (t < 9.2)).any() and (t > 9.2).sum() > 10
    assert np.abs(errors).max() < 5


def test_a_position_given_at_run_time_places_the_flight(peer):
    fixes = peer.listen("/vio/fix", "sensor_msgs/msg/NavSatFix")
    told = Entry(0, "/vio/set_position", builders.fix(0, Place(-33.5, 151.25, 80.0)))
    peer.publisher(told.topic, told.message.__msgtype__, 10)
    with live.node():
        peer.connect([told])
        peer.publish(told)
        peer.stream(first(2))
        live.wait_until(lambda: fixes)
    assert (fixes[0].latitude, fixes[0].longitude, fixes[0].altitude) == pytest.approx((-33.5, 151.25, 80.0))


def test_two_inputs_keep_their_order_where_dds_gives_the_time_of_taking(peer, monkeypatch):
    """As Cyclone DDS does."""

    def take_as_cyclone(*arguments, take=polling._take):
        return [(data, {**info, "received_timestamp": time.time_ns()}) for data, info in take(*arguments)]

    monkeypatch.setattr(polling, "_take", take_as_cyclone)
    node, kind = rclpy.create_node("reader", context=peer.node.context), message_class("std_msgs/msg/Int32")
    polled, publishers = polling.Polled(node, Notices()), [node.create_publisher(kind, name, 10) for name in "ab"]
    for name in "ab":
        node.create_subscription(kind, name, print, 10, callback_group=polled)
    live.wait_until(lambda: all(each.get_subscription_count() for each in publishers))
    for k in range(6):
        publishers[k % 2].publish(kind(data=k))
        time.sleep(0.02)
    assert [taken[-1][0].data for taken in polled._taken(node)] == [*range(6)]
    node.destroy_node()


@pytest.mark.parametrize(
    ("fault", "words"),
    [("rclpy_implementation = None", "cannot be polled"), ("_take = None", "This is a defect")],
    ids=["rclpy lacks it", "a defect of ours"],
)
def test_inertial_topics_are_still_read_where_polling_fails_and_the_cause_is_told(peer, fault, words):
    script = f"import sys; from vio_nav.ros import polling; from vio_nav.cli.main import main; polling.{fault}; "
    with live.node(program=[sys.executable, "-c", script + "sys.exit(main())"], has_defect="defect" in words) as node:
        peer.stream(first(2))
        live.wait_until(lambda: len(peer.received["/vio/pose"]) > 10, 3)
    assert words in node.log and ("cannot be polled" in node.log) != ("Polling failed" in node.log)


def test_raw_images_a_plain_twist_and_a_corrupt_image(peer, clean):
    recorded = changed(IMAGE, lambda m: raw_image(m.header, np.dstack([pixels(m)] * 3), "rgb8"), RAW)
    recorded = changed(VELOCITY, lambda m: build("geometry_msgs/TwistStamped", m.header, m.twist.twist), among=recorded)
    [entry for entry in recorded if entry.topic == RAW][20].message.step = 7
    with live.node() as node:
        peer.stream(recorded)
        assert_agrees(peer.received["/vio/pose"], clean, 1.0)
        live.wait_until(lambda: peer.status()["skipped_images"] == "1")
    assert "corrupt" in node.log and "use_sim_time" in node.log


def test_a_calibration_sent_once_before_the_node_started(peer):
    peer.publisher(INFO, "sensor_msgs/msg/CameraInfo", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL))
    peer.publish(next(entry for entry in entries() if entry.topic == INFO))
    with live.node():
        peer.stream([entry for entry in first(3) if entry.topic != INFO])
        assert len(peer.received["/vio/pose"]) > 20


def test_the_reset_service_and_a_jump_back_start_again_and_are_counted(peer):
    with live.node():
        peer.stream(first(3))
        assert peer.call(Trigger, "/vio/reset").success
        peer.stream([entry for entry in first(5) if seconds(entry) >= 3])
        peer.stream(first(2))
        live.wait_until(lambda: peer.status()["resets"] == "2")
    assert sum(not xyz(pose.pose.position).any() for pose in peer.received["/vio/pose"]) == 3


def test_under_overload_frames_go_undecoded_and_are_counted(peer, clean):
    """Large images come at 150 Hz in the middle of the flight, and at an easy pace before and after."""

    def enlarged(message):
        message.data = cv2.imencode(".jpg", cv2.resize(pixels(message), None, fx=3, fy=3))[1].ravel()

    def calibration(message):
        message.width, message.height = 3 * message.width, 3 * message.height
        message.k = (np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]]) @ message.k.reshape(3, 3)).ravel()

    recorded = changed(INFO, calibration, among=changed(IMAGE, enlarged))
    with live.node():
        for start, end, rate in ((0, 1.5, 1), (1.5, 7.5, 15), (7.5, 10, 1)):
            peer.stream([entry for entry in recorded if start <= seconds(entry) < end], rate)
        live.wait_until(lambda: int(peer.status().get("undecoded_frames", 0)) > 0)
        live.wait_until(lambda: len(peer.received["/vio/pose"]) + int(peer.status()["dropped_frames"]) >= FRAMES - 2)
    t, last = max(live.positions(peer.received["/vio/pose"]).items())
    assert "predicted pose" in peer.complaints()
    assert t > clean.poses[-5, 0]
    error_m = math.dist(last, clean.poses[np.abs(clean.poses[:, 0] - t).argmin(), 1:4])
    covariance = peer.received["/vio/odometry"][-1].pose.covariance  # with the lag of a correction that still comes in
    assert error_m < max(3, 1.2 * math.sqrt(covariance[0] + covariance[7] + covariance[14]))


def test_images_that_dds_loses_are_counted(peer):
    """The node is stopped while more images come than its subscription holds."""
    with live.node() as node:
        peer.stream(first(2))
        node.popen.send_signal(signal.SIGSTOP)
        try:
            peer.stream([entry for entry in first(5) if seconds(entry) >= 2], rate=6)
        finally:
            node.popen.send_signal(signal.SIGCONT)
        peer.stream([entry for entry in entries() if seconds(entry) >= 5])
        live.wait_until(lambda: int(peer.status()["dropped_frames"]) + len(peer.received["/vio/pose"]) == FRAMES)
    assert "lost in DDS" in node.log and len(peer.received["/vio/pose"]) < FRAMES - 10


def test_a_silent_input_is_named_within_five_seconds_with_its_likely_topic(peer):
    peer.publisher("/ahrs/imu", "sensor_msgs/msg/Imu")
    with live.node() as node:
        live.wait_until(lambda: "imu input is silent" in node.log, 5)
        live.wait_until(lambda: peer.node.count_subscribers(VELOCITY))  # before any publisher, or its start is lost
        live.wait_until(lambda: "/ahrs/imu" in peer.complaints())  # DDS may not have shown it to the node by then
        time.sleep(2)
    assert "/imu/data" in peer.complaints() and "topics.imu" in peer.complaints()
    assert node.log.count("imu input is silent") == 1


def test_a_clock_mismatch_and_incompatible_qos_are_named(peer):
    peer.listen(
        "/vio/pose", "geometry_msgs/msg/PoseStamped", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    )
    with live.node():
        peer.stream([restamped(e, -100 * 10**9) if e.topic == IMAGE else e for e in first(4)], rate=1)
    skew = re.search(r"Clock mismatch: stamps on /camera/image_raw are (\S+) s", peer.complaints())
    assert float(skew[1]) == pytest.approx(-100, abs=1)
    assert "Incompatible QoS on /vio/pose" in peer.complaints() and "transient local" in peer.complaints().lower()


def test_parameters_are_described_and_take_effect(peer):
    with live.node({"topics.imu": "/ahrs", "frames.odom": "world", "camera.time_offset_s": 0}):
        described = peer.call(DescribeParameters, "/vio_nav/describe_parameters", names=list(DECLARATIONS))
        peer.stream(first(2, renamed({IMU: "/ahrs"})))
    assert [each.description for each in described.descriptors] == [d.description for d in DECLARATIONS.values()]
    assert peer.received["/vio/pose"][0].header.frame_id == "world"


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ("metod:=ins", "nearest is method"),
        ("camera.working_size_px:=3", "160 to 4096"),
        ("mavlink.url:=x", "udpin:"),
        ("topics.pressure:=/imu/data", "another type"),
    ],
)
def test_a_bad_parameter_is_refused(parameter, cause):
    done = subprocess.run(
        [*live.PROGRAM, "node", "--ros-args", "-p", parameter], capture_output=True, text=True, timeout=30
    )
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(not message_class("tf2_msgs/msg/TFMessage"), reason="tf2_msgs is not installed")
def test_the_pose_is_broadcast_on_tf_and_so_is_the_camera_until_another_node_has_it(peer):
    transforms = peer.listen("/tf", "tf2_msgs/msg/TFMessage")
    static = peer.listen("/tf_static", "tf2_msgs/msg/TFMessage", LATCHED)
    with live.node({"frames.publish_tf": True, "camera.position_m": [0.1, 0.0, -0.2]}) as node:
        peer.stream(first(2))
        (camera,) = live.wait_until(lambda: static)[0].transforms
        peer.publisher("/tf_static", "tf2_msgs/msg/TFMessage", LATCHED)
        live.wait_until(lambda: peer.node.count_publishers("/tf_static") == 2)
        assert "Using the mount" not in node.log  # its own word is no news
        peer.publish(Entry(0, "/tf_static", builders.static_mount(0, (0, 0, 0, 1))))
        live.wait_until(lambda: peer.node.count_publishers("/tf_static") == 1)
    q = camera.transform.rotation
    assert (camera.header.frame_id, camera.child_frame_id) == ("base_link", "camera_optical")
    assert xyz(camera.transform.translation) == pytest.approx([0.1, 0, -0.2])
    assert rotations.matrix_from_xyzw((q.x, q.y, q.z, q.w)) == pytest.approx(rotations.BODY_FROM_DOWNWARD_CAMERA)
    (transform,), pose = transforms[-1].transforms, peer.received["/vio/pose"][-1]
    assert (transform.header, transform.child_frame_id) == (pose.header, "base_link")
    assert (xyz(transform.transform.translation) == xyz(pose.pose.position)).all()


@pytest.mark.skipif(not message_class("tf2_msgs/msg/TFMessage"), reason="tf2_msgs is not installed")
def test_a_mount_that_is_only_in_tf_static(peer):
    flight = flight_of({"legs": [[6, 9, 0, 0]], "camera.mount_error_deg": [0, 0, 90]})
    R_bc = rotations.matrix_from_rpy(np.radians([0, 0, 90])) @ rotations.BODY_FROM_DOWNWARD_CAMERA
    mount = Entry(0, "/tf_static", builders.static_mount(0, rotations.xyzw_from_matrix(R_bc)))
    peer.publisher(mount.topic, mount.message.__msgtype__, LATCHED)
    peer.publish(mount)
    with live.node() as node:
        peer.stream(list(flight.entries()))
        live.wait_until(lambda: peer.status()["state"] == "tracking", 3)
    assert "Using the mount" in node.log and "disagree" not in node.log and peer.status()["resets"] == "0"


SUBSCRIBER = """
import rclpy
from vio_nav.msg import VioStatus
def show(m):
    print(m.state == VioStatus.TRACKING, m.features, m.inliers, m.solver_iterations, m.processing_time_ms, flush=True)
rclpy.init()
node = rclpy.create_node("subscriber")
node.create_subscription(VioStatus, "/vio/status", show, 100)
try:
    while not node.count_publishers("/vio/status"):
        rclpy.spin_once(node, timeout_sec=0.1)
    print("Matched", flush=True)
    rclpy.spin(node)
except (KeyboardInterrupt, rclpy.executors.ExternalShutdownException):
    pass
"""


@pytest.mark.live
@pytest.mark.skipif("VIO_NAV_INSTALL" not in os.environ, reason="VIO_NAV_INSTALL does not name a colcon install folder")
def test_the_node_that_colcon_installed_publishes_its_status(tmp_path, small):
    install = Path(os.environ["VIO_NAV_INSTALL"]).resolve()
    sourced = [shutil.which("bash"), "-c", '. "$0/local_setup.bash" && exec "$@"', install, sys.executable]
    with (
        live.Process([*sourced, "-c", SUBSCRIBER], cwd=tmp_path) as subscriber,
        live.node({"use_sim_time": True}, [*sourced, install / "vio_nav/lib/vio_nav/vio-nav"], cwd=tmp_path),
    ):
        live.wait_until(lambda: "Matched" in subscriber.log)
        live.play(small / "bag")
    rows = np.array([line.split()[1:] for line in subscriber.log.splitlines() if line.startswith("True")], float)
    assert len(rows) > 0.9 * FRAMES and (rows.mean(axis=0) > [50, 20, 0.2, 0.1]).all()
