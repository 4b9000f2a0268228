"""Nodes in namespaces: their topics, services and frames."""

import time
from contextlib import ExitStack, closing
from pathlib import Path

import live
import numpy as np
import pytest
import rclpy
from rcl_interfaces.srv import GetParameters
from small_flight import IMAGE, IMU, INFO, VELOCITY, entries, seconds
from std_srvs.srv import Trigger

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.settings import settings_from
from vio_nav.messages import builders, roles
from vio_nav.messages.conversion import Converter
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.flight import Flight
from vio_nav.ros.health import Health
from vio_nav.ros.mavros import in_namespace
from vio_nav.ros.namespaces import CAMERA, Names, RootSearch
from vio_nav.ros.recorder import Recorder
from vio_nav.ros.runtime import message_class
from vio_nav.ros.transforms import Transforms

TEMPLATE = Path(__file__).parents[2] / "config/vio_nav.yaml"


@pytest.fixture
def node_in(peer):
    with ExitStack() as stack:

        def made(namespace, *remappings):
            arguments = ["--ros-args", *(part for rule in remappings for part in ("-r", rule))]
            node = rclpy.create_node("vio_nav", namespace=namespace, context=peer.node.context, cli_args=arguments)
            stack.callback(node.destroy_node)
            return node

        yield made


def test_which_names_move(node_in):
    def named(node, values, is_isolated=False):
        settings = settings_from(values)
        settings = in_namespace(settings, node.get_namespace()) if settings.autopilot == "mavros" else settings
        names = Names(node, settings, is_isolated, Notices())
        return " ".join([*(names.topic(role, settings) for role in (roles.IMAGE, roles.IMU)), names.frame("odom")])

    root, uav1, remapped = node_in("/"), node_in("/uav1"), node_in("/uav2", "/camera/image_raw:=/cam")
    own_imu, own_camera = {"topics.imu": "/ahrs"}, {"topics.image": "/cam"}
    assert named(root, {}) == named(root, {}, True) == named(remapped, {}) == "/camera/image_raw /imu/data odom"
    assert named(uav1, {}) == "/uav1/camera/image_raw /uav1/imu/data uav1/odom"
    assert named(uav1, own_imu) == "/uav1/camera/image_raw /ahrs uav1/odom"
    assert named(uav1, own_camera) == "/cam /imu/data odom"
    assert named(uav1, own_camera | own_imu, True) == "/uav1/cam /uav1/ahrs uav1/odom"
    outright = {"autopilot": "mavros", "topics.autopilot": "/one", "topics.image": "/uav1/cam"}
    assert named(uav1, outright, True) == "/uav1/cam /one/imu/data uav1/odom"


@pytest.mark.parametrize("autopilot", ["mavlink", "px4"])
def test_a_mount_in_tf_static_serves_beside_a_link_and_so_in_the_replay(node_in, autopilot, tmp_path):
    node, settings = node_in("/uav1"), settings_from({"autopilot": autopilot, "record.folder": str(tmp_path)})
    names, converter, commands = Names(node, settings, True, Notices()), Converter(settings, Notices(), None), []
    R_bc = rotations.matrix_from_rpy(np.radians([0, 0, 90])) @ rotations.BODY_FROM_DOWNWARD_CAMERA
    with closing(Recorder(names.with_body_frame(settings), time.time_ns, Notices())) as recorder:
        transforms = Transforms(node, names, settings, converter, Notices(), commands.append, recorder.add)
        transforms._take(builders.static_mount(0, rotations.xyzw_from_matrix(R_bc)))  # as from /uav1/tf_static
        for entry in (each for each in entries() if seconds(each) < 2):
            if entry.topic == IMAGE:
                transforms.hear(roles.IMAGE, entry.message)
                recorder.add_image(entry.message, True)
            elif entry.topic == INFO:
                recorder.add_input(roles.CAMERA_INFO, entry.message)
            elif entry.topic in (IMU, VELOCITY):
                for sample in converter.convert(roles.IMU if entry.topic == IMU else roles.VELOCITY, entry.message):
                    recorder.add_sample(sample)
    ((name, (flown_deg, _)),) = commands
    assert name == "set_mount" and flown_deg == pytest.approx([0, 0, 90], abs=0.01)
    assert Flight(recorder.folder, settings_from({}), Notices()).settings.mount_rpy_deg == pytest.approx(flown_deg)


def test_a_camera_at_the_root_is_left_to_the_node_that_reads_it(peer, node_in):
    node, other = node_in("/uav1"), node_in("/")
    peer.publisher(IMAGE, "sensor_msgs/msg/CompressedImage")
    reader = other.create_subscription(message_class(roles.RAW_IMAGE), "/camera/image_raw", print, 1)
    live.wait_until(lambda: node.count_publishers(IMAGE) and node.count_subscribers("/camera/image_raw"))
    search = RootSearch(node, CAMERA)
    assert not search.turns_to_root(0) and not search.turns_to_root(100)
    other.destroy_subscription(reader)
    live.wait_until(lambda: not node.count_subscribers("/camera/image_raw"))
    assert not search.turns_to_root(200) and search.turns_to_root(300)


def test_a_player_that_ends_is_no_missing_clock(node_in):
    node, notices = node_in("/"), Notices()
    node.set_parameters([rclpy.Parameter("use_sim_time", value=True)])
    health = Health(node, settings_from({}), notices)
    imu, counts = health.watch(roles.IMU, IMU), []
    for _ in range(2):
        imu.arrived(1.0)
        health.check()
        counts.append(notices.count("sim_time"))
    assert counts == [0, 1]


def test_two_aircraft_run_from_the_template_and_each_keeps_to_its_own(peer, small):
    """One is given the file as ROS's parameters, and hears nothing. Its neighbour has a replay."""
    one, two = (peer.listen(f"/{name}/vio/odometry", "nav_msgs/msg/Odometry") for name in ("uav1", "uav2"))
    if has_tf := message_class("tf2_msgs/msg/TFMessage"):
        latched = rclpy.qos.QoSProfile(depth=1, durability=rclpy.qos.DurabilityPolicy.TRANSIENT_LOCAL)
        peer.publisher("/tf_static", "tf2_msgs/msg/TFMessage", latched)
        peer.publish(Entry(0, "/tf_static", builders.static_mount(0, (1, 0, 0, 0))))  # a third aircraft's
    other = [*live.PROGRAM, "node", "--ros-args", "-r", "__ns:=/uav2", "--params-file", TEMPLATE]
    with (
        live.Process(other) as idle,
        live.node(namespace="/uav1", flags=["--config", TEMPLATE, "--isolated"]) as flying,
    ):
        live.wait_until(lambda: "Ready" in idle.log)
        assert peer.call(Trigger, "/uav2/vio/reset").success
        (limit,) = peer.call(GetParameters, "/uav2/vio_nav/get_parameters", names=["feed.max_sigma_m"]).values
        live.play(small / "bag", "--rate", 3, "--wait-for-node", "--ros-args", "-r", "__ns:=/uav1")
        assert not any(map(peer.node.count_subscribers, (IMAGE, IMU, INFO)))
    assert limit.double_value == 10 and len(one) > 70 and not two
    assert (one[-1].header.frame_id, one[-1].child_frame_id) == ("uav1/odom", "uav1/base_link")
    assert "Using the mount" not in flying.log and ("without this aircraft's prefix" in flying.log) == bool(has_tf)
    resets = {
        each.status[0].name: next(pair.value for pair in each.status[0].values if pair.key == "resets")
        for each in peer.received["/diagnostics"]
    }
    assert resets == {"uav1/vio_nav: estimator": "0", "uav2/vio_nav: estimator": "1"}
