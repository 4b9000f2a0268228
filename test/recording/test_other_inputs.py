"""A mount in /tf_static, and a rangefinder."""

import numpy as np
import pytest
from commands import run
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from small_flight import FLIGHT, PRESSURE, VELOCITY, assert_matches, bag_of, entries, seconds

from vio_nav.core.errors import Notices
from vio_nav.core.settings import settings_from
from vio_nav.messages.builders import build, header, vector
from vio_nav.recording.bag_writer import Entry, write_entries
from vio_nav.recording.flight import Flight


def with_transforms(folder, chain, settings=None):
    """`chain` has rows of parent, child, roll, pitch and yaw in degrees, and the shift forward."""
    transforms = [
        build(
            "geometry_msgs/TransformStamped",
            header(0, parent),
            child,
            build(
                "geometry_msgs/Transform",
                vector((forward, 0, 0)),
                build("geometry_msgs/Quaternion", *Rotation.from_euler("xyz", angles, degrees=True).as_quat()),
            ),
        )
        for parent, child, angles, forward in chain
    ]
    static, notices = Entry(entries()[0].time_ns, "/tf_static", build("tf2_msgs/TFMessage", transforms)), Notices()
    flight = Flight(bag_of(folder, [static, *entries()]), settings_from(settings or {}), notices)
    return (*flight.settings.mount_rpy_deg, flight.settings.camera_position_m[0]), notices.by_kind


OPTICAL = ("camera_link", "camera_optical", (-90, 0, -90), 0.0)


def test_a_mount_through_a_chain_of_frames(tmp_path):
    mount, _ = with_transforms(tmp_path, [("base_link", "camera_link", (0, 60, 0), 0.2), OPTICAL])
    assert mount == pytest.approx((0, -30, 0, 0.2), abs=1e-6)


def test_a_mount_in_the_settings_wins(tmp_path):
    chain = [("base_link", "camera_link", (0, 60, 0), 0.2), OPTICAL]
    assert with_transforms(tmp_path, chain, {"camera.mount_rpy_deg": [0, 0, 90]})[0] == (0, 0, 90, 0)


def test_a_placeholder_that_looks_ahead_is_named_and_not_used(tmp_path):
    mount, notices = with_transforms(tmp_path, [("base_link", "camera_link", (0, 0, 0), 0.0), OPTICAL])
    assert mount == (0, 0, 0, 0) and "does not look down" in notices["tf_static"].cause


@pytest.mark.parametrize(("release", "variance"), [(Stores.ROS2_HUMBLE, ()), (Stores.ROS2_JAZZY, (0.01,))])
def test_a_rangefinder_gives_the_scale(release, variance, tmp_path, clean):
    store, kind = get_typestore(release), "sensor_msgs/msg/Range"
    with Writer(tmp_path / "bag", version=8) as writer:
        write_entries(writer, [entry for entry in entries() if entry.topic != VELOCITY])
        connection = writer.add_connection("/range", kind, typestore=store)
        for entry in (entry for entry in entries() if entry.topic == PRESSURE):
            t = np.array([seconds(entry)])
            position, upright = FLIGHT.path.position(t)[0], FLIGHT.path.attitude(t).as_matrix()[0, 2, 2]
            metres = float(position[2] - FLIGHT.ground.elevation(position[:2])) / upright
            message = store.types[kind](entry.message.header, 1, 0.01, 0.1, 100.0, metres, *variance)
            writer.write(connection, entry.time_ns, store.serialize_cdr(message, kind))
    result = run(tmp_path / "bag", tmp_path / "out")
    assert not result.summary["warnings"]
    assert_matches(result, clean, 0.1 * clean.summary["distance_m"])
