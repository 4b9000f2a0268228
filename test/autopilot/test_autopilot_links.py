"""The real node, fed in real time, with a peer in the autopilot's place."""

import os
import socket
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from functools import cache

import live
import numpy as np
import pytest
from mavlink_peer import MavlinkPeer, free_port
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation
from small_flight import IMAGE, IMU, INFO, PRESSURE, SCENARIO, VELOCITY, restamped, seconds, xyz

from vio_nav.autopilot.feed import Report
from vio_nav.autopilot.mavlink_connection import SendError
from vio_nav.autopilot.mavlink_link import MavlinkLink
from vio_nav.autopilot.px4 import topic_for
from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate, State
from vio_nav.messages.builders import build, header
from vio_nav.messages.conversion import stamp_ns
from vio_nav.ros.runtime import message_class
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.scenario import scenario_from

NED, FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
HAS_PX4 = message_class("px4_msgs/msg/VehicleOdometry") is not None
FLIGHT = SimulatedFlight(
    scenario_from(SCENARIO | {"legs": [[6, 8, 20, 0], [9, 8, 70, 0.3]], "camera.blind_s": [6, 7.5], "ins.rate_hz": 50})
)


@cache
def recorded():
    return list(FLIGHT.entries())


def from_now(until_s):
    """Yields (seconds into the flight, entry) in real time, stamped by this computer's clock."""
    shift_ns = time.time_ns() - START_NS
    for entry in live.in_real_time([entry for entry in recorded() if seconds(entry) < until_s]):
        yield seconds(entry), restamped(entry, shift_ns)


def connect(peer, *topics):
    peer.connect([entry for entry in recorded() if entry.topic in topics])


def ned_wxyz(imu):
    q = imu.orientation
    x, y, z, w = Rotation.from_matrix(NED @ Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix() @ FRD).as_quat()
    return w, x, y, z


def assert_follows_the_odometry(peer, t, position, within_m=1.0):
    """`position` (n, 3) is ENU, and lags each correction. Also that the odometry itself is right."""
    published = live.positions(peer.received["/vio/odometry"])
    stamps, points = np.array(list(published)), np.array(list(published.values()))
    inside = t < stamps[-1]
    expected = np.column_stack([np.interp(t[inside], stamps, axis) for axis in points.T])
    assert inside.sum() > 50 and np.abs(position[inside] - expected).max() < within_m
    true = FLIGHT.path.position(0.5 + stamps - stamps[0])
    assert np.abs(points - (true - true[0])).max() < 2


def rate_hz(times):
    return (len(times) - 1) / (times[-1] - times[0])


def test_odometry_over_mavlink_stops_resumes_and_survives_a_restart(peer):
    """Blind from 6 to 7.5 s with no IMU, and the peer restarts, and then never answers TIMESYNC."""
    station = MavlinkPeer(f"udpin:127.0.0.1:{(port := free_port())}", autopilot=mavlink.MAV_AUTOPILOT_INVALID)
    address = f"127.0.0.1:{free_port()}"
    urls = {"mavlink.url": f"udpout:{address}", "mavlink.status_url": f"udpout:127.0.0.1:{port}"}
    urls["feed.max_sigma_m"] = 100.0
    autopilot, restarted, reasons = MavlinkPeer(f"udpin:{address}", answers_timesync=True), None, set()
    with closing(station), closing(autopilot), live.node(urls):
        connect(peer, IMAGE, INFO, IMU, VELOCITY, PRESSURE)
        live.wait_until(lambda: "nothing listens" not in peer.status().get("feed_reason", "nothing listens"))
        started = time.time()
        for t, entry in from_now(13.5):
            peer.publish(entry)
            reasons.add(peer.status().get("feed_reason", "").partition(":")[0])
            if t > 11:
                autopilot.close()
            if t > 11.5:
                restarted = restarted or MavlinkPeer(f"udpin:{address}")
        restarted.close()

    fed = [(when - started, m) for when, m in autopilot.all("ODOMETRY")]
    (gap,) = np.flatnonzero(np.diff([when for when, _ in fed]) > 0.9)
    first = fed[: gap + 1]
    assert 0.6 < first[0][0] < 3 and 6 < first[-1][0] < 7 and 8.5 < fed[gap + 1][0] < 10.5
    assert {m.reset_counter for _, m in fed} == {0}
    assert rate_hz([when for when, _ in first]) >= 28
    assert "blind" in reasons
    assert len(restarted.all("ODOMETRY")) > 28
    assert len(peer.received["/vio/odometry"]) > 0.95 * 130
    assert {m.get_type() for _, m in autopilot.received} == {"ODOMETRY", "HEARTBEAT", "TIMESYNC", "STATUSTEXT"}
    texts = [(m.get_srcSystem(), m.text) for _, m in station.all("STATUSTEXT") if "feed" in m.text]
    assert texts[:2] == [(7, "VIO feed running"), (7, "VIO feed stopped: blind: no usable vision")]
    assert {m.get_type() for _, m in station.received} == {"HEARTBEAT", "STATUSTEXT"}

    sent = [message for _, message in first]
    t = np.array([m.time_usec / 1e6 for m in sent])
    assert np.median(np.abs(t - started - [when for when, _ in first])) < 0.05
    assert_follows_the_odometry(peer, t, np.array([(m.y, m.x, -m.z) for m in sent]))
    m = sent[100]
    twin = min(peer.received["/vio/odometry"], key=lambda odometry: abs(stamp_ns(odometry) / 1e3 - m.time_usec))
    assert m.get_msgbuf()[0] == 0xFD and (m.frame_id, m.child_frame_id, m.estimator_type) == (20, 12, 3)
    assert 0 < m.quality <= 100 and m.get_srcSystem() == 7
    assert abs(np.dot(m.q, ned_wxyz(twin.pose.pose))) > np.cos(np.radians(2))
    assert [m.vx, -m.vy, -m.vz] == pytest.approx(xyz(twin.twist.twist.linear), abs=0.4)
    assert m.pose_covariance[0] == pytest.approx(twin.pose.covariance[7], rel=0.5) and m.velocity_covariance[6] > 0


def test_inertial_data_over_mavlink_needs_only_a_camera_beside_it(peer):
    """The node starts far from the autopilot's origin."""
    address, away = f"127.0.0.1:{free_port()}", np.array([150.0, -40, 30])
    autopilot = MavlinkPeer(f"udpout:{address}", answers_timesync=True, parameters={"VISO_TYPE": 3, "VISO_SCALE": 1})
    with closing(autopilot), live.node({"autopilot": "mavlink", "mavlink.url": f"udpin:{address}"}):
        connect(peer, IMAGE, INFO)
        live.wait_until(lambda: len(autopilot.all("COMMAND_LONG")) >= 4)
        for t, entry in from_now(6):
            m, boot_ms = entry.message, round(stamp_ns(entry.message) / 1e6 - 1e3 * autopilot.booted)
            if entry.topic == IMU:
                autopilot.mav.attitude_quaternion_send(boot_ms, *ned_wxyz(m), 0, 0, 0)
            elif entry.topic == VELOCITY:
                where = FLIGHT.path.position(np.array([t]))[0] - FLIGHT.path.position(np.array([0.5]))[0] + away
                autopilot.mav.local_position_ned_send(boot_ms, *NED @ where, *NED @ xyz(m.twist.twist.linear))
            elif entry.topic == PRESSURE:
                autopilot.mav.scaled_pressure_send(boot_ms, m.fluid_pressure / 100, 0, 2000)
            else:
                peer.publish(entry)
    commands = [message for _, message in autopilot.all("COMMAND_LONG")]
    assert {m.command for m in commands} == {511} and {m.param1 for m in commands} >= {105, 31, 32, 33, 29, 24}
    only_reading = {"ODOMETRY", "HEARTBEAT", "TIMESYNC", "STATUSTEXT", "COMMAND_LONG", "PARAM_REQUEST_READ"}
    assert {m.get_type() for _, m in autopilot.received} == only_reading
    assert "VISO_TYPE is 3" in peer.complaints() and "VISO_SCALE" not in peer.complaints()
    sent = [message for _, message in autopilot.all("ODOMETRY")]
    t, position = np.array([m.time_usec / 1e6 for m in sent]), np.array([(m.y, m.x, -m.z) for m in sent])
    assert_follows_the_odometry(peer, t, position - away, within_m=1.5)


def test_timesync_is_with_the_autopilot_alone_and_names_it():
    address = f"127.0.0.1:{free_port()}"
    with (
        closing(MavlinkPeer(f"udpin:{address}")) as autopilot,
        closing(MavlinkLink(f"udpout:{address}", time.time_ns, print, True, Notices())),
    ):
        live.wait_until(lambda: autopilot.all("COMMAND_LONG"))
        mavlink.MAVLink(autopilot.mav.file, 255, mavlink.MAV_COMP_ID_MISSIONPLANNER).timesync_send(0, 111)
        autopilot.mav.timesync_send(0, 222)
        (answer,) = live.wait_until(lambda: [m for _, m in autopilot.all("TIMESYNC") if m.tc1])
    assert answer.ts1 == 222 and tuple(answer.get_msgbuf()[-4:-2]) == (7, 1)  # the two bytes before the checksum


def test_a_backlog_is_read_at_one_turn_and_is_not_taken_for_fresh():
    """The link's thread is held up while 150 datagrams come."""
    address, gate, batches = f"127.0.0.1:{free_port()}", threading.Lock(), [[]]

    @contextmanager
    def batch():
        batches.append([])
        yield
        with gate:
            pass

    def send(count):
        for _ in range(count):
            autopilot.mav.attitude_quaternion_send(round(1e3 * (time.time() - autopilot.booted)), 1, 0, 0, 0, 0, 0, 0)

    def take(sample, arrival):
        batches[-1].append(arrival)

    with (
        closing(MavlinkPeer(f"udpin:{address}", autopilot=mavlink.MAV_AUTOPILOT_PX4)) as autopilot,
        closing(MavlinkLink(f"udpout:{address}", time.time_ns, take, True, Notices())) as link,
    ):
        link.around_batch = batch
        live.wait_until(lambda: autopilot.all("COMMAND_LONG"))
        live.wait_until(lambda: send(1) or sum(map(len, batches)) > 5)
        with gate:
            send(1)
            time.sleep(0.3)
            send(150)
            time.sleep(0.5)
            released = time.monotonic()
        live.wait_until(lambda: max(map(len, batches)) >= 150)
    assert max(max(batches, key=len)) < released - 0.3


def test_px4_is_told_that_the_frame_is_ned():
    address = f"127.0.0.1:{free_port()}"
    estimate = Estimate(0, State.TRACKING, np.zeros(3), np.eye(3), np.zeros(3), np.zeros(3), *[np.eye(3)] * 3)
    with (
        closing(MavlinkPeer(f"udpin:{address}", autopilot=mavlink.MAV_AUTOPILOT_PX4)) as autopilot,
        closing(MavlinkLink(f"udpout:{address}", time.time_ns, print, True, Notices())) as link,
    ):
        live.wait_until(lambda: autopilot.all("COMMAND_LONG"))
        _, message = live.wait_until(lambda: link.send(Report(estimate, 0, 1)) or autopilot.all("ODOMETRY"))[0]
    assert (message.frame_id, message.child_frame_id) == (mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_BODY_FRD)


def test_a_link_objects_without_an_autopilot_and_fails_aloud_when_it_is_full():
    estimate = Estimate(0, State.TRACKING, np.zeros(3), np.eye(3), np.zeros(3), np.zeros(3), *[np.eye(3)] * 3)
    heartbeat = mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, 0, 0, 0, 3)
    ours, theirs = os.openpty()
    with closing(MavlinkLink(f"{os.ttyname(theirs)},921600", time.time_ns, print, False, Notices())) as link:
        assert "no autopilot's HEARTBEAT" in link.objection
        live.wait_until(lambda: os.write(ours, heartbeat.pack(mavlink.MAVLink(None, 1, 1))) and not link.objection)
        with pytest.raises(SendError, match=r"full|blocked"):
            for _ in range(10_000):  # and nobody reads
                link.send(Report(estimate, 0, 1))
    os.close(ours)
    os.close(theirs)


def test_a_serial_port_may_have_colons_in_its_name(tmp_path):
    ours, theirs = os.openpty()
    (port := tmp_path / "platform-xhci-hcd.0-usb-0:1:1.0-port0").symlink_to(os.ttyname(theirs))
    heartbeat = mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, 0, 0, 0, 3)
    with closing(MavlinkLink(f"{port},921600", time.time_ns, print, False, Notices())) as link:
        live.wait_until(lambda: os.write(ours, heartbeat.pack(mavlink.MAVLink(None, 1, 1))) and not link.objection, 5)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("is_serial", [False, True], ids=["udpin", "serial"])
def test_a_second_node_cannot_take_over_the_port(is_serial):
    ours, theirs = os.openpty()
    url, notices = os.ttyname(theirs) if is_serial else f"udpin:127.0.0.1:{free_port()}", Notices()
    with closing(MavlinkLink(url, time.time_ns, print, False, Notices())) as first:
        live.wait_until(lambda: first._port)
        with closing(MavlinkLink(url, time.time_ns, print, False, notices)) as second:
            live.wait_until(lambda: any("is down" in each.cause for each in list(notices.by_kind.values())))
            assert first._port and not second._port
            first.close()
            live.wait_until(lambda: second._port)
    os.close(ours)
    os.close(theirs)


def test_a_tcp_link_is_made_late_and_again_after_a_loss(peer):
    address = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    with live.node({"mavlink.url": f"tcp:{address}"}) as node:
        live.wait_until(lambda: "is down" in node.log)
        for _ in range(2):
            with closing(MavlinkPeer(f"tcpin:{address}")) as autopilot:
                assert live.wait_until(lambda: autopilot.all("HEARTBEAT"), 5)


def test_the_mavros_preset(peer):
    """With MAVROS's labels, its placeholder covariance, and its stamps 40 ms late until the time sync converges."""
    names = {
        IMU: "/mavros/imu/data",
        VELOCITY: "/mavros/local_position/velocity_local",
        PRESSURE: "/mavros/imu/static_pressure",
    }

    def as_mavros(t, entry):
        if entry.topic not in names:
            return entry
        entry = restamped(entry, 40_000_000 * (t < 2))._replace(topic=names[entry.topic])
        m = entry.message
        if hasattr(m, "twist"):
            m = build("geometry_msgs/TwistStamped", header(stamp_ns(m), "base_link"), m.twist.twist)
        elif hasattr(m, "orientation"):
            m.orientation_covariance = np.eye(3).ravel()
        return entry._replace(message=m)

    fed = peer.listen("/mavros/odometry/out", "nav_msgs/msg/Odometry")
    with live.node({"autopilot": "mavros", "frames.odom": "world"}):
        peer.connect([as_mavros(0, entry) for entry in recorded()[:100]])
        for t, entry in from_now(6):
            peer.publish(as_mavros(t, entry))
    assert {(m.header.frame_id, m.child_frame_id) for m in fed} == {("odom", "base_link")}
    by_stamp = live.positions(fed)
    assert rate_hz(list(by_stamp)) >= 28
    assert_follows_the_odometry(peer, np.array(list(by_stamp)), np.array(list(by_stamp.values())))
    assert xyz(fed[0].twist.twist.linear) == pytest.approx([8, 0, 0], abs=0.8)
    assert peer.status()["resets"] == "0"


@pytest.mark.skipif(not HAS_PX4, reason="px4_msgs is not installed")
@pytest.mark.parametrize("namespace", [None, "/uav1"])
def test_px4_over_dds_with_a_reset_of_its_heading_and_height(peer, namespace):
    """PX4 is at the root, wherever the node is."""
    from px4_msgs.msg import VehicleAttitude, VehicleLocalPosition
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data

    qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    suffix = "_v1" if getattr(VehicleLocalPosition, "MESSAGE_VERSION", 0) == 1 else ""
    attitudes = peer.publisher("/fmu/out/vehicle_attitude", "px4_msgs/msg/VehicleAttitude", qos)
    positions = peer.publisher(f"/fmu/out/vehicle_local_position{suffix}", "px4_msgs/msg/VehicleLocalPosition", qos)
    fed = peer.listen("/fmu/in/vehicle_visual_odometry", "px4_msgs/msg/VehicleOdometry", qos_profile_sensor_data)
    if namespace:
        peer.received["/vio/odometry"] = peer.listen(f"{namespace}/vio/odometry", "nav_msgs/msg/Odometry")
    with live.node({"autopilot": "px4"}, namespace=namespace):
        live.wait_until(attitudes.get_subscription_count)
        connect(peer, IMAGE, INFO)
        for t, entry in from_now(6):
            m, resets = entry.message, int(t > 4)
            stamps = dict.fromkeys(("timestamp", "timestamp_sample"), stamp_ns(m) // 1000)
            if entry.topic == IMU:
                turn = Rotation.from_euler("z", resets)
                q, delta = turn * Rotation.from_quat(np.roll(ned_wxyz(m), -1)), turn
                q, delta = (np.roll(each.as_quat(), 1).astype(np.float32) for each in (q, delta))
                attitudes.publish(VehicleAttitude(**stamps, q=q, delta_q_reset=delta, quat_reset_counter=resets))
            elif entry.topic == VELOCITY:
                vx, vy, vz = (NED @ xyz(m.twist.twist.linear)).tolist()
                z = 30.0 * resets - float(FLIGHT.path.position(np.array([t]))[0, 2])
                height = {"z": z, "z_valid": True, "delta_z": 30.0 * resets, "z_reset_counter": resets}
                positions.publish(VehicleLocalPosition(**stamps, vx=vx, vy=vy, vz=vz, evh=0.05, **height))
            elif entry.topic != PRESSURE:
                peer.publish(entry)
    t = np.array([m.timestamp_sample / 1e6 for m in fed])
    assert rate_hz(t) >= 28 and {(m.pose_frame, m.velocity_frame, m.reset_counter) for m in fed} == {(1, 3, 0)}
    assert all(abs(np.linalg.norm(m.q) - 1) < 1e-5 and m.position_variance.min() > 0 for m in fed)
    assert_follows_the_odometry(peer, t, np.array([NED @ m.position for m in fed]))


@pytest.mark.skipif(not HAS_PX4, reason="px4_msgs is not installed")
def test_px4_msgs_of_another_branch_than_the_firmware_s_is_named(peer):
    kind = "px4_msgs/msg/VehicleLocalPosition"
    other = "/uav1/fmu/out/vehicle_local_position" + (
        "" if getattr(message_class(kind), "MESSAGE_VERSION", 0) else "_v1"
    )
    peer.publisher(other, kind)
    with live.node({"autopilot": "px4", "topics.autopilot": "/uav1/fmu"}):
        live.wait_until(lambda: "wrong branch" in peer.status().get("feed_reason", ""))
    assert peer.status()["feed_reason"].endswith(other) and peer.status()["feed_active"] == "False"


@pytest.mark.skipif(not message_class("px4_msgs/msg/MessageFormatRequest"), reason="px4_msgs is not installed")
def test_px4_counts_as_hearing_us_only_while_it_answers(peer):
    from rclpy.qos import qos_profile_sensor_data as qos

    peer.listen("/fmu/in/vehicle_visual_odometry", "px4_msgs/msg/VehicleOdometry", qos)
    requests = peer.listen("/fmu/in/message_format_request", "px4_msgs/msg/MessageFormatRequest", qos)
    kind = message_class("px4_msgs/msg/VehicleLocalPosition")
    positions = peer.publisher(topic_for("/fmu/out/vehicle_local_position", kind), "px4_msgs/msg/VehicleLocalPosition")
    answers = peer.publisher("/fmu/out/message_format_response", "px4_msgs/msg/MessageFormatResponse")
    with live.node({"autopilot": "px4"}):
        live.wait_until(lambda: positions.publish(kind()) or "not heard" in peer.status().get("feed_reason", ""))
        live.wait_until(lambda: answers.publish(answers.msg_type()) or "not started" in peer.status()["feed_reason"])
    assert bytes(requests[0].topic_name).rstrip(b"\0") == b"/fmu/in/vehicle_visual_odometry"


@pytest.mark.skipif(HAS_PX4, reason="px4_msgs is installed")
def test_without_px4_msgs_the_preset_is_refused():
    command = [*live.PROGRAM, "node", "--ros-args", "-p", "autopilot:=px4"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "needs the package px4_msgs" in done.stderr
