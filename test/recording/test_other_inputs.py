"""A mount in /tf_static, and a rangefinder."""

from dataclasses import replace

import numpy as np
import pytest
from commands import run
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from small_flight import FLIGHT, IMU, PRESSURE, VELOCITY, assert_matches, bag_of, entries, seconds

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.settings import settings_from
from vio_nav.messages.builders import build, fix, header, static_mount, vector
from vio_nav.recording.bag_writer import Entry, write_entries
from vio_nav.recording.flight import Flight
from vio_nav.recording.static_mount import with_static_mount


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


@pytest.mark.parametrize("pitch_deg", [0, 10, -40, -89, 89])
def test_a_camera_may_look_anywhere(pitch_deg, tmp_path):
    mount, notices = with_transforms(tmp_path, [("base_link", "camera_link", (0, pitch_deg, 0), 0.1), OPTICAL])
    found = Rotation.from_euler("xyz", mount[:3], degrees=True)
    assert (found.inv() * Rotation.from_euler("y", pitch_deg - 90, degrees=True)).magnitude() < 1e-6
    assert mount[3] == pytest.approx(0.1) and not notices["tf_static"].remedy


@pytest.mark.parametrize(
    ("frame", "angles", "view"),
    [
        ("camera", (0, 90, 0), (0, 0, -1)),
        ("camera", (180, 0, -90), (0, 0, -1)),
        ("camera_link", (180, 0, -90), (0, 0, -1)),
        ("camera", (0, 0, 0), (0, 0, -1)),  # a placeholder, which is not used
        ("camera", (0, 0, 90), (0, 1, 0)),
        ("camera", (-90, 0, -90), (1, 0, 0)),
        ("camera_link", (-90, 0, -90), (1, 0, 0)),
        ("camera_link", (0, -90, 0), (0, 0, 1)),
        ("cam0", (0, 0, 90), (0, 0, 1)),
    ],
)
def test_a_link_frame_is_told_from_an_optical_one(frame, angles, view):
    transform = static_mount(0, Rotation.from_euler("xyz", angles, degrees=True).as_quat()).transforms[0]
    transform.child_frame_id = frame
    settings = with_static_mount(settings_from({}), [transform], frame, "base_link", Notices())
    turn = Rotation.from_euler("xyz", settings.mount_rpy_deg, degrees=True)
    assert turn.apply([0, 0, -1]) == pytest.approx(view, abs=1e-6)


def test_a_lever_arm_in_millimetres_is_named_and_not_used(tmp_path):
    mount, notices = with_transforms(tmp_path, [("base_link", "camera_link", (0, 60, 0), 200.0), OPTICAL])
    assert mount == (0, 0, 0, 0) and "in metres" in notices["tf_static"].remedy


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


@pytest.mark.parametrize(
    ("values", "imu_turn_deg", "mast", "wanted"),
    [
        ({}, 0, (-0.2, 0.1, 0.5), (-0.3, 0.1, 0.5)),
        ({}, 90, (-0.2, 0.1, 0.5), (-0.3, 0.1, 0.5)),
        ({"ins.attitude_frame": "ned"}, 180, (-0.2, 0.1, 0.5), (-0.3, 0.1, 0.5)),
        ({"gnss.position_m": [0, 0, 1]}, 0, (-0.2, 0.1, 0.5), (0, 0, 1)),
        ({}, 0, (-200, 100, 500), (0, 0, 0)),
    ],
    ids=["plain", "a turned IMU", "a FRD IMU", "the setting wins", "millimetres"],
)
def test_the_antenna_s_place_counts_from_the_imu_in_the_body_s_axes(tmp_path, values, imu_turn_deg, mast, wanted):
    def link(child, position, turn_deg=0):
        quaternion = Rotation.from_euler("x", turn_deg, degrees=True).as_quat()
        return replace(static_mount(0, quaternion, position).transforms[0], child_frame_id=child)

    recorded = [entry for entry in entries() if seconds(entry) < 1]
    for entry in recorded:
        entry.message.header.frame_id = "imu" if entry.topic == IMU else entry.message.header.frame_id
    at, tree = recorded[0].time_ns, [link("imu", (0.1, 0, 0), imu_turn_deg), link("gps", mast)]
    recorded.append(Entry(at, "/gnss/fix", replace(fix(at, Place(47.0, 8.0, 400.0)), header=header(at, "gps"))))
    recorded.append(Entry(at, "/tf_static", build("tf2_msgs/TFMessage", tree)))
    flight = Flight(bag_of(tmp_path, recorded), settings_from(values), Notices())
    assert flight.settings.gnss_position_m == pytest.approx(wanted)
