import pytest
from commands import assert_refused, config, vio_nav
from small_flight import (
    IMAGE,
    IMU,
    INFO,
    PRESSURE,
    VELOCITY,
    assert_matches,
    bag_of,
    changed,
    entries,
    ned_velocity,
    renamed,
    run_on,
)

OTHER_NAMES = {IMAGE: "/uav1/down/jpeg", INFO: "/uav1/down/info", IMU: "/uav1/ahrs", VELOCITY: "/v", PRESSURE: "/air"}
MAVROS = {
    IMU: "/uav1/mavros/imu/data",
    VELOCITY: "/uav1/mavros/local_position/velocity_local",
    PRESSURE: "/uav1/mavros/imu/static_pressure",
}


def copy_of(topic, to, change=lambda message: None):
    return [entry for entry in changed(topic, change, to) if entry.topic == to]


def test_the_only_fitting_topic_is_taken_and_named(tmp_path, clean):
    result = run_on(tmp_path, renamed(OTHER_NAMES))
    assert_matches(result, clean)
    assert all(f"Using {topic} " in result.err for topic in OTHER_NAMES.values())


def test_of_mavros_s_many_topics_the_right_ones_are_taken(tmp_path, clean):
    others = copy_of(IMU, "/uav1/mavros/imu/data_raw", lambda message: message.orientation_covariance.fill(-1))
    others += copy_of(VELOCITY, "/uav1/mavros/local_position/velocity_body", ned_velocity)
    others += copy_of(PRESSURE, "/uav1/mavros/imu/diff_pressure")
    assert_matches(run_on(tmp_path, renamed(MAVROS) + others), clean)


def test_several_fitting_topics_are_listed_and_the_setting_decides(tmp_path, clean):
    recorded = renamed({VELOCITY: "/ekf/twist"}) + copy_of(VELOCITY, "/gps/twist", ned_velocity)
    bag = bag_of(tmp_path, recorded)
    assert_refused(vio_nav("run", bag, "--out", tmp_path / "out"), "/ekf/twist, /gps/twist", "topics.velocity")
    (tmp_path / "second").mkdir()
    assert_matches(run_on(tmp_path / "second", recorded, {"topics.velocity": "/ekf/twist"}), clean)


@pytest.mark.parametrize("topic", [IMAGE, INFO, IMU, VELOCITY, PRESSURE])
def test_a_missing_topic_is_refused(topic, tmp_path):
    bag = bag_of(tmp_path, [entry for entry in entries() if entry.topic != topic])
    outcome = vio_nav(
        "run", bag, "--out", tmp_path / "out", "--method", "paper" if topic in (VELOCITY, PRESSURE) else "fused"
    )
    assert_refused(outcome, topic.removesuffix("/compressed"), "missing")
    assert not (tmp_path / "out").exists()


def test_all_that_is_missing_is_listed_at_once(tmp_path):
    bag = bag_of(tmp_path, [entry for entry in entries() if entry.topic == PRESSURE])
    assert_refused(vio_nav("check", bag), "/camera/image_raw", INFO, IMU)


def test_a_topic_that_the_user_named_is_never_replaced(tmp_path, small):
    outcome = vio_nav("run", small / "bag", "--out", tmp_path / "out", *config(tmp_path, {"topics.imu": "/imu/dta"}))
    assert_refused(outcome, "/imu/dta", "/imu/data")
