"""Forms of inertial and GNSS messages that give the samples of the clean ones."""

import mishaps
import numpy as np
import pytest
from commands import assert_refused, vio_nav
from scipy.spatial.transform import Rotation
from small_flight import IMAGE, IMU, bag_of, changed, restamped, samples_in, seconds, xyz

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place
from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.core.samples import Attitude, Fix, Range, RawImu
from vio_nav.core.settings import Settings
from vio_nav.messages import roles
from vio_nav.messages.builders import build, header, vector
from vio_nav.messages.conversion import Converter
from vio_nav.messages.static_frames import StaticFrames
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.flight import Flight
from vio_nav.recording.sample_messages import entries_of


def imu_entries():
    return [entry for entry in mishaps.entries() if entry.topic == IMU]


def converted(entries, kind=RawImu):
    notices = Notices()
    converter = Converter(Settings(), notices, None)
    samples = [sample for entry in entries for sample in converter.convert(roles.IMU, entry.message)]
    return np.array([np.hstack(sample[:3]) for sample in samples if isinstance(sample, kind)]), notices.by_kind


def halves(is_marked):
    forces, rates = imu_entries(), imu_entries()
    for entries, part in ((forces, "angular_velocity"), (rates, "linear_acceleration")):
        for _, _, message in entries:
            setattr(message, part, vector())
            setattr(message, f"{part}_covariance", np.full(9, -float(is_marked)))
            message.orientation_covariance = np.full(9, -1.0)
    return forces, rates


def test_a_gyro_and_an_accelerometer_on_two_topics_are_joined(tmp_path):
    (forces, rates), others = halves(True), [entry for entry in mishaps.entries() if entry.topic != IMU]
    split = [e._replace(topic="/gyro/sample") for e in rates] + [e._replace(topic="/accel/sample") for e in forces]
    samples, notices = samples_in(bag_of(tmp_path, split + others), {"start.heading_deg": 60})
    found = np.array([np.hstack(sample) for sample in samples if isinstance(sample, RawImu)])
    assert (found[:, :4] == converted(imu_entries())[0][1:, :4]).all()
    assert not any(notice.remedy for notice in notices.values())


@pytest.mark.parametrize("is_marked", [False, True], ids=["zeros", "marked absent"])
def test_rates_and_accelerations_in_alternate_messages_are_joined(is_marked):
    found, notices = converted([entry for pair in zip(*halves(is_marked), strict=True) for entry in pair])
    clean = converted(imu_entries())[0]
    assert not notices and len(found) - len(clean) in (0, 1) and (found[-len(clean) :] == clean).all()


@pytest.mark.parametrize("every_s", [0.1, 0.25])
def test_stamps_that_come_in_bursts_are_spread(every_s):
    late = [restamped(entry, round(0.999e9 * ((0.005 - seconds(entry)) % every_s))) for entry in imu_entries()]
    (found, notices), clean = converted(late), converted(imu_entries())[0]
    assert np.abs(found[:, 0] - clean[:, 0])[60:].max() < 0.025 and (np.diff(found[60:, 0]) > 0).all()
    assert list(notices) == ["imu_bursts"]


def test_bursts_between_which_samples_are_lost_are_left_as_they_are():
    rng, entries = np.random.default_rng(0), imu_entries()
    ends = np.cumsum(rng.uniform(0.03, 0.3, 200))
    late = [restamped(e, round(0.999e9 * (ends[ends.searchsorted(seconds(e))] - seconds(e)))) for e in entries]
    kept = [entry for entry, stamped in zip(late, entries, strict=True) if seconds(entry) - seconds(stamped) < 0.07]
    assert not converted(kept)[1]


def test_messages_that_come_twice_are_no_bursts():
    twice = [entry for entry in imu_entries()[::2] for _ in range(2)]
    found, notices = converted(twice)
    assert not notices and (found[::2] == converted(twice[::2])[0]).all()


def test_images_with_microseconds_in_the_nanosecond_field_are_refused(tmp_path):
    def shrink(message):
        message.header.stamp.nanosec //= 1000

    assert_refused(vio_nav("check", bag_of(tmp_path, changed(IMAGE, shrink))), "microseconds")


def test_check_does_not_pass_an_imu_with_half_its_time_in_gaps(tmp_path):
    recorded = [entry for entry in mishaps.entries() if entry.topic != IMU or seconds(entry) % 0.4 < 0.2]
    outcome = vio_nav("check", bag_of(tmp_path, recorded))
    assert_refused(outcome, "IMU's timing")
    assert "not usable" in outcome.out and "warning" not in outcome.err


@pytest.mark.parametrize(("status", "count"), [(-2, 1), (-1, 0), (0, 1)])
def test_a_fix_whose_status_was_left_unset_is_used(status, count):
    message = next(iter(entries_of([Fix(1.0, Place(48.0, 11.0, 500.0))]))).message
    message.status.status = status
    samples = Converter(Settings(), Notices(), None).convert(roles.GNSS, message)
    assert sum(isinstance(sample, Fix) for sample in samples) == count


def link(child, turn):
    transform = build("geometry_msgs/Transform", vector(), build("geometry_msgs/Quaternion", *turn.as_quat()))
    return build("geometry_msgs/TransformStamped", header(0, "base_link"), child, transform)


def test_an_imu_that_is_turned_against_base_link_gives_base_links_samples(tmp_path):
    turn, camera = Rotation.from_euler("xz", [180, 90], degrees=True), Rotation.from_matrix(BODY_FROM_DOWNWARD_CAMERA)

    def mount(m):
        q = m.orientation
        q.x, q.y, q.z, q.w = (Rotation.from_quat([q.x, q.y, q.z, q.w]) * turn).as_quat()
        m.angular_velocity = vector(turn.inv().apply(xyz(m.angular_velocity)))
        m.linear_acceleration = vector(turn.inv().apply(xyz(m.linear_acceleration)))
        m.header.frame_id = "imu_link"

    recorded = changed(IMU, mount, among=mishaps.entries())
    tree = build("tf2_msgs/TFMessage", [link("imu_link", turn), link("camera_optical", camera)])
    bag = bag_of(tmp_path, [Entry(recorded[0].time_ns, "/tf_static", tree), *recorded])
    samples = samples_in(bag)[0]
    raw = np.array([np.hstack(sample) for sample in samples if isinstance(sample, RawImu)])
    np.testing.assert_allclose(raw, converted(imu_entries())[0], atol=1e-9)
    attitudes = np.array([sample.quat_xyzw for sample in samples if isinstance(sample, Attitude)])
    assert np.abs((attitudes * converted(imu_entries(), Attitude)[0][:, 1:5]).sum(axis=1)).min() > 1 - 1e-9
    assert Flight(bag, Settings(), Notices()).settings.mount_rpy_deg == pytest.approx([0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(("pitch_deg", "metres"), [(90, [10.0]), (70, [9.397]), (0, [])])
def test_a_range_counts_only_if_its_frame_looks_down(pitch_deg, metres):
    message, notices = next(iter(entries_of([Range(1.0, 10.0)]))).message, Notices()
    message.header.frame_id = "lidar"
    converter = Converter(Settings(), notices, None)
    converter.frames = StaticFrames(Settings(), [link("lidar", Rotation.from_euler("y", pitch_deg, degrees=True))])
    assert [sample.metres for sample in converter.convert(roles.RANGE, message)] == pytest.approx(metres, abs=1e-3)
    assert bool(notices.by_kind) == (not metres)
