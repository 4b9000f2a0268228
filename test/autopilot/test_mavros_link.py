"""The real node under a namespace, with a peer that has MAVROS's topics, parameters and habits."""

import time
from functools import partial

import live
import numpy as np
import pytest
import rclpy
from rcl_interfaces.msg import ParameterType, ParameterValue
from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import Imu, NavSatFix, NavSatStatus
from small_flight import IMAGE, IMU, INFO, PRESSURE, VELOCITY
from test_autopilot_links import FLIGHT, from_now, recorded

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place, moved
from vio_nav.core.samples import RawImu
from vio_nav.core.settings import settings_from
from vio_nav.messages import builders, roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.ros.mavros import MavrosLink, in_namespace
from vio_nav.ros.namespaces import DISCOVERY_S, LAYOUTS, RootSearch
from vio_nav.ros.runtime import message_class

BASE, HOME, AWAY = "/uav1/mavros", Place(47.0, 8.0, 400.0), np.array([150.0, -40, 0])
NAMES = {IMU: "imu/data", VELOCITY: "local_position/velocity_local", PRESSURE: "imu/static_pressure"}


@pytest.mark.parametrize(
    ("values", "node", "base"),
    [
        ({}, "/", "/mavros"),
        ({}, "/uav1", "/uav1/mavros"),
        ({"topics.autopilot": "/mavros"}, "/uav1", "/mavros"),
        ({"topics.imu": "/uav2/mavros/imu/data"}, "/", "/uav2/mavros"),
    ],
)
def test_the_preset_s_topics_follow_the_namespace_and_a_user_s_own_stay(values, node, base):
    found = in_namespace(settings_from({"autopilot": "mavros", "topics.gnss": "/own/fix"} | values), node)
    assert (found.autopilot_topics, found.gnss_topic) == (base, "/own/fix")
    assert (found.imu_topic, found.magnetometer_topic) == (f"{base}/imu/data", f"{base}/imu/mag")


def serve(peer, node, values):
    def answer(request, response):
        kinds = {str: (ParameterType.PARAMETER_STRING, "string"), float: (ParameterType.PARAMETER_DOUBLE, "double")}
        for name in request.names:
            kind, field = kinds.get(type(values.get(name)), (ParameterType.PARAMETER_NOT_SET, None))
            response.values.append(ParameterValue(type=kind, **{f"{field}_value": values[name]} if field else {}))
        return response

    peer.node.create_service(GetParameters, f"{node}/get_parameters", answer)


def test_it_is_silent_until_mavros_listens_and_gives_the_frame_and_then_uses_mavros_s_labels(peer):
    def as_mavros(t, entry):
        """The receiver has a fix. The position streams are off at first."""
        if entry.topic not in NAMES:
            return [entry]
        found, stamp = [entry._replace(topic=f"{BASE}/{NAMES[entry.topic]}")], stamp_ns(entry.message)
        if entry.topic == PRESSURE:
            true = FLIGHT.path.position(np.array([t]))[0]
            fix = builders.fix(stamp, moved(HOME, true), (1.0, 1.0, 4.0))
            point, level = builders.build("geometry_msgs/Point", *true + AWAY), (0.0, 0.0, 0.0, 1.0)
            pose = builders.build("geometry_msgs/Pose", point, builders.build("geometry_msgs/Quaternion", *level))
            more = {"global_position/raw/fix": fix}
            if t > 4.5:
                more["local_position/pose"] = builders.build("geometry_msgs/PoseStamped", fix.header, pose)
                more["global_position/global"] = fix
            found += [entry._replace(topic=f"{BASE}/{name}", message=message) for name, message in more.items()]
        return found

    serve(peer, f"{BASE}/mavros", {"odom_frame_id": "uav1/odom", "base_link_frame_id": "uav1/base_link"})
    reasons, fed = [], None
    with live.node({"autopilot": "mavros"}, namespace="/uav1"):
        wanted = [next(each for each in recorded() if each.topic == topic) for topic in (IMAGE, INFO, *NAMES)]
        peer.connect([each for entry in wanted for each in as_mavros(5, entry)])
        for t, entry in from_now(6):
            for each in as_mavros(t, entry):
                peer.publish(each)
            reasons.append(peer.status().get("feed_reason"))
            if t > 2 and fed is None:
                fed = peer.listen(f"{BASE}/odometry/out", "nav_msgs/msg/Odometry")
    assert any(f"nothing listens on {BASE}/odometry/out" in reason for reason in reasons if reason)
    assert any(f"no {BASE}/local_position/pose" in reason for reason in reasons if reason)
    assert {(m.header.frame_id, m.child_frame_id) for m in fed} == {("uav1/odom", "uav1/base_link")}
    first = np.array(next(iter(live.positions(fed).values())))
    assert first[:2] == pytest.approx((FLIGHT.path.position(np.array([4.6]))[0] + AWAY)[:2], abs=3)


def test_a_node_in_a_namespace_takes_a_mavros_at_the_root_until_one_of_its_own_appears(peer):
    def at_root(entry):
        return entry._replace(topic=f"/mavros/{NAMES[entry.topic]}") if entry.topic in NAMES else entry

    with live.node({"autopilot": "mavros"}, namespace="/uav1"):
        fed = peer.listen("/mavros/odometry/out", "nav_msgs/msg/Odometry")
        peer.connect([at_root(entry) for entry in recorded() if entry.topic in (IMAGE, INFO, *NAMES)])
        for _, entry in from_now(6):
            peer.publish(at_root(entry))
        assert len(fed) > 30 and not peer.node.count_publishers(f"{BASE}/odometry/out")
        assert not peer.node.count_subscribers(f"{BASE}/imu/data")
        peer.publisher(f"{BASE}/imu/data", "sensor_msgs/msg/Imu")
        live.wait_until(lambda: peer.status()["feed_reason"].startswith("two autopilots"))


@pytest.mark.parametrize("preset", LAYOUTS)
@pytest.mark.parametrize(("beside", "is_taken"), [("", True), ("own bridge", False), ("another feeder", False)])
def test_a_bridge_at_the_root_is_left_alone_if_it_seems_another_aircraft_s(peer, preset, beside, is_taken):
    node, layout = rclpy.create_node("vio_nav", namespace="/uav1", context=peer.node.context), LAYOUTS[preset]
    search = RootSearch(node, layout)
    assert not search.turns_to_root(0) and not search.turns_to_root(100)
    others = {"own bridge": f"{search.own}/{layout.published[0]}", "another feeder": f"{search.root}/{layout.feed}"}
    for topic in (f"{search.root}/{layout.published[0]}", others.get(beside, "/unrelated")):
        peer.publisher(topic, "sensor_msgs/msg/Imu")
        live.wait_until(partial(node.count_publishers, topic))
    turns = [search.turns_to_root(100 + share * DISCOVERY_S) for share in (0, 0.9, 1.1, 2)]
    node.destroy_node()
    assert turns == [False, False, is_taken, False] and not search.is_in_doubt


@pytest.fixture
def link(peer):
    """On the peer's own node, with what it has heard and noticed."""
    settings, heard, notices = in_namespace(settings_from({"autopilot": "mavros"}), "/uav1"), [], Notices()
    found = MavrosLink(peer.node, None, settings, heard.append, lambda: None, notices)
    found.heard, found.notices, found.converter = heard, notices, Converter(settings, notices, None)
    return found


def imu_at(seconds):
    message = Imu()
    message.header.stamp = rclpy.time.Time(seconds=seconds).to_msg()
    message.orientation.x, message.orientation.w, message.linear_acceleration.z = 0.6, 0.8, 9.8
    return message


@pytest.mark.parametrize(
    ("status", "stamp_s", "mended_s"),
    [(NavSatStatus.STATUS_FIX, 99.8, 99.8), (NavSatStatus.STATUS_FIX, 2e9, 100), (NavSatStatus.STATUS_NO_FIX, 70, 100)],
)
def test_a_fix_stamped_on_another_clock_and_a_lost_one_take_the_attitude_s_stamp(link, status, stamp_s, mended_s):
    fix = NavSatFix(header=imu_at(stamp_s).header, status=NavSatStatus(status=status), latitude=47.0, longitude=8.0)
    link.mend(roles.IMU, imu_at(100))
    link.mend(roles.GNSS, fix)
    assert stamp_ns(fix) / 1e9 == pytest.approx(mended_s)


def test_accelerations_come_from_data_raw_and_are_trimmed_and_the_parameters_are_checked(peer, link):
    def held():
        link.mend(roles.IMU, message := imu_at(100))
        return [each for each in link.converter.convert(roles.IMU, message) if isinstance(each, RawImu)]

    serve(peer, f"{BASE}/param", {"AHRS_TRIM_X": 0.1, "AHRS_TRIM_Y": 0.0, "VISO_TYPE": 3.0, "VISO_SCALE": 1.0})
    time.sleep(0.5)
    assert link.mend(roles.IMU, imu_at(100)) and held()  # nothing may be read before the trim is known
    raw = peer.publisher(f"{BASE}/imu/data_raw", "sensor_msgs/msg/Imu")
    live.wait_until(lambda: link.follow_graph() or raw.publish(imu_at(100)) or link.notices.by_kind)
    assert not link.mend(roles.IMU, imu_at(100))
    assert not held() and list(link.notices.by_kind) == ["parameter:VISO_TYPE"]
    forces = np.array([sample.force for sample in link.heard])
    assert np.abs(forces - [0, -9.8 * np.sin(0.1), 9.8 * np.cos(0.1)]).max() < 1e-6


@pytest.mark.parametrize("factor", [1.0, 1e6, 1e10], ids=["PX4", "ArduPilot's HIGHRES_IMU", "ArduPilot's RAW_IMU"])
def test_the_magnetic_field_is_read_in_tesla(link, factor):
    message = builders.magnetic_field(0, factor * np.array([2e-5, 1e-5, -4e-5]))
    link.mend(roles.MAGNETOMETER, message)
    (sample,) = link.converter.convert(roles.MAGNETOMETER, message)
    assert sample.tesla == pytest.approx((2e-5, 1e-5, -4e-5))


def test_without_its_time_plugin_mavros_is_heard_once_it_has_the_parameters(peer, link, monkeypatch):
    monkeypatch.setattr("vio_nav.ros.mavros.ASK_EVERY_S", 0.1)
    link.mend(roles.IMU, imu_at(100))
    live.wait_until(lambda: link.follow_graph() or link.notices.count("unverified"))
    serve(peer, f"{BASE}/param", values := {})
    live.wait_until(lambda: link.follow_graph() or "not heard" in link.unanswered)
    values["EKF2_EV_CTRL"] = 1.0
    live.wait_until(lambda: link.follow_graph() or not link.unanswered)


@pytest.mark.skipif(not message_class("mavros_msgs/msg/TimesyncStatus"), reason="mavros_msgs is not installed")
def test_mavros_is_heard_only_while_its_timesync_is_answered(peer, link, monkeypatch):
    monkeypatch.setattr("vio_nav.ros.mavros.LONGEST_ANSWER_WAIT_S", 0.5)
    answers = peer.publisher(f"{BASE}/timesync_status", "mavros_msgs/msg/TimesyncStatus")
    live.wait_until(lambda: link.follow_graph() or "not heard" in link.unanswered)
    live.wait_until(lambda: answers.publish(answers.msg_type()) or not link.unanswered)
    live.wait_until(lambda: "not heard" in link.unanswered)
