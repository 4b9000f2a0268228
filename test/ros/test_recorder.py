"""The flight recorder, in the real node. A replay of what it leaves must give the poses that were flown."""

import math
import resource
import signal
import sys
import time
from contextlib import closing, contextmanager
from functools import cache

import live
import numpy as np
import pytest
import yaml
from commands import run, vio_nav
from flying import FIELD, flight_of
from mavlink_peer import MavlinkPeer, free_port
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation
from small_flight import IMAGE, IMU, INFO, PRESSURE, VELOCITY, renamed, restamped, seconds, seconds_of, xyz
from std_srvs.srv import SetBool, Trigger

from vio_nav.core.errors import Notices
from vio_nav.messages.conversion import stamp_ns
from vio_nav.recording.bag import Bag
from vio_nav.recording.bag_writer import bag_files
from vio_nav.recording.growing_bag import move_bag
from vio_nav.recording.node_recording import feed_changes
from vio_nav.simulation.flight import START_NS

FLIGHT = flight_of(FIELD | {"legs": [[9, 9, 0, 0]], "camera.rate_hz": 10, "ins.outage_s": 20})
NED, FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


@cache
def recorded():
    return list(FLIGHT.entries())


def between(start_s, end_s):
    return [entry for entry in recorded() if start_s <= seconds(entry) < end_s]


@contextmanager
def killed_node(peer, parameters):
    with live.node(parameters, ends_with=-signal.SIGKILL) as node:
        peer.wait_for_node()
        yield node
        node.popen.kill()


def replay_of(tmp_path, peer, within_m=0.01):
    """The result of `run` with no settings, which must agree with the live poses."""
    (bag,) = (tmp_path / "flights").iterdir()
    result, flown = run(bag, tmp_path / "out"), live.positions(peer.received["/vio/pose"])
    flown = {round(t, 3): position for t, position in flown.items()}
    errors = [math.dist(flown[round(t, 3)], p) for t, *p in result.poses[:, :4].tolist() if round(t, 3) in flown]
    assert len(errors) > max(0.9 * len(result.poses), 10) and max(errors) < 0.3
    extrapolated = int(peer.status()["extrapolated_poses"]) + 2  # the status is up to a second old
    assert sum(error >= within_m for error in errors) <= extrapolated
    with AnyReader([bag]) as reader:
        assert sum(each.topic == IMAGE for each, _, _ in reader.messages()) > 10
    return bag, result, max(flown) - result.poses[-1, 0]


def test_a_killed_node_leaves_its_settings_files_and_commands(peer, tmp_path):
    camera, calibration = FLIGHT.camera, tmp_path / "lens.yaml"
    lens = {"camera_matrix": {"data": camera.matrix.ravel().tolist()}, "distortion_model": "plumb_bob"}
    lens |= {"distortion_coefficients": {"data": list(camera.distortion)}}
    calibration.write_text(yaml.safe_dump(lens | {"image_width": camera.width, "image_height": camera.height}))
    settings = {"camera.calibration_file": calibration, "camera.time_offset_s": 0.01, "topics.imu": "/ahrs"}
    settings |= {"topics.range": "/silent", "camera.max_rate_hz": 6, "record.folder": tmp_path / "flights"}

    def stream(start_s, end_s):
        peer.stream([each for each in renamed({IMU: "/ahrs"}, between(start_s, end_s)) if each.topic != INFO], 1)

    with killed_node(peer, settings):
        stream(0, 2)
        peer.call(Trigger, "/vio/reset")
        stream(2, 5)
        peer.call(SetBool, "/vio/use_gnss", data=False)
        stream(5, 9)
        live.wait_until(lambda: seconds_of(peer.received["/vio/pose"][-1]) > 8)
    calibration.unlink()
    bag, result, lost_s = replay_of(tmp_path, peer)
    assert lost_s < 2 and result.summary["resets"] == 1 and result.summary["settings"]["camera.max_rate_hz"] == 6
    assert len(result.poses) > 60 and vio_nav("check", bag).code == 0
    assert run(bag, tmp_path / "all", settings={"camera.max_rate_hz": 0}).distance_from(result) > 0.01


def fly_over_mavlink(peer, tmp_path, largest_file=resource.RLIM_INFINITY):
    """Returns the autopilot's end of the link, once the node has been killed."""
    address = f"127.0.0.1:{free_port()}"
    settings = {"autopilot": "mavlink", "mavlink.url": f"udpin:{address}", "record.folder": tmp_path / "flights"}
    autopilot = MavlinkPeer(f"udpout:{address}", answers_timesync=True)
    with closing(autopilot), killed_node(peer, settings) as node:
        resource.prlimit(node.popen.pid, resource.RLIMIT_FSIZE, (largest_file, largest_file))
        peer.connect([entry for entry in recorded() if entry.topic in (IMAGE, INFO)])
        live.wait_until(lambda: autopilot.all("COMMAND_LONG"))
        shift_ns, mav = time.time_ns() - START_NS, autopilot.mav
        for entry in live.in_real_time(between(0, 7)):
            t, entry = seconds(entry), restamped(entry, shift_ns)
            m, boot_us = entry.message, round(stamp_ns(entry.message) / 1e3 - 1e6 * autopilot.booted)
            if entry.topic == IMU:
                q = m.orientation
                q = Rotation.from_matrix(NED @ Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix() @ FRD).as_quat()
                mav.attitude_quaternion_send(boot_us // 1000, *np.roll(q, 1), 0, 0, 0)
                raw = *FRD @ xyz(m.linear_acceleration), *FRD @ xyz(m.angular_velocity)
                mav.highres_imu_send(boot_us, *raw, *[0] * 7, 0b111111)
            elif entry.topic == VELOCITY:
                where = NED @ FLIGHT.path.position(np.array([t]))[0]
                mav.local_position_ned_send(boot_us // 1000, *where, *NED @ xyz(m.twist.twist.linear))
            elif entry.topic == PRESSURE:
                mav.scaled_pressure_send(boot_us // 1000, m.fluid_pressure / 100, 0, 2000)
            elif entry.topic == "/gnss/fix":
                place = round(1e7 * m.latitude), round(1e7 * m.longitude), round(1e3 * m.altitude)
                mav.gps_raw_int_send(boot_us, 3, *place, 100, 100, 0, 0, 12)
                mav.global_position_int_send(boot_us // 1000, *place, 0, 0, 0, 0, 0)
            else:
                peer.publish(entry)
        time.sleep(1.5)
    return autopilot


def test_a_killed_node_leaves_what_came_over_mavlink_and_when_it_fed(peer, tmp_path):
    autopilot = fly_over_mavlink(peer, tmp_path)
    bag, result, lost_s = replay_of(tmp_path, peer)
    assert lost_s < 2 and len(result.poses) > 55 and result.summary["final_place"]
    counts = Bag(bag, Notices()).counts
    assert counts["/vio/feed"] == pytest.approx(len(autopilot.all("ODOMETRY")), abs=5) and counts["/vio/feed"] > 50
    assert counts["/vio/autopilot/local"] > 100 and counts["/vio/autopilot/global"] > 20
    *_, running, stopped = feed_changes(Bag(bag, Notices()))
    assert not running.reason and "stale" in stopped.reason and 0 < stopped.t - result.poses[-1, 0] < 1.5


def test_a_full_disk_stops_neither_the_poses_nor_the_feed_over_mavlink(peer, tmp_path):
    autopilot = fly_over_mavlink(peer, tmp_path, largest_file=10**6)
    _, result, lost_s = replay_of(tmp_path, peer)
    assert lost_s > 2 and "File too large" in peer.complaints() and len(peer.received["/vio/pose"]) > 55
    fed_after = [when for when, _ in autopilot.all("ODOMETRY") if when > result.poses[-1, 0]]
    assert len(fed_after) > 25 * lost_s


@pytest.mark.parametrize("cause", ["File too large", "record.max_size_gb"])
def test_a_full_disk_or_the_cap_ends_the_recording_and_not_the_flight(peer, tmp_path, cause):
    """A limit on the size of its files fails a write as a full disk does, and needs no privilege."""
    is_cap = cause == "record.max_size_gb"
    with live.node({"record.folder": tmp_path / "flights"} | ({cause: 0.001} if is_cap else {})) as node:
        if not is_cap:
            resource.prlimit(node.popen.pid, resource.RLIMIT_FSIZE, (10**6, 10**6))
        peer.wait_for_node()
        peer.stream(recorded(), 1)
        live.wait_until(lambda: int(peer.status()["record_dropped"]) > 100 and cause in peer.complaints())
    bag, _, lost_s = replay_of(tmp_path, peer)
    assert lost_s > 2 and len(peer.received["/vio/pose"]) > 0.9 * len(FLIGHT.frame_times)
    assert 8e5 < next(bag.glob("*.mcap")).stat().st_size <= 1e6


def test_a_slow_disk_costs_images_and_no_pose_and_other_readers_open_the_bag(peer, tmp_path):
    older = tmp_path / "flights/flight_0007_old"
    older.mkdir(parents=True)
    stall = "os.fsync = lambda _: time.sleep(0.6); "
    script = f"import os, sys, time; from vio_nav.cli.main import main; {stall}sys.exit(main())"
    with live.node({"record.folder": older.parent}, [sys.executable, "-c", script]):
        peer.wait_for_node()
        peer.stream(recorded(), 1.5)
        live.wait_until(lambda: "cannot keep up" in peer.complaints())
        assert float(peer.status()["latency_ms"]) < 500
        time.sleep(3)
    (bag,) = older.parent.glob("flight_0008_*")
    with AnyReader([bag]) as reader:
        read = [(each.topic, reader.deserialize(data, each.msgtype)) for each, _, data in reader.messages()]
    count = {topic: sum(name == topic for name, _ in read) for topic in (IMAGE, IMU, "/vio/odometry")}
    poses = len(peer.received["/vio/odometry"])
    assert older.exists() and count[IMAGE] < poses - 10 and count["/vio/odometry"] >= poses > 70
    assert count[IMU] == sum(entry.topic == IMU for entry in recorded())
    move_bag(bag, tmp_path / "moved")
    assert all((tmp_path / name).exists() for name in bag_files("moved"))
    result = run(tmp_path / "moved", tmp_path / "out")
    assert len(result.poses) >= poses and "damaged" not in [warning["kind"] for warning in result.summary["warnings"]]
