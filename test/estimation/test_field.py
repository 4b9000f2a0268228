"""Flights as a real autopilot and a cheap camera report them."""

import cv2
import numpy as np
import pytest
from flying import FIELD, flight_of, fly, samples_of, scored, without
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Aiding, Attitude, Fix, Frame, Height, RawImu, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.vision.features import STEERED
from vio_nav.vision.fixed_parts import read_mask


def zero_velocity(t, sample):
    return sample._replace(vector=(0.0, 0.0, 0.0)) if isinstance(sample, Velocity) and t > 15 else sample


def assert_right(flown, since=1.5, drift=0.6):
    assert flown.states(since) == {"tracking"} and not flown.warnings
    assert flown.drift < drift and flown.is_within_three_sigma


@pytest.mark.parametrize(
    ("scenario", "change"),
    [
        ({}, without()),
        ({"ins.coast_s": 3}, without()),
        ({}, without(Velocity)),
        ({}, without(Height)),
        ({}, without(Fix, Aiding)),
        ({"ins.outage_s": 15}, zero_velocity),
    ],
    ids=["drifts", "stops", "no velocity", "no barometer", "no GNSS", "zero"],
)
def test_no_input_but_the_imu_is_needed(scenario, change):
    assert_right(fly(flight_of(FIELD | scenario), change), drift=1)


def test_lens_shutter_mount_and_time_are_learnt():
    planted = {"camera.focal_error": 0.05, "camera.time_offset_s": -0.04, "camera.mount_error_deg": [2, -1, 3]}
    flown = fly(flight_of(FIELD | planted))
    learnt = flown.estimator.calibration()
    assert learnt["focal_scale"].value == pytest.approx(1 / 1.05, abs=0.01)
    assert learnt["readout_s"].value == pytest.approx(0.03, abs=0.005)
    assert learnt["time_offset_s"].value == pytest.approx(-0.04, abs=0.005)
    assert learnt["mount_rpy_deg"].value == pytest.approx([2, -1, 3], abs=0.6)
    assert_right(flown)


def test_a_take_off_and_a_landing_raise_no_alarm():
    legs = [[6, 0, 0, 0], [10, 0, 0, 3], [12, 8, 0, 0], [4, 0, 0, 0], [12, 0, 0, -2.5], [12, 0, 0, 0]]
    ground = {"from_ground": True, "legs": legs, "height_m": 20, "ground.relief_m": 0, "camera.legs_in_view": True}
    flown = fly(flight_of(FIELD | ground | {"camera.rate_hz": 8}), without(Fix, Aiding, Velocity))
    assert not flown.warnings and flown.states(12, 38) == {"tracking"} and flown.within_three_sigma.mean() > 0.95
    assert (np.abs(flown.errors[:, :2]) <= 4 * flown.sigmas[:, :2] + 0.1).all()
    assert flown.estimates[12].is_standing and flown.estimates[-1].is_standing and not flown.estimates[150].is_standing
    assert np.linalg.norm(flown.errors[-1] - flown.errors[-40]) < 0.6


def test_without_gnss_north_stays_as_uncertain_as_the_compass():
    flown = fly(flight_of(FIELD | {"legs": [[6, 0, 0, 0], [30, 9, 0, 0.5]]}), without(Fix, Aiding, Velocity))
    assert np.degrees(flown.estimates[-1].attitude_covariance[2, 2] ** 0.5) > 3 and flown.is_within_three_sigma


def test_legs_in_view_are_found():
    assert_right(fly(flight_of(FIELD | {"camera.legs_in_view": True})), since=3)


def test_a_mask_image_hides_its_black_part(tmp_path):
    cv2.imwrite(str(tmp_path / "mask.png"), np.uint8([[0, 255, 255]]))
    flown = fly(flight_of(FIELD | {"legs": [[5, 9, 0, 0]]}), mask_file=str(tmp_path / "mask.png"))
    assert flown.states(1) == {"tracking"} and flown.estimator.tracks.detected[:, 0].min() > 384 / 3
    (tmp_path / "text.png").write_text("no image")
    for name in ("text.png", "missing.png"):
        with pytest.raises(InputError, match=r"camera\.mask_file"):
            Estimator(Settings(mask_file=str(tmp_path / name)))
    assert read_mask(str(tmp_path / "mask.png")).tolist() == [[255, 0, 0]]


def test_the_imu_bridges_a_blind_spell():
    flown = fly(flight_of(FIELD | {"camera.blind_s": [24, 32], "ins.coast_s": 0}))
    assert flown.states(24, 32) == {"dead_reckoning"} and flown.states(33) == {"tracking"}
    assert flown.drift < 1 and flown.is_within_three_sigma and not flown.warnings


@pytest.mark.parametrize("north", ["fixes", "a given heading"])
def test_an_imu_with_no_orientation(north):
    flight = flight_of(FIELD | {"legs": [[14, 9, 140, 0], [12, 9, 230, 0.5], [14, 9, 320, 0]]})
    flown = fly(flight, without(Attitude, Velocity), start_heading_deg=-1 if north == "fixes" else 312)
    assert_right(flown, since=6, drift=1.2)


def test_with_nothing_to_give_the_scale_it_says_so():
    flown = fly(flight_of({"legs": [[25, 9, 0, 0]]}), without(Velocity, Height))
    assert "no_scale" in flown.warnings and (np.abs(flown.errors) < 3 * flown.sigmas)[50:, :2].all()


@pytest.mark.parametrize(
    "wrong",
    [
        lambda s: s._replace(rate=np.degrees(s.rate)),
        lambda s: s._replace(force=np.divide(s.force, 9.81)),
        lambda s: s._replace(rate=np.multiply(s.rate, [1, -1, -1]), force=np.multiply(s.force, [1, -1, -1])),
    ],
    ids=["degrees", "g", "frd"],
)
def test_rates_and_accelerations_that_do_not_fit_the_attitude_are_named_and_left_out(wrong):
    flown = fly(flight_of({"imu.rate_hz": 50}), lambda t, s: wrong(s) if isinstance(s, RawImu) else s)
    assert "imu" in flown.warnings and flown.states(10) == {"tracking"} and flown.is_within_three_sigma
    assert np.linalg.norm(flown.errors[-1, :2]) < 5  # the diagnosis takes some seconds, and `odom` comes back slowly


def test_a_jump_of_the_heading_alone_does_not_turn_the_track():
    def jumped(t, sample):
        if not isinstance(sample, Attitude) or t < 24:
            return sample
        return sample._replace(quat_xyzw=(Rotation.from_euler("z", 2) * Rotation.from_quat(sample.quat_xyzw)).as_quat())

    flown = fly(flight_of(FIELD), jumped)
    assert flown.warnings == {"heading_step"} and flown.drift < 0.6 and flown.states(1.5) == {"tracking"}


def test_economising_costs_no_accuracy_where_nothing_is_searched_for():
    flight, estimator = flight_of(FIELD), Estimator()
    estimator.is_short_of_time = True
    flown = scored(flight, estimator, list(estimator.process(samples_of(flight))))
    assert_right(flown)
    assert np.array_equal(flown.errors, fly(flight).errors)


def test_a_video_with_most_frames_dropped_stays_as_cheap_as_a_video():
    flown = fly(
        flight_of(FIELD), lambda t, s: None if isinstance(s, Frame) and 10 < t < 25 and round(5 * t - 2.5) % 5 else s
    )
    assert_right(flown)
    assert np.diff(flown.t).max() > 0.9 and max(estimate.features for estimate in flown.estimates) <= STEERED.count


def test_later_data_changes_no_earlier_estimate():
    flight = flight_of(FIELD | {"legs": [[12, 9, 0, 0]]})
    whole, cut = fly(flight), fly(flight, lambda t, s: s if t < (8 if isinstance(s, Frame) else 8.2) else None)
    assert len(cut.t) > 30 and np.array_equal(cut.errors, whole.errors[: len(cut.t)])


@pytest.mark.slow
def test_the_covariance_matches_errors_of_other_laws():
    """The mean of error^2 / variance is one for an exact model. Its priors are generous, so less is allowed."""
    short = {"legs": [[12, 9, 0, 0], [16, 9, 90, 0]], "camera.rate_hz": 3, "ins.outage_s": 10, "gnss.error_m": 2}
    flights = [fly(flight_of(FIELD | short | {"seed": seed})) for seed in range(200, 212)]
    normalised = np.array([flown.errors[10:, :2] / flown.sigmas[10:, :2] for flown in flights])
    assert 0.15 < np.mean(normalised**2) < 1.5 and np.mean(np.abs(normalised) < 3) > 0.99


@pytest.mark.parametrize("heading", [0, 60])
def test_a_velocity_that_is_known_to_be_misread_is_left_out(heading):
    flight = flight_of(FIELD | {"gnss.rate_hz": 0, "legs": [[14, 9, heading, 0], [8, 9, heading + 90, 0]]})

    def as_if_in_the_body(t, sample):
        if not isinstance(sample, Velocity):
            return sample
        east, north, up = sample.vector
        return sample._replace(vector=(east, north, -up), in_body=True)

    flown = fly(flight, as_if_in_the_body)
    assert "velocity_frame" in flown.warnings and flown.states(12) == {"tracking"}
    assert flown.within_three_sigma[flown.t > (2.5 if heading else 8)].all()  # at 0 the course is only 5° off


def test_a_mask_beyond_the_limit_is_refused_before_it_is_decoded(tmp_path):
    png = cv2.imencode(".png", np.uint8([[255]]))[1].tobytes()
    (tmp_path / "mask.png").write_bytes(png[:16] + (20_000).to_bytes(4, "big") * 2 + png[24:])
    with pytest.raises(InputError, match="limit of 120 megapixels"):
        read_mask(str(tmp_path / "mask.png"))
