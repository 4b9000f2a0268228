"""Recognising ground that was seen before."""

import io
from functools import cache

import numpy as np
import pytest
from flying import FIELD, START_S, flight_of, fly, samples_of, scored, without

from vio_nav.core.samples import Aiding, Fix, Velocity
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.loop_closure import memory
from vio_nav.estimation.loop_closure.memory import Memory
from vio_nav.estimation.sensors.loop_closure import related
from vio_nav.evaluation.results.report import _recognitions
from vio_nav.evaluation.results.run_log import RunLog

# Out with GNSS. Then blind through the turn, with a poor IMU and no velocity, and home the same way.
HOMEWARD = FIELD | {
    "legs": [[30, 9, 0, 0], [4, 3, 90, 0], [30, 9, 180, 0]],
    "camera.rate_hz": 4,
    "camera.blind_s": [26, 44],
    "ins.outage_s": 16,
    "ins.coast_s": 0,
    "imu.error": 3,
}


@cache
def homeward(**settings):
    return fly(flight_of(HOMEWARD), **settings)


def test_the_way_home_takes_away_the_error_of_a_blind_spell():
    flown, plain = homeward(), homeward(recognition=False)
    assert plain.estimator.recognitions == 0 and flown.estimator.recognitions >= 5
    assert np.hypot(*flown.errors[-1, :2]) < 1.5 < np.hypot(*plain.errors[-1, :2]) / 2
    assert flown.is_within_three_sigma and flown.sigmas[-1, 0] < plain.sigmas[-1, 0] / 3 and not flown.warnings


def test_a_slow_processor_searches_less_often_and_still_finds_the_way_home():
    flight, estimator = flight_of(HOMEWARD), Estimator()
    estimator.is_short_of_time = True
    flown = scored(flight, estimator, list(estimator.process(samples_of(flight))))
    assert 0 < estimator.recognitions < homeward().estimator.recognitions
    assert np.hypot(*flown.errors[-1, :2]) < 1.5 and flown.is_within_three_sigma


def test_the_place_on_earth_jumps_and_odom_follows_at_a_bounded_rate():
    flown = homeward()
    first = next(i for i, estimate in enumerate(flown.estimates) if estimate.recognition)
    before, at = flown.estimates[first - 1 : first + 1]
    jump = at.located.point - before.located.point - at.velocity * (at.t - before.t)
    assert np.hypot(*jump[:2]) == pytest.approx(at.recognition.correction_m, rel=0.2) and np.hypot(*jump[:2]) > 2
    assert np.abs(np.diff(flown.errors[first - 1 :, :2], axis=0)).max() < 1


def test_sigma_falls_to_that_of_the_old_keyframe_and_no_lower():
    flown = homeward()
    for sigma, estimate in zip(flown.sigmas[:, :2], flown.estimates, strict=True):
        if estimate.recognition:
            then = flown.sigmas[np.abs(flown.t + START_S - estimate.recognition.seen_t).argmin(), :2]
            assert (sigma > 0.6 * then).all()  # the smoother had improved on what was published then


def test_a_replay_is_repeatable_and_the_report_lists_each_recognition():
    flown, again, log = homeward(), fly(flight_of(HOMEWARD)), RunLog(io.StringIO(), io.StringIO())
    assert np.array_equal(flown.errors, again.errors)
    for estimate in flown.estimates:
        log.add(estimate)
    assert _recognitions(log).count("<tr>") - 1 == flown.estimator.recognitions


@pytest.mark.parametrize("climb_mps", [3.2, -1.7], ids=["1.9 times as high", "half as high"])
def test_from_another_heading_and_height(climb_mps):
    legs = [[16, 9, 0, 0], [7, 9, 90, climb_mps], [7, 9, 180, climb_mps], [14, 9, 250, 0]]
    flown = fly(flight_of({"legs": legs, "camera.rate_hz": 3, "ground.relief_m": 1}))
    assert flown.estimator.recognitions >= 1 and flown.is_within_three_sigma


@pytest.mark.slow
def test_without_gnss_old_ground_tells_nothing_of_north():
    legs = [[4, 0, 0, 0], [22, 9, 0, 0.3], [3, 8, 90, 0], [18, 9, 180, 0], [3, 8, 90, 0], [18, 9, 0, 0]]
    flight = flight_of(FIELD | {"legs": legs, "camera.rate_hz": 4, "ins.heading_bias_deg": 6})
    flown, plain = (fly(flight, without(Fix, Aiding, Velocity), recognition=each) for each in (True, False))
    sigma, plain_sigma = (each.estimates[-1].attitude_covariance[2, 2] ** 0.5 for each in (flown, plain))
    assert flown.estimator.recognitions >= 5 and sigma > 0.95 * plain_sigma
    on_the_way_back = flown.t > 30
    assert (np.abs(flown.errors) < 3 * flown.sigmas)[on_the_way_back, :2].all()


def test_a_straight_flight_recognises_nothing():
    assert fly(flight_of({"legs": [[45, 12, 0, 0]], "camera.rate_hz": 2.5})).estimator.recognitions == 0


def over_repeating_ground(seed, height_m):
    """Blind for 40 s, and then back beside the first leg."""
    legs = [[24, 4, 0, 0], [20, 1, 90, 0.0], [14, 1, 270, 0], [28, 4, 180, 0]]
    ground = {"seed": seed, "height_m": height_m, "ground.repeat_m": 20, "ground.relief_m": 0, "imu.error": 1}
    return fly(flight_of(HOMEWARD | ground | {"legs": legs, "camera.blind_s": [22, 62], "camera.rate_hz": 3}))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "height_m"), [(1, 50), (2, 25), (3, 14)])
def test_ground_that_repeats_gives_no_wrong_match(seed, height_m):
    """From the lowest height, one image is too small to show the repeat."""
    flown = over_repeating_ground(seed, height_m)
    assert flown.sigmas[flown.t < 62, :2].max() > 20
    located = [(e.located, e.position - error) for e, error in zip(flown.estimates, flown.errors, strict=True)][20:]
    errors = np.array([place.point - true for place, true in located])[:, :2]
    sigmas = np.sqrt([place.covariance.diagonal()[:2] for place, _ in located])
    assert (np.abs(errors - errors[0]) <= 3 * sigmas).all()


@pytest.mark.slow
def test_one_match_that_is_a_repeat_off_does_not_move_the_ground():
    """With this seed, two wrong matches come in a row just before the blind spell."""
    flown = over_repeating_ground(7, 70)
    depths = [e.depth for t, e in zip(flown.t, flown.estimates, strict=True) if 10 < t < 22]
    assert depths == pytest.approx([70] * len(depths), rel=0.1) and flown.is_within_three_sigma


def test_the_memory_is_thinned_evenly_to_its_cap(monkeypatch):
    kept = []
    monkeypatch.setattr(Memory, "add", lambda self, *keyframe: kept.append(keyframe))
    fly(flight_of({"legs": [[50, 12, 0, 0]], "camera.rate_hz": 2.5}))
    monkeypatch.undo()
    whole, small = Memory(), Memory(most_bytes=250_000)
    for keyframe in kept:
        whole.add(*keyframe)
        small.add(*keyframe)
    assert small.bytes <= 250_000 < whole.bytes / 2 < memory.MOST_BYTES
    gaps = np.diff([keyframe.marginalised.flown_m for keyframe in small.keyframes])
    assert (
        gaps.sum() == pytest.approx(np.ptp([each.marginalised.flown_m for each in whole.keyframes]))
        and gaps.max() < 3 * gaps.mean()
    )


def test_an_old_error_is_the_part_of_ours_that_was_there_already():
    old, growth = np.diag([1.0, 4.0, 1e-4]), np.array([[9.0, 3, 0], [3, 16, 0], [0, 0, 3e-4]])
    A, W = related(old + growth, old, np.zeros(3))
    np.testing.assert_allclose(A @ (old + growth), old, atol=1e-7)  # its covariance with ours
    np.testing.assert_allclose(A @ (old + growth) @ A.T + W, old, atol=1e-7)
