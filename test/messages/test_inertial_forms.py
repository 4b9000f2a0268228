import numpy as np
import pytest
from small_flight import (
    FRAMES,
    IMAGE,
    IMU,
    INFO,
    PRESSURE,
    VELOCITY,
    assert_matches,
    changed,
    entries,
    ins_attitude,
    ned_attitude,
    ned_velocity,
    restamped,
    run_on,
    seconds,
    xyz,
)

from vio_nav.messages.builders import build, vector


def body_velocity(message, signs=(1, 1, 1)):
    twist = message.twist.twist
    twist.linear = vector(ins_attitude(message).inv().apply(xyz(twist.linear)) * signs)


def odometry(message, with_attitude=True):
    body_velocity(message)
    quaternion = ins_attitude(message).as_quat() if with_attitude else (0.0, 0.0, 0.0, 1.0)
    pose = build(
        "geometry_msgs/Pose", build("geometry_msgs/Point", 0, 0, 0), build("geometry_msgs/Quaternion", *quaternion)
    )
    uncertain = build("geometry_msgs/PoseWithCovariance", pose, np.zeros(36))
    return build("nav_msgs/Odometry", message.header, "base_link", uncertain, message.twist)


def flipped_and_stretched(message):
    q, factor = message.orientation, (-1.02, 0.99, 1.0)[message.header.stamp.nanosec // 7_000_000 % 3]
    q.x, q.y, q.z, q.w = factor * np.array([q.x, q.y, q.z, q.w])


def delayed(topics, by_s):
    return [e._replace(time_ns=e.time_ns + round(by_s * 1e9)) if e.topic in topics else e for e in entries()]


def with_stray_nans():
    recorded = entries()
    strays = [restamped(entry, 5_000_000) for entry in entries()[::17] if entry.topic in (IMU, VELOCITY, PRESSURE)]
    for _, topic, message in strays:
        if topic == IMU:
            message.orientation.w = np.nan
        elif topic == VELOCITY:
            message.twist.twist.linear.y = np.nan
        else:
            message.fluid_pressure = np.nan
    return recorded + strays


SAME = {
    "ned attitude": lambda: (changed(IMU, ned_attitude), {"ins.attitude_frame": "ned"}),
    "ned velocity": lambda: (changed(VELOCITY, ned_velocity), {"ins.velocity_frame": "ned"}),
    "flu velocity": lambda: (changed(VELOCITY, body_velocity), {"ins.velocity_frame": "flu"}),
    "frd velocity": lambda: (changed(VELOCITY, lambda m: body_velocity(m, (1, -1, -1))), {"ins.velocity_frame": "frd"}),
    "odometry": lambda: (changed(VELOCITY, odometry), None),
    "odometry without a pose": lambda: (changed(VELOCITY, lambda m: odometry(m, with_attitude=False)), None),
    "quaternions flipped and off unit length": lambda: (changed(IMU, flipped_and_stretched), None),
    "duplicates": lambda: (entries() + entries()[::2], None),
    "stray NaN": lambda: (with_stray_nans(), None),
    "images 200 ms early": lambda: (delayed((IMU, VELOCITY, PRESSURE), 0.225), None),
    "images 400 ms late": lambda: (delayed((IMAGE, INFO), 0.4), None),
}
CLOSE = {
    "twist without covariance": lambda: changed(
        VELOCITY, lambda m: build("geometry_msgs/TwistStamped", m.header, m.twist.twist)
    ),
    "zero covariances": lambda: changed(
        IMU, lambda m: m.orientation_covariance.fill(0), among=changed(VELOCITY, lambda m: m.twist.covariance.fill(0))
    ),
    "short inertial gaps": lambda: [e for e in entries() if e.topic in (IMAGE, INFO) or not 2 < seconds(e) % 3 < 2.3],
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_data_in_another_form_gives_the_clean_result(form, tmp_path, clean):
    assert_matches(run_on(tmp_path, *SAME[form]()), clean, 0.02)


@pytest.mark.parametrize("form", CLOSE)
def test_less_data_gives_nearly_the_clean_result(form, tmp_path, clean):
    assert_matches(run_on(tmp_path, CLOSE[form]()), clean, 1.0)


@pytest.mark.parametrize(("factor", "words"), [(0.01, "hPa"), (100, "by 100 twice")])
def test_pressure_units_are_recognised_with_a_warning(factor, words, tmp_path, clean):
    result = run_on(tmp_path, changed(PRESSURE, lambda m: setattr(m, "fluid_pressure", factor * m.fluid_pressure)))
    assert_matches(result, clean)
    assert "warning" in result.err and words in result.err


def test_a_gap_in_the_images(tmp_path, clean):
    recorded = [entry for entry in entries() if entry.topic != IMAGE or not 3.05 < seconds(entry) < 4.05]
    assert_matches(run_on(tmp_path, recorded), clean, 1.0, FRAMES - 10)


def test_a_long_inertial_gap_shows_in_the_state(tmp_path):
    result = run_on(tmp_path, [entry for entry in entries() if entry.topic != IMU or not 3 < seconds(entry) < 5.5])
    assert result.summary["states"]["stale_input"] > 5 and "no attitude sample" in result.err
    assert len(result.poses) == FRAMES


def test_a_looped_bag_resets_cleanly_and_is_counted(tmp_path, clean):
    again = [entry._replace(time_ns=entry.time_ns + 10**10) for entry in entries()]
    result = run_on(tmp_path, entries() + again)
    assert result.summary["resets"] == 1 and "jumped" in result.err
    np.testing.assert_allclose(result.poses, np.tile(clean.poses, (2, 1)), atol=0.005, rtol=0)


def test_one_stray_stamp_is_not_a_jump(tmp_path, clean):
    strays = [restamped(entry, by) for entry in entries()[300:305] for by in (-(10**18), 10**15)]
    result = run_on(tmp_path, entries() + strays)
    assert_matches(result, clean)
    assert result.summary["resets"] == 0


@pytest.mark.parametrize("topic", [IMU, VELOCITY, PRESSURE, IMAGE])
def test_a_stamp_some_seconds_ahead_costs_only_its_own_message(topic, tmp_path, clean):
    stray = next(entry for entry in entries() if entry.topic == topic and seconds(entry) > 2)
    assert_matches(run_on(tmp_path, [*entries(), restamped(stray, 30 * 10**9)]), clean)


def test_inertial_data_as_sparse_as_the_photos(tmp_path):
    result = run_on(tmp_path, [entry for entry in entries() if abs(seconds(entry) % 1.5 - 0.5) < 0.01])
    assert result.summary["states"] == {"starting": 1, "tracking": 5}


def test_bad_messages_at_the_start_are_passed_over(tmp_path, clean):
    recorded = [restamped(e, -(10**18)) if e.topic == PRESSURE and seconds(e) < 0.1 else e for e in entries()]
    next(entry for entry in recorded if entry.topic == INFO).message.width = 1280
    result = run_on(tmp_path, recorded)
    assert len(result.poses) == FRAMES - 1 and result.distance_from(clean) < 1.5  # from the second frame's origin


def test_images_seconds_behind_are_named(tmp_path):
    result = run_on(tmp_path, [restamped(e, -3 * 10**9) if e.topic == IMAGE else e for e in entries()])
    assert f"different clocks: {IMAGE} is 3.0 s behind" in result.err
    assert "Do not rely" in result.summary["verdict"]
