"""The estimator's thread, with a real estimator and no DDS."""

import itertools
import math
import threading
import time
from contextlib import closing
from functools import cache

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from commands import run
from flying import flight_of
from live import wait_until
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import FluidPressure
from small_flight import FLIGHT, FRAMES, IMAGE, entries
from std_msgs.msg import Header

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Attitude, Estimate, Frame, Located, RawImu, State, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.predictor import INERTIAL_SOURCES, Carrier
from vio_nav.estimation.sensors.imu import Imu
from vio_nav.estimation.sources import BY_NAME
from vio_nav.estimation.state import GRAVITY, Layout
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.recording.bag import Bag
from vio_nav.recording.commands import Command
from vio_nav.ros import messages
from vio_nav.ros.polling import Arrivals, thinned
from vio_nav.ros.poses import Extrapolator, ImuPoses
from vio_nav.ros.recorder import Recorder
from vio_nav.ros.stall import Stall
from vio_nav.ros.worker import OVERDUE_S, Worker
from vio_nav.synchronisation.history import History
from vio_nav.vision.tracker import Tracker, Tracks

ROLES = {kind: role for role in roles.roles_for(Settings()) for kind in role.types}


def worked(estimator, on_estimate=lambda count: None):
    estimates, converter = [], Converter(Settings(), Notices(), FLIGHT.camera)

    def publish(estimate, arrival):
        estimates.append(estimate)
        on_estimate(len(estimates))

    with closing(Worker(estimator, converter, publish)) as worker:
        worker.load.add = lambda *spell: None  # the flight comes as fast as it is taken
        for entry in entries():
            if entry.topic == IMAGE:
                worker.add_image(entry.message)
                wait_until(lambda: not worker._queue)
            else:
                for sample in converter.convert(ROLES[entry.message.__msgtype__], entry.message):
                    worker.add_sample(sample)
        wait_until(lambda: not worker.is_short_of_samples)
    return np.array([estimate.position for estimate in estimates])


@cache
def undisturbed():
    return worked(Estimator())


def test_an_output_that_fails_does_not_touch_the_estimate():
    def fail(count):
        if 20 <= count < 60:
            raise RuntimeError("the publisher's context is invalid")

    estimator = Estimator()
    assert np.array_equal(worked(estimator, fail), undisturbed()) and len(undisturbed()) == FRAMES
    assert estimator.resets == 0 and estimator.notices.count("output:pose") == 40


def test_a_thread_that_is_stuck_leaves_a_short_queue_and_counts_the_rest():
    estimator, release = Estimator(Settings(max_rate_hz=1)), threading.Event()
    estimator.reset = release.wait
    with closing(Worker(estimator, Converter(Settings(), Notices(), FLIGHT.camera), print)) as worker:
        worker.command(Command("reset"))
        fates = [worker.add_image(entry.message) for entry in entries() if entry.topic == IMAGE]
        release.set()
    assert worker.dropped == fates.count(None) > FRAMES - 30 and worker.undecoded == fates.count(False) > 10


@pytest.mark.parametrize("is_short", [False, True], ids=["ample", "short"])
def test_no_pose_waits_for_a_thread_that_is_held_up(is_short):
    estimator, release, poses, own = Estimator(), threading.Event(), [], []
    estimator.reset, converter = release.wait, Converter(Settings(), Notices(), FLIGHT.camera)
    with closing(Worker(estimator, converter, lambda pose, arrival: poses.append(pose))) as worker:
        worker.load.add, worker.on_estimate, count = lambda *spell: None, own.append, 0
        try:
            for entry in entries():
                if entry.topic != IMAGE:
                    for sample in converter.convert(ROLES[entry.message.__msgtype__], entry.message):
                        worker.add_sample(sample)
                    continue
                wait_until(lambda: 60 < count <= 70 or not worker._queue)
                if (count := count + 1) == 61:
                    wait_until(lambda: worker._busy_since > time.monotonic())
                    worker.load.rate_hz = 100.0 * is_short
                    worker.command(Command("reset"))
                    wait_until(lambda: not worker._queue)
                worker.add_image(entry.message)
                if 60 < count <= 70:
                    time.sleep(OVERDUE_S)
                    worker.serve_overdue()
                    assert len(poses) == count and len(own) <= 60
                if count == 70:
                    release.set()
                    wait_until(lambda: not worker._queue)
        finally:
            release.set()
        wait_until(lambda: not worker.is_short_of_samples and len(poses) == FRAMES)
    assert (np.diff([pose.stamp_ns for pose in poses]) > 0).all() and worker.dropped == 0
    assert worker.poses.extrapolator.count >= 10 and (len(own) < FRAMES) == is_short
    assert np.abs([pose.position for pose in poses] - undisturbed()).max() < 0.5
    assert poses[69].state is State.DEAD_RECKONING and poses[69].horizontal_sigma > poses[59].horizontal_sigma
    true_R_wb = FLIGHT.path.attitude(FLIGHT.frame_times[69:70]).as_matrix()[0]
    assert np.abs(poses[69].R_wb - true_R_wb).max() < 0.05


def test_a_short_processor_spares_the_estimator_most_frames_of_a_quick_camera_and_the_recording_replays(tmp_path):
    flight, estimator, poses, own = flight_of({"legs": [[4, 9, 0, 0]], "camera.rate_hz": 30}), Estimator(), [], []
    converter = Converter(Settings(), Notices(), None)
    recorder = Recorder(Settings(record_folder=str(tmp_path)), time.time_ns, Notices())
    with closing(recorder), closing(Worker(estimator, converter, lambda pose, _: poses.append(pose))) as worker:
        worker.load.add, worker.load.rate_hz = lambda *spell: None, 4.0
        worker.on_estimate, worker.on_command = own.append, recorder.add_command
        recorder.economise(True)
        for entry in flight.entries():
            if entry.topic == IMAGE:
                recorder.add_image(entry.message, worker.add_image(entry.message))
            else:
                recorder.add_input(role := ROLES[entry.message.__msgtype__], entry.message)
                for sample in converter.convert(role, entry.message):
                    worker.add_sample(sample)
            wait_until(lambda: not worker.is_short_of_samples or (estimator.waiting and not worker._queue))
        wait_until(lambda: len(poses) == len(flight.frame_times))
    assert len(own) < 0.5 * len(poses) and recorder.dropped == 0
    true = flight.path.position(flight.frame_times)
    assert np.abs([pose.position for pose in poses] - (true - true[0])).max() < 1
    assert Bag(recorder.folder, Notices()).counts[IMAGE] == len(poses)
    replayed = run(recorder.folder, tmp_path / "out").poses[:, 1:4]
    assert replayed == pytest.approx(np.array([each.position for each in own]), abs=0.001)


def test_a_frame_that_cannot_be_extrapolated_is_not_overtaken():
    """The first frame has nothing to be carried on from. The thread is held up before it, and again after it."""
    estimator, gate, poses = Estimator(Settings(max_rate_hz=1)), threading.Semaphore(0), []
    estimator.reset, converter = gate.acquire, Converter(Settings(), Notices(), FLIGHT.camera)
    images = [entry.message for entry in entries() if entry.topic == IMAGE][:4]
    with closing(Worker(estimator, converter, lambda pose, arrival: poses.append(pose.stamp_ns))) as worker:
        try:
            for entry in entries()[:300]:
                if entry.topic != IMAGE:
                    for sample in converter.convert(ROLES[entry.message.__msgtype__], entry.message):
                        worker.add_sample(sample)
            for image in images[:2]:
                worker.command(Command("reset"))
                worker.add_image(image)
            time.sleep(2 * OVERDUE_S)
            worker.serve_overdue()
            gate.release()
            wait_until(lambda: len(poses) == 1)
            for image in images[2:]:
                worker.add_image(image)
            time.sleep(2 * OVERDUE_S)
            worker.serve_overdue()
        finally:
            gate.release(2)
    assert poses == [stamp_ns(image) for image in images]


def test_a_correction_that_came_meanwhile_does_not_make_odom_jump():
    def estimate(k, north):
        position, velocity, small = np.array([k, north, 0.0]), np.array([10.0, 0, 0]), 0.01 * np.eye(3)
        motion = position, np.eye(3), velocity, np.zeros(3)
        return Estimate(k * 10**8, State.TRACKING, *motion, small, small, small, loop_closed=True)

    extrapolator = Extrapolator()
    poses = [extrapolator.own(estimate(0, 0)), *(extrapolator.extrapolated(k * 10**8) for k in range(1, 6))]
    poses += filter(None, [extrapolator.own(estimate(k, 2)) for k in range(1, 20)])
    east, north, _ = np.array([pose.position for pose in poses]).T
    assert east == pytest.approx(range(20)) and np.diff(north).max() < 0.35 and north[-1] == 2
    assert poses[6].position_covariance[1, 1] > (2 - north[6]) ** 2 and extrapolator.extrapolated(10**10) is None


@pytest.mark.parametrize("gap_s", [0.0, 0.4], ids=["by the IMU", "held over its gap"])
def test_a_turn_is_followed_on_the_earth_and_within_sigma(gap_s):
    """At 20 m/s and 0.2 rad/s. The IMU's clock has stepped, and each sample comes twice."""
    start, small, zero = Place(60.0, 179.9999, 100.0), 1e-4 * np.eye(3), np.zeros(3)
    base = Estimate(10**9, State.TRACKING, zero, np.eye(3), np.array([20.0, 0, 0]), zero, small, small, small)
    base.is_inertial, base.clock_shift_s, base.place, base.located = True, 2.0, start, Located(zero, small, False)
    extrapolator = Extrapolator()
    for t in np.arange(2.5, 4.0, 0.005).repeat(2).tolist():
        if not 3.2 < t < 3.2 + gap_s:
            extrapolator.add_sample(RawImu(t, (0.0, 0.0, 0.2), (0.0, 4.0, -GRAVITY[2])))
    extrapolator.own(base)
    pose = [extrapolator.extrapolated(k * 10**8) for k in range(11, 21)][-1]
    error_m = math.dist(pose.position, (100 * math.sin(0.2), 100 * (1 - math.cos(0.2)), 0))
    assert 0.3 < error_m < 3 * pose.horizontal_sigma if gap_s else error_m < 0.001
    assert offset(start, pose.place) == pytest.approx(pose.position, abs=0.001)


def test_a_smooth_stream_is_thinned_by_its_stamps_and_keeps_its_newest():
    taken = [
        (serialize_message(FluidPressure(header=Header(stamp=Time(sec=7, nanosec=k * 6_000_000)))), k)
        for k in range(20)
    ]
    assert [k for _, k in thinned([(b"cut", -1), *taken])] == [5, 12, 19]


def test_an_exception_in_the_estimator_is_a_defect_and_loses_no_distance(monkeypatch):
    track, calls = Tracker.track, itertools.count()

    def faulty(*arguments, **named):
        if next(calls) == 60:
            raise KeyError("a plain defect")
        return track(*arguments, **named)

    wanted, estimator = undisturbed(), Estimator()
    monkeypatch.setattr(Tracker, "track", faulty)
    positions = worked(estimator)
    assert len(positions) >= FRAMES - 1 and np.linalg.norm(positions[-1] - wanted[-1]) < 1 and estimator.resets == 0
    assert "KeyError" in estimator.notices.by_kind["internal"].cause and not estimator.notices.count("diverged")


@pytest.mark.parametrize(("interval_s", "count"), [(0.1, 8), (2.0, 0)])
def test_only_a_video_stalls_however_late_its_images_are(interval_s, count):
    stall, wanted = Stall(), []
    for k in range(1100):
        t = k / 100
        stall.add_inertial(t + 5000 * (t > 5))  # the clock steps
        if k % round(100 * interval_s) == 0 and t < 10.05:
            stall.add_frame(t - 0.6)
        wanted += [t] * stall.wants_prediction()
    assert len(wanted) == pytest.approx(count, abs=1) and all(t > 10.25 for t in wanted)


def test_the_debug_image_marks_what_was_left_out():
    frame = Frame(0, np.full((288, 384), 90, np.uint8), FLIGHT.camera)
    tracks = Tracks(left_out=FLIGHT.camera.to_plane(np.array([[300.0, 200.0]])))
    image = messages.debug_image(frame, tracks, "dead_reckoning")
    rows, columns = np.nonzero((np.reshape(image.data, (288, 384, 3)) == messages.LEFT_OUT_BGR).all(axis=2))
    assert (columns.mean(), rows.mean()) == pytest.approx((300, 200), abs=1.5)


def test_the_carrier_distrusts_the_imu_by_the_names_that_the_estimator_gives():
    assert {"imu", *Imu(Layout()).biases} == INERTIAL_SOURCES and INERTIAL_SOURCES - {"imu"} <= BY_NAME.keys()


@pytest.mark.parametrize("has_raw_imu", [True, False], ids=["by a biased IMU", "by the INS"])
def test_poses_at_the_imu_s_rate_follow_a_turn_and_take_a_correction_without_a_jump(has_raw_imu):
    """At 20 m/s and 0.2 rad/s. Estimates come 50 ms late; from 1 s on they lie 0.5 m north, and at 2 s they end."""

    def true(t):
        c, s = math.cos(0.2 * t), math.sin(0.2 * t)
        return 100 * np.array([s, 1 - c, 0]), rotations.exp(np.array([0, 0, 0.2 * t])), 20 * np.array([c, s, 0])

    poses, notices, small = [], Notices(), 1e-4 * np.eye(3)
    stream = ImuPoses(100, lambda carried: poses.append(carried.in_place_of(estimate)), notices)
    for k in range(1200):
        (_, R_wb, velocity), t = true(k / 200), k / 200
        if has_raw_imu:
            stream.add_sample(RawImu(t, (0.0, 0.08, 0.2), (0.3, 4.0, -GRAVITY[2])))
        stream.add_sample(Velocity(t, tuple(velocity)))
        stream.add_sample(Attitude(t, rotations.xyzw_from_matrix(R_wb)))
        if k % 20 == 10 and t < 2:
            position, R_wb, velocity = true(t - 0.05)
            motion = position + np.array([0, 0.5 * (t > 1), 0]), R_wb, velocity, np.array([0, 0, 0.2])
            estimate = Estimate((k - 10) * 5 * 10**6, State.TRACKING, *motion, small, small, small)
            estimate.is_inertial, estimate.ins_velocity = has_raw_imu, velocity
            estimate.gyro_bias, estimate.force_bias = (0.0, 0.08, 0.0), (0.3, 0.0, 0.0)
            stream.add_own(estimate)
    t = np.array([pose.t for pose in poses])
    errors = np.array([pose.position - true(pose.t)[0] for pose in poses])
    assert not notices.by_kind and np.diff(t) == pytest.approx(0.01) and t[-1] == pytest.approx(4.9, abs=0.02)
    assert np.abs(errors[t < 1]).max() < 0.001 and np.abs(errors[t > 1.3] - [0, 0.5, 0]).max() < 0.01
    assert np.abs(np.diff(errors, axis=0)).max() < 0.05
    assert max(np.abs(pose.R_wb - true(pose.t)[1]).max() for pose in poses) < 1e-4
    assert np.abs([pose.angular_velocity - [0, 0, 0.2] for pose in poses]).max() < 1e-4


def numbers_in(odometry):
    pose, twist = odometry.pose.pose, odometry.twist.twist
    vectors = [
        getattr(v, axis) for v in (pose.position, pose.orientation, twist.linear, twist.angular) for axis in "xyz"
    ]
    return [*vectors, pose.orientation.w, *odometry.pose.covariance, *odometry.twist.covariance]


@pytest.mark.parametrize("frames", [("odom", "base_link"), ("uav1/odom", "b"), ("", "körper")])
def test_packed_odometry_is_the_message(frames):
    rng = np.random.default_rng(0)
    motion = rng.normal(size=3), rotations.exp(rng.normal(size=3)), *rng.normal(size=(2, 3))
    estimate = Estimate(1_750_000_000_123_456_789, State.TRACKING, *motion, *rng.random((3, 3, 3)))
    carried = Carrier(estimate).carried(History(), estimate.stamp_ns)
    for quat in (carried.quat_xyzw, tuple(-each for each in carried.quat_xyzw)):
        found = deserialize_message(messages.packed_odometry(carried._replace(quat_xyzw=quat), *frames), Odometry)
        wanted = messages.odometry(estimate, *frames)
        assert (found.header, found.child_frame_id) == (wanted.header, wanted.child_frame_id)
        assert numbers_in(found) == pytest.approx(numbers_in(wanted))


@pytest.mark.parametrize("taken_at", [lambda now: now + 1, lambda now: 0], ids=["when taken", "never"])
def test_a_batch_is_in_the_order_of_sending_where_dds_does_not_say_when_it_came(taken_at):
    """As Cyclone DDS stamps them. The second sender's clock is an hour ahead."""
    arrivals, now, ms = Arrivals(), 10**18, 10**6
    arrivals.begin(now - 100 * ms)
    arrivals.begin(now)
    sent = [now - 90 * ms, now - 50 * ms, now - 10 * ms]
    near, far = (
        arrivals.of([{"received_timestamp": taken_at(now), "source_timestamp": t + ahead} for t in sent])
        for ahead in (0, 3600 * 10**9)
    )
    assert near == sent and far == [t + 10 * ms for t in sent]
    assert arrivals.of([{"received_timestamp": now - ms, "source_timestamp": 5}]) == [now - ms]
