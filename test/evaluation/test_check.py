import numpy as np
import pytest
import yaml
from commands import assert_refused, config, vio_nav
from small_flight import IMAGE, IMU, PRESSURE, RAW, SCENARIO, VELOCITY, bag_of, changed, ned_attitude, ned_velocity

from vio_nav.messages.builders import raw_image, vector
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.scenario import scenario_from


def test_a_good_bag_is_described_and_passed(small):
    outcome = vio_nav("check", small / "bag")
    assert outcome.code == 0 and not outcome.err
    for words in (IMAGE, IMU, VELOCITY, PRESSURE, "10.0 Hz", "30.0 Hz", "384x288", "features", "Verdict: usable."):
        assert words in outcome.out


def assert_suggests(folder, recorded, settings):
    bag = bag_of(folder, recorded)
    outcome = vio_nav("check", bag)
    assert_refused(outcome, *settings)
    assert yaml.safe_load(outcome.out.partition("--config:")[2]) == {"vio_nav": {"ros__parameters": settings}}
    assert vio_nav("check", bag, *config(folder, settings)).code == 0


@pytest.mark.parametrize("yaw", [90, 180, -90])
def test_a_turned_mount_is_named(yaw, tmp_path):
    flight = SimulatedFlight(scenario_from(SCENARIO | {"camera.mount_error_deg": [0, 0, yaw]}))
    assert_suggests(tmp_path, flight.entries(), {"camera.mount_rpy_deg": [0, 0, yaw]})


def test_a_ned_velocity_is_named(tmp_path):
    assert_suggests(tmp_path, changed(VELOCITY, ned_velocity), {"ins.velocity_frame": "ned"})


def test_an_ins_that_is_ned_throughout_is_named(tmp_path):
    recorded = changed(IMU, ned_attitude, among=changed(VELOCITY, ned_velocity))
    assert_suggests(tmp_path, recorded, {"ins.attitude_frame": "ned", "ins.velocity_frame": "ned"})


def test_images_without_texture_are_not_usable(tmp_path):
    recorded = changed(IMAGE, lambda m: raw_image(m.header, np.full((288, 384), 90, np.uint8), "mono8"), RAW)
    assert_refused(vio_nav("check", bag_of(tmp_path, recorded)), "texture")


def test_a_velocity_that_is_always_zero_is_named_here_and_in_a_run(tmp_path):
    bag = bag_of(tmp_path, changed(VELOCITY, lambda message: setattr(message.twist.twist, "linear", vector())))
    assert_refused(vio_nav("check", bag), "velocity is zero")
    assert "velocity is zero" in vio_nav("run", bag, "--out", tmp_path / "out").err
