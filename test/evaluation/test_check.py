import mishaps
import numpy as np
import pytest
import yaml
from commands import assert_refused, vio_nav
from flying import FIELD, flight_of
from small_flight import (
    IMAGE,
    IMU,
    INFO,
    PRESSURE,
    RAW,
    SCENARIO,
    VELOCITY,
    bag_of,
    changed,
    entries,
    ned_attitude,
    ned_velocity,
    restamped,
    seconds,
)

from vio_nav.messages.builders import raw_image, vector
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.scenario import scenario_from

MOUNT = "camera.mount_rpy_deg"


def test_a_good_bag_is_described_and_passed(small):
    outcome = vio_nav("check", small / "bag")
    assert outcome.code == 0 and not outcome.err
    for words in (IMAGE, IMU, VELOCITY, PRESSURE, "10.0 Hz", "30.0 Hz", "384x288", "features", "Verdict: usable."):
        assert words in outcome.out


def test_a_velocity_that_drifts_once_gnss_is_lost_gets_no_advice(tmp_path):
    drifting = {"legs": [[24, 4, 0, 0]], "ins.outage_s": 6, "ins.acceleration_error_mps2": 0.4, "ins.coast_s": 12}
    outcome = vio_nav("check", bag_of(tmp_path, flight_of(FIELD | drifting).entries()))
    assert outcome.code == 0 and "No settings are needed" in outcome.out


def test_an_input_on_another_clock_has_no_gap_and_one_that_ends_has(tmp_path):
    recorded = [
        restamped(entry, 18 * 10**9) if entry.topic == PRESSURE else entry
        for entry in entries()
        if seconds(entry) < (2 if entry.topic == VELOCITY else 5)
    ]
    outcome = vio_nav("check", bag_of(tmp_path, recorded))
    assert "another clock" in outcome.err and f"{PRESSURE} is silent" not in outcome.err
    assert f"{VELOCITY} is silent for 2." in outcome.err


def advice_in(outcome):
    pasted = yaml.safe_load(outcome.out.partition("--config:")[2])
    return pasted["vio_nav"]["ros__parameters"] if pasted else {}


@pytest.mark.parametrize(
    ("recorded", "settings"),
    [
        (
            lambda: SimulatedFlight(scenario_from(SCENARIO | {"camera.mount_error_deg": [0, 0, 180]})).entries(),
            {MOUNT: [0, 0, 180]},
        ),
        (lambda: changed(VELOCITY, ned_velocity), {"ins.velocity_frame": "ned"}),
        (
            lambda: changed(IMU, ned_attitude, among=changed(VELOCITY, ned_velocity)),
            {"ins.attitude_frame": "ned", "ins.velocity_frame": "ned"},
        ),
    ],
    ids=["upside down", "a NED velocity", "NED throughout"],
)
def test_a_frame_or_a_square_mount_is_advised_exactly(recorded, settings, tmp_path):
    outcome = vio_nav("check", bag_of(tmp_path, recorded()))
    assert_refused(outcome, *settings)
    assert advice_in(outcome) == settings


@pytest.mark.parametrize(
    ("recorded", "name", "value", "warning"),
    [
        (lambda: mishaps.as_odometry(lambda e, n, u: (e, n, -u)), "ins.velocity_frame", "end", "velocity_frame"),
        (lambda: mishaps.mounted(0, -45, 0), MOUNT, pytest.approx([0, -45, 0], abs=1.5), "mount"),
        (
            lambda: mishaps.shifted((IMAGE, INFO), 0.5),
            "camera.time_offset_s",
            pytest.approx(-0.5, abs=0.02),
            "time_offset",
        ),
    ],
    ids=["east, north and down", "pitched", "late"],
)
def test_the_advice_pasted_into_the_settings_gives_the_clean_result(recorded, name, value, warning, tmp_path):
    bag = bag_of(tmp_path, recorded())
    advice = advice_in(vio_nav("check", bag))
    unadvised = mishaps.run_on(tmp_path, bag)
    assert advice == {name: value} and (warning in unadvised.warnings or unadvised.worst_m < 1.2)
    mishaps.assert_right(mishaps.run_on(tmp_path, bag, advice))


@pytest.mark.parametrize(("recorded", "kind"), [(mishaps.gimballed, "gimbal"), (mishaps.rippled, "ripple")])
def test_what_no_setting_mends_is_named_as_run_names_it_with_no_advice(recorded, kind, tmp_path):
    bag = bag_of(tmp_path, recorded())
    outcome, scored = vio_nav("check", bag), mishaps.run_on(tmp_path, bag)
    assert_refused(outcome, scored.warnings[kind])
    assert not advice_in(outcome) and "compass" not in outcome.err and scored.is_honest


def test_a_stuck_orientation_with_nothing_else_for_north_is_named(tmp_path):
    outcome = vio_nav("check", bag_of(tmp_path, mishaps.stuck_orientation(mishaps.entries())))
    assert_refused(outcome, "stuck at identity")
    assert not advice_in(outcome)


@pytest.mark.slow
def test_a_turned_mount_is_found_with_no_velocity(tmp_path):
    turned = {"camera.mount_error_deg": [0, 0, -90], "gnss.rate_hz": 5, "ins.coast_s": -99, "ins.outage_s": 30}
    advice = advice_in(vio_nav("check", bag_of(tmp_path, flight_of(mishaps.SCENARIO | turned).entries())))
    assert advice == {MOUNT: pytest.approx([0, 0, -90], abs=2)}


def test_images_without_texture_are_not_usable(tmp_path):
    recorded = changed(IMAGE, lambda m: raw_image(m.header, np.full((288, 384), 90, np.uint8), "mono8"), RAW)
    assert_refused(vio_nav("check", bag_of(tmp_path, recorded)), "texture")


def test_a_velocity_that_is_always_zero_is_named_here_and_in_a_run(tmp_path):
    bag = bag_of(tmp_path, changed(VELOCITY, lambda message: setattr(message.twist.twist, "linear", vector())))
    assert_refused(vio_nav("check", bag), "velocity is zero")
    assert "velocity is zero" in vio_nav("run", bag, "--out", tmp_path / "out").err
