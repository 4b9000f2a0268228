from dataclasses import replace

import numpy as np
import pytest
from flying import START_S, flight_of, fly
from scipy.spatial.transform import Rotation

from vio_nav.core.samples import Aiding, Attitude, Frame, Height, Velocity
from vio_nav.estimation.fused import FusedMethod
from vio_nav.estimation.paper import three_frames
from vio_nav.simulation import path


def test_fused_beats_the_ins_and_the_published_method():
    fused, paper = fly(flight_of()), fly(flight_of(), method="paper")
    assert fused.drift < 0.5 and fused.ins_drift > 2 and paper.drift > 2 * fused.drift
    assert fused.states(0.6) == paper.states(0.6) == {"tracking"} and not fused.estimator.notices.by_kind
    truth, last = flight_of().path, fused.estimates[-1]
    assert last.velocity == pytest.approx(truth.velocity(fused.t[-1]), abs=0.2)
    assert np.degrees((Rotation.from_matrix(last.R_wb) * truth.attitude(fused.t[-1]).inv()).magnitude()) < 1.2


def test_with_true_sensors_the_published_method_is_accurate():
    exact = {
        "ins.outage_s": 99,
        "ins.heading_bias_deg": 0,
        "ins.tilt_error_deg": 0,
        "camera.mount_error_deg": [0, 0, 0],
    }
    assert fly(flight_of(exact), method="paper").drift < 0.6


@pytest.mark.parametrize("method", ["fused", "paper"])
def test_the_solver_runs_on_every_frame_and_moves_the_pose(method, monkeypatch):
    flight, real, calls = flight_of({"legs": [[6, 9, 0, 0]]}), three_frames.follow, []
    plain = fly(flight, method=method)

    def shifted(*arguments, **options):
        calls.append(result := real(*arguments, **options))
        result.x[1] += 0.05
        return result

    monkeypatch.setattr(three_frames, "follow", shifted)
    moved = fly(flight, method=method).errors - plain.errors
    assert len(calls) == len(moved) - 1 and (moved[1:, 1] > 0.02).all()


@pytest.mark.slow
def test_the_covariance_matches_the_errors_of_seeded_flights():
    """The mean of error^2 / variance is one for an exact model. Its priors are generous, so less is allowed."""
    short = {"legs": [[12, 9, 0, 0], [14, 9, 90, 0]], "camera.rate_hz": 3, "ins.outage_s": 6}
    flights = [fly(flight_of(short | {"seed": seed})) for seed in range(100, 116)]
    normalised = np.array([flown.errors[10:, :2] / flown.sigmas[10:, :2] for flown in flights])
    assert 0.2 < np.mean(normalised**2) < 1.5
    assert np.mean(np.abs(normalised) < 3) > 0.99
    assert all(flown.sigmas[-1].max() > 2 * flown.sigmas[6].max() for flown in flights)


def test_a_planted_mount_error_and_time_offset_are_recovered():
    planted = {"camera.mount_error_deg": [2.0, -3.0, 0], "camera.time_offset_s": 0.06, "ins.outage_s": 30}
    learnt = fly(flight_of(planted)).estimator.calibration()
    assert learnt["mount_rpy_deg"].value[:2] == pytest.approx([2, -3], abs=0.4)
    assert learnt["time_offset_s"].value == pytest.approx(0.06, abs=0.005) and learnt["time_offset_s"].sigma < 0.01


def test_level_flight_leaves_heading_bias_and_mount_yaw_uncertain(monkeypatch):
    monkeypatch.setattr(path, "ROCKING_DEG", 0)  # rocking does tell them apart, slowly
    learnt = fly(
        flight_of({"legs": [[40, 15, 30, 0]], "aircraft": "fixed_wing", "motion.gust_m": 0})
    ).estimator.calibration()
    heading, mount = learnt["heading_bias_deg"], learnt["mount_rpy_deg"]
    assert heading.sigma > 1 and mount.sigma[2] > 1
    assert abs(heading.value - 2) < 3 * heading.sigma and abs(mount.value[2]) < 3 * mount.sigma[2]


KINDS = {
    "a start in a hover": ({"legs": [[8, 0, 0, 0], [30, 8, 0, 0]], "ins.outage_s": 20}, {}),
    "a long hover": ({"legs": [[15, 9, 0, 0], [25, 0, 0, 0], [15, 9, 90, 0]]}, {}),
    "banked turns": ({"aircraft": "fixed_wing", "legs": [[10, 18, 0, 0], [10, 18, 120, 2], [15, 18, 240, -1]]}, {}),
    "a tilted camera": ({"camera.mount_error_deg": [0, -30, 90]}, {"mount_rpy_deg": (0, -29, 90)}),
    "low and slow": ({"height_m": 8, "ground.relief_m": 0.7, "legs": [[15, 3, 0, 0], [20, 3, 90, 0]]}, {}),
    "high": ({"height_m": 600, "ground.relief_m": 60, "aircraft": "fixed_wing", "legs": [[50, 30, 0, 0]]}, {}),
    "a narrow lens": ({"camera.field_of_view_deg": 35, "height_m": 100}, {}),
    "photos": ({"camera.rate_hz": 0.6, "camera.width_px": 640, "camera.height_px": 480}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_flight(kind):
    scenario, settings = KINDS[kind]
    flown = fly(flight_of(scenario), **settings)
    assert flown.states(1) == {"tracking"}
    assert flown.drift < (2 if kind == "photos" else 1) and flown.is_within_three_sigma


@pytest.mark.parametrize("method", ["fused", "paper"])
def test_a_blind_spell_is_dead_reckoned_without_a_jump(method):
    flown = fly(flight_of({"camera.blind_s": [20, 27], "ins.acceleration_error_mps2": 0.02}), method=method)
    assert flown.states(20, 27) == {"dead_reckoning"} and flown.states(27.5) == {"tracking"}
    around = flown.errors[(flown.t > 26) & (flown.t < 29)]
    assert np.linalg.norm(np.diff(around, axis=0), axis=1).max() < 0.6


@pytest.mark.parametrize("variance", [None, 0.04**2])
def test_a_drifting_velocity_with_no_variance_or_a_constant_one(variance):
    flown = fly(flight_of(), lambda t, s: s._replace(variance=variance) if isinstance(s, Velocity) else s)
    assert flown.drift < flown.ins_drift / 2
    assert ("velocity_variance" in flown.estimator.notices.by_kind) == (variance is not None)


def test_a_gnss_status_stands_in_for_the_missing_variance():
    def bare(t, sample):
        return sample._replace(variance=None) if isinstance(sample, Velocity) else sample

    def told(t, sample):
        return Aiding(sample.t, t < 10) if isinstance(sample, Height) and t % 1 < 0.03 else bare(t, sample)

    flight = flight_of({"legs": [[40, 9, 0, 0]]})
    with_status = fly(flight, told)
    assert with_status.sigmas[-1, 0] < 0.8 * fly(flight, bare).sigmas[-1, 0] and with_status.is_within_three_sigma


def turned(degrees, start, end=np.inf):
    def change(t, sample):
        if not isinstance(sample, Attitude) or not start < t < end:
            return sample
        q = Rotation.from_euler("z", degrees, degrees=True) * Rotation.from_quat(sample.quat_xyzw)
        return sample._replace(quat_xyzw=tuple(q.as_quat()))

    return change


def test_a_heading_that_flips_for_a_while_is_named_shown_and_survived():
    flown = fly(flight_of(), turned(180, 18, 28))
    assert flown.states(19, 28) == {"contradicted"} and flown.states(30) == {"tracking"}
    assert "heading" in flown.estimator.notices.by_kind["contradiction"].cause
    assert flown.drift < 1 and flown.is_within_three_sigma


def test_a_heading_that_is_wrong_throughout_leaves_vision_out():
    flown = fly(flight_of(), turned(90, 0))
    assert flown.states(3) == {"contradicted"} and flown.drift < 1.05 * flown.ins_drift and flown.is_within_three_sigma


@pytest.mark.parametrize(
    ("warning", "change"),
    [
        ("heading_step", turned(20, 20)),
        (
            "velocity_variance",
            lambda t, s: s._replace(vector=np.add(s.vector, [0, 3, 0])) if type(s) is Velocity and t > 20 else s,
        ),
    ],
    ids=["heading", "velocity"],
)
def test_a_step_in_the_ins_is_named_and_taken_out(warning, change):
    flown = fly(flight_of(), change)
    assert flown.warnings == {warning} and flown.states(25) == {"tracking"}
    assert flown.drift < 1.7 and flown.is_within_three_sigma


def test_after_a_divergence_the_estimate_goes_on_from_where_it_was(monkeypatch):
    real = FusedMethod.estimate

    def failing(self, motion, shot):
        estimate = real(self, motion, shot)
        return (
            replace(estimate, position=np.full(3, np.nan))
            if 5 < motion.t - START_S < 5.2 and shot.frame.image is not None
            else estimate
        )

    monkeypatch.setattr(FusedMethod, "estimate", failing)
    flown = fly(flight_of({"legs": [[10, 9, 0, 0]]}))
    assert flown.estimator.notices.count("diverged") == 1 and flown.states(6) == {"tracking"}
    assert np.abs(flown.errors).max() < 2.5


@pytest.mark.parametrize("independent", [True, False])
def test_a_frozen_camera_counts_as_blind(independent):
    seen = []

    def frozen(t, sample):
        if isinstance(sample, Frame):
            seen.append(sample if t < 7 else sample._replace(image=seen[-1].image))
            return seen[-1]
        return sample

    flown = fly(flight_of({"legs": [[14, 9, 0, 0]]}), frozen, velocity_independent=independent)
    assert flown.states(7) == {"dead_reckoning"} and flown.is_within_three_sigma
    assert "frozen_camera" in flown.estimator.notices.by_kind
