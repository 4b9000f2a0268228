"""One fault at a time: the estimate is right or knows that it is not, and the first warning names the cause."""

import numpy as np
import pytest
from flying import FIELD, START_S, assert_consistent, flight_of, fly, scored, without
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from tracks import fly_tracks, tracked

from vio_nav.core.geodesy import Place, moved, offset
from vio_nav.core.samples import Aiding, Attitude, Fix, Frame, Height, MagneticField, Range, RawImu, State, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.sensors.drift import DEFAULT_NOISE_MPS
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.evaluation.benchmark.random_flight import MISLEADING_M, outcome_of
from vio_nav.simulation import path, sensors

FLIGHT = {"legs": [[16, 9, 0, 0], [14, 9, 70, 0.3], [15, 9, 140, 0]], "magnetometer.rate_hz": 5, "ins.outage_s": 24}
WITH_FIXES = FLIGHT | {"ins.outage_s": 99}
HEIGHT_M = 50


def of(kind, since_s, field, wrong, until_s=np.inf):
    """`wrong` takes the field's value and the seconds since the fault began."""

    def change(t, sample):
        if not isinstance(sample, kind) or t < since_s:
            return sample
        value = wrong(getattr(sample, field), min(t, until_s) - since_s)
        return sample._replace(**{field: tuple(value.tolist()) if isinstance(value, np.ndarray) else value})

    return change


def turned(axis, degrees):
    return lambda q, s: (Rotation.from_euler(axis, degrees(s), degrees=True) * Rotation.from_quat(q)).as_quat()


def with_range(metres, since_s=0.0):
    return lambda t, s: [s, Range(s.t, metres if t >= since_s else HEIGHT_M + 0.1 * t)] if type(s) is Height else s


def held(since_s, interval_s):
    first = {}
    return of(RawImu, since_s, "force", lambda force, s: first.setdefault(s // interval_s, force))


def stamped(by_s, since_s):
    def change(t, sample):
        if t < since_s:
            return sample
        is_frame = isinstance(sample, Frame)
        return sample._replace(
            **{"stamp_ns": sample.stamp_ns + int(by_s * 1e9)} if is_frame else {"t": sample.t + by_s}
        )

    return change


# Each takes the time at which it begins and a size from 0.3 to 1, and gives the warning that names it.
FAULTS = {
    "yaw is dragged": lambda t, k: (
        of(Attitude, t, "quat_xyzw", turned("z", lambda s: 9 * k * s), t + 6),
        "heading_step",
    ),
    "yaw jumps": lambda t, k: (of(Attitude, t, "quat_xyzw", turned("z", lambda s: 170 * k)), "heading_step"),
    "tilt jumps": lambda t, k: (of(Attitude, t, "quat_xyzw", turned("x", lambda s: 20 * k)), "tilt"),
    "gyro bias": lambda t, k: (of(RawImu, t, "rate", lambda w, s: np.add(w, [0.06 * k, 0, 0.06 * k])), "gyro"),
    "small gyro bias": lambda t, k: (of(RawImu, t, "rate", lambda w, s: np.add(w, [0.02 * k, 0, 0])), "gyro"),
    "gyro bias in yaw": lambda t, k: (of(RawImu, t, "rate", lambda w, s: np.add(w, [0, 0, 0.04 * k])), "gyro"),
    "force bias": lambda t, k: (of(RawImu, t, "force", lambda f, s: np.add(f, [1.5 * k, 0, 0])), "accelerometer"),
    "force creeps": lambda t, k: (
        of(RawImu, t, "force", lambda f, s: np.add(f, [0, 0.08 * k * s, 0])),
        "accelerometer",
    ),
    "velocity creeps": lambda t, k: (
        of(Velocity, t, "vector", lambda v, s: np.add(v, [0.4 * k * s, 0, 0])),
        "velocity",
    ),
    "clipping": lambda t, k: (
        of(RawImu, t, "force", lambda f, s: np.multiply(f, [1, 1, 1 - 0.3 * k * (s < 12)])),
        "accelerometer",
    ),
    "force is held": lambda t, k: (held(t, 1.2 * k), "held_force"),
    "velocity steps": lambda t, k: (of(Velocity, t, "vector", lambda v, s: np.add(v, [0, 5 * k, 0])), "velocity"),
    "barometer steps": lambda t, k: (of(Height, t, "metres", lambda h, s: h + 40 * k), "barometer"),
    "range sees a leg": lambda t, k: (with_range(2 * k, t), "rangefinder"),
    "fixes step": lambda t, k: (
        of(Fix, t, "place", lambda p, s: moved(p, np.array([0, 200 * k, 0]))),
        "gnss_disagrees",
    ),
    "fixes creep": lambda t, k: (
        of(Fix, t, "place", lambda p, s: moved(p, np.array([3 * k * s, 0, 0]))),
        "gnss_strays",
    ),
    "iron": lambda t, k: (of(MagneticField, t, "tesla", lambda b, s: np.add(b, [4e-5 * k, 0, 0])), "magnetometer"),
    "camera stalls": lambda t, k: (lambda now, s: None if type(s) is Frame and t < now < t + 12 * k else s, None),
}


def on_earth(flight, flown):
    """The horizontal errors and sigmas of the place."""
    origin, estimates = Place(*flight.scenario.gnss_origin), [each for each in flown.estimates if each.place]
    true = flight.path.position(flown.t[-len(estimates) :])
    errors = np.array([offset(origin, each.place) for each in estimates]) - true
    return np.abs(errors[:, :2]), np.sqrt([each.located.covariance.diagonal()[:2] for each in estimates])


def first_warning(flown):
    return next((kind for kind, notice in flown.estimator.notices.by_kind.items() if notice.remedy), None)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_first_and_does_no_harm(fault):
    """A yaw that is dragged into the turn, at 14 s, passes for the compass's own error."""
    change, warning = FAULTS[fault](8 if fault == "yaw is dragged" else 12, 0.7)
    flight, flown = fly_tracks(WITH_FIXES if "fixes" in fault else FLIGHT, change)
    assert first_warning(flown) == warning
    assert on_earth(flight, flown)[0].max() < 5 and flown.states(40) == {"tracking"}
    assert_consistent(flown)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=10, phases=[Phase.generate])
@given(st.sampled_from(sorted(FAULTS)), st.floats(2, 40), st.floats(0.3, 1), st.integers(1, 4), st.booleans())
def test_no_single_fault_misleads(fault, since_s, size, seed, has_fixes):
    """The feed sends no estimate that is contradicted."""
    flight, flown = fly_tracks((WITH_FIXES if has_fixes else FLIGHT) | {"seed": seed}, FAULTS[fault](since_s, size)[0])
    is_sent = np.array([each.state is not State.CONTRADICTED for each in flown.estimates])
    assert (np.abs(flown.errors) < 5 * flown.sigmas + MISLEADING_M)[is_sent, :2].all()
    errors, sigmas = on_earth(flight, flown)
    assert (errors < 5 * sigmas + MISLEADING_M)[is_sent[-len(errors) :]].all()


@pytest.mark.parametrize(("fault", "source"), [("yaw is dragged", "heading"), ("clipping", "accelerometer")])
def test_a_source_comes_back_when_it_agrees_again(fault, source):
    _, flown = fly_tracks(FLIGHT, FAULTS[fault](8, 0.7)[0])
    assert (source,) in {each.excluded for each in flown.estimates} and not flown.estimates[-1].excluded


def test_a_force_bias_that_only_the_camera_can_witness():
    """The first link after it is refused, and the next would pass at a wrong scale."""
    alone = FLIGHT | {"legs": [[16, 9, 0, 0], [19, 9, 70, 0.3]], "ins.outage_s": 15, "camera.rate_hz": 10}
    _, flown = fly_tracks(alone, FAULTS["force bias"](24.3, 1)[0])
    assert flown.warnings == {"accelerometer"} and np.abs(flown.errors[-1]).max() < 3
    assert_consistent(flown)


def test_a_lidar_that_sees_a_leg_from_the_start():
    _, flown = fly_tracks(FLIGHT, with_range(0.7))
    assert flown.warnings == {"rangefinder"} and flown.drift < 0.6 and flown.estimates[-1].depth > 45


@pytest.mark.parametrize("degrees", [40, 110, 180, -75])
def test_fixes_mend_any_error_of_the_heading(degrees):
    wrong = of(Attitude, 0, "quat_xyzw", turned("z", lambda s: degrees))
    flight, flown = fly_tracks(FLIGHT, lambda t, s: None if isinstance(s, Velocity) else wrong(t, s))
    assert first_warning(flown) == "heading" and on_earth(flight, flown)[0][flown.t > 8].max() < 4


def test_early_stamps_on_a_flight_that_starts_in_a_hover():
    hover = FLIGHT | {"legs": [[8, 0, 0, 0], [16, 9, 0, 0], [14, 9, 70, 0]], "camera.time_offset_s": 0.35}
    flight, flown = fly_tracks(hover | {"camera.rate_hz": 10})
    assert flown.warnings == {"time_offset"} and on_earth(flight, flown)[0].max() < 4


@pytest.mark.parametrize("by_s", [86_400, 20, -3_600, -4])
def test_a_step_of_all_the_clocks_is_no_reset(by_s):
    flight = flight_of(FIELD | {"legs": [[14, 9, 0, 0]], "gnss.rate_hz": 0})
    start = moved(Place(*flight.scenario.gnss_origin), flight.path.position(flight.frame_times[0]))
    plain, flown = (
        fly(flight, start_position=tuple(start)),
        fly(flight, stamped(by_s, 9.01), start_position=tuple(start)),
    )
    assert flown.warnings == {"clock_step"} and not flown.estimator.resets
    assert flown.t[-1] == pytest.approx(plain.t[-1] + by_s)
    assert np.linalg.norm(offset(plain.estimates[-1].place, flown.estimates[-1].place)) < 0.3


def test_a_gap_in_all_the_data_is_no_step_of_the_clock():
    flown = fly(flight_of(FIELD | {"legs": [[14, 9, 0, 0]]}), lambda t, s: None if 6 < t < 8 else s)
    assert "clock_step" not in flown.warnings and flown.drift < 3


def test_a_zoom_is_named_and_covered():
    _, flown = fly_tracks(FLIGHT, lens=lambda t: np.interp(t, [28, 29], [1, 1.6]))
    assert first_warning(flown) == "zoom" and flown.states(36) == {"tracking"}
    assert_consistent(flown)


def test_the_scale_is_found_again_after_a_long_blind_spell():
    legs = [[20, 9, 0, 0], [50, 9, 40, 0], [15, 9, 130, 0], [15, 9, 200, 0]]
    flight, flown = fly_tracks({"legs": legs, "camera.blind_s": [22, 67], "imu.error": 3})
    assert flown.estimates[-1].velocity == pytest.approx(flight.path.velocity(flown.t[-1]), abs=0.5)
    assert flown.states(72) == {"tracking"}
    assert_consistent(flown)


def test_calm_flight_in_haze_is_not_taken_for_the_ground(monkeypatch):
    monkeypatch.setattr(path, "ROCKING_DEG", 0)
    flight = flight_of(
        FIELD | {"legs": [[12, 9, 0, 0]], "camera.blind_s": [0, 99], "imu.error": 0.3, "motion.gust_m": 0}
    )
    flown = fly(flight, without(Fix, Aiding, Velocity))
    assert not any(each.is_standing for each in flown.estimates) and flown.is_within_three_sigma


def test_a_calm_hover_that_goes_blind_is_not_taken_for_a_landing(monkeypatch):
    monkeypatch.setattr(path, "ROCKING_DEG", 0)
    hover = {"legs": [[8, 9, 0, 0], [22, 0, 0, 0]], "camera.blind_s": [22, 99], "imu.error": 0.3, "motion.gust_m": 0}
    assert not any(each.is_standing for each in fly_tracks(hover)[1].estimates)


def failing_once(monkeypatch, error):
    real, calls = Smoother.link, []

    def link(self, *arguments):
        calls.append(None)
        if len(calls) == 40:
            self.belief.posterior.mean[:] = np.nan
            raise error
        return real(self, *arguments)

    monkeypatch.setattr(Smoother, "link", link)


def test_a_divergence_loses_neither_scale_nor_place(monkeypatch):
    failing_once(monkeypatch, np.linalg.LinAlgError())
    flight, flown = fly_tracks(FLIGHT | {"ins.outage_s": 10})
    assert flown.warnings == {"diverged"} and sum(each.state is not State.TRACKING for each in flown.estimates) < 12
    assert on_earth(flight, flown)[0].max() < 4 and not flown.estimator.resets


def test_a_defect_is_raised_as_one_and_can_be_recovered_from(monkeypatch):
    failing_once(monkeypatch, KeyError("defect"))
    with tracked(FLIGHT | {"ins.outage_s": 10}) as (flight, samples):
        estimator, estimates, raised = Estimator(Settings(recognition=False)), [], 0
        for sample in samples:
            estimator.add(sample)
            try:
                estimates += estimator.estimates()
            except KeyError:
                raised += 1
                estimator.recover()
    flown = scored(flight, estimator, estimates)
    assert raised == 1 and not flown.warnings and flown.drift < 0.8


def test_withheld_fixes_are_reported_and_not_used():
    away = of(Fix, 20, "place", lambda p, s: moved(p, np.array([s, 0, 0])))
    with tracked(WITH_FIXES) as (_, samples):
        estimator = Estimator(Settings(recognition=False))
        for sample in samples:
            estimator.use_gnss = sample.t - START_S < 20
            estimator.add(away(sample.t - START_S, sample))
            *_, last = [None, *estimator.estimates()]
            if last and last.t - START_S > 40:
                break
    assert last.gnss_offset_m == pytest.approx(20, abs=3) and not last.located.is_aided


def test_a_stalled_camera_is_bridged_and_the_bridge_changes_nothing():
    with tracked(FLIGHT) as (flight, samples):
        samples = [each for each in samples if not (isinstance(each, Frame) and 30 < each.t - START_S < 38)]
        estimator, estimates, bridged = Estimator(Settings(recognition=False)), [], []
        for n, sample in enumerate(samples):
            estimator.add(sample)
            estimates += estimator.estimates()
            if 31 < sample.t - START_S < 38 and n % 40 == 0:
                bridged.append(estimator.predicted())
        plain = list(Estimator(Settings(recognition=False)).process(samples))
    flown = scored(flight, estimator, [estimates[0], *bridged])
    assert flown.states(1) == {"dead_reckoning"} and flown.t[-1] > 37.5 and np.abs(flown.errors).max() < 4
    assert flown.sigmas[-1, 0] > flown.sigmas[1, 0] and np.array_equal(
        plain[len(estimates) - 1].position, estimates[-1].position
    )


def test_frames_that_are_not_decoded_get_a_pose():
    def every_third(t, sample):
        return sample._replace(image=None) if isinstance(sample, Frame) and round(10 * t - 5) % 3 else sample

    flight = flight_of(FIELD | {"legs": [[10, 9, 0, 0]], "camera.rate_hz": 10})
    flown = fly(flight, every_third)
    assert len(flown.t) == len(flight.frame_times) and flown.states(1.5) == {"tracking"} and flown.drift < 0.8


def test_an_attitude_that_echoes_our_feed_does_not_turn_the_track():
    """It creeps too slowly for any test, as an autopilot's does that aligns to our track."""
    creeping = of(Attitude, 8, "quat_xyzw", turned("z", lambda s: 0.3 * s))
    legs = [[8, 3, 0, 1], [30, 9, 0, 0], [30, 9, 120, 0]]
    flight, flown = fly_tracks(FLIGHT | {"legs": legs, "ins.outage_s": 8}, creeping, {"velocity_independent": False})
    error = Rotation.from_matrix(flown.estimates[-1].R_wb) * flight.path.attitude(flown.t[-1]).inv()
    assert np.degrees(error.magnitude()) < 2 and not flown.warnings


def mean_nees(seeds):
    """Of horizontal position, velocity and heading, each over its degrees of freedom."""
    found = []
    for seed in seeds:
        legs = [[10, 9, 50 * seed, 0], [10, 9, 50 * seed + 80, 0.3], [10, 9, 50 * seed + 30, 0]]
        draw = np.random.default_rng(seed).normal
        unknown = {
            "camera.mount_error_deg": draw(0, 2, 3).tolist(),
            "camera.time_offset_s": draw(0, 0.03),
            "camera.focal_error": draw(0, 0.03),
            "ins.heading_bias_deg": draw(0, 5),
        }
        known = {"seed": seed, "ins.outage_s": 12, "gnss.error_m": 2.5, "camera.rate_hz": 2.5, "imu.error": 2}
        flight, flown = fly_tracks({"legs": legs} | known | unknown)
        for t, error, each in list(zip(flown.t, flown.errors, flown.estimates, strict=True))[10::5]:
            speed = each.velocity - flight.path.velocity(t)
            yaw = (Rotation.from_matrix(each.R_wb) * flight.path.attitude(t).inv()).as_rotvec()[2]
            position = error[:2] @ np.linalg.solve(each.position_covariance[:2, :2], error[:2]) / 2
            found.append(
                [
                    position,
                    speed @ np.linalg.solve(each.velocity_covariance, speed) / 3,
                    yaw**2 / each.attitude_covariance[2, 2],
                ]
            )
    return np.mean(found, axis=0)


@pytest.mark.slow
def test_the_covariance_is_consistent_over_fifty_seeds(monkeypatch):
    """The INS reports no variance, and its velocity is as noisy as the filter then takes it to be."""
    monkeypatch.setattr(sensors, "VELOCITY_NOISE_MPS", DEFAULT_NOISE_MPS)
    nees = mean_nees(range(1, 51))
    assert ((nees > 0.5) & (nees < 2)).all(), nees


def test_a_low_and_fast_flight_is_not_taken_for_a_turned_mount():
    outcome = outcome_of(3262)
    assert outcome.draw.scenario.legs[0].speed_mps > 0.8 * outcome.draw.scenario.height_m
    assert not outcome.warnings and outcome.worst_m < 5
