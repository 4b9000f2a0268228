"""Starts in motion, near things, and with a camera that looks anywhere. Nothing is rendered."""

import math
from dataclasses import replace

import numpy as np
import pytest
from flying import START_S, assert_consistent, scored
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.core.samples import RawImu
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.initialisation import initialiser, metric
from vio_nav.simulation.draws import draw
from vio_nav.simulation.landmark_tracker import tracker_factory
from vio_nav.simulation.scenario import load_scenario
from vio_nav.simulation.truth import FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples
from vio_nav.solver.continuation import Reached, Status

QUICK = {"camera.rate_hz": 10, "imu.rate_hz": 100}


def flown_by(flight, until_s, change=lambda sample: sample, **settings):
    estimator = Estimator(replace(flight.configured(Settings(recognition=False)), **settings))
    estimator.new_tracker = tracker_factory(flight)
    samples = [change(sample) for sample in unrendered_samples(flight) if sample.t < START_S + until_s]
    return scored(flight, estimator, list(estimator.process(samples)))


def test_a_camera_and_a_bare_imu_start_in_motion():
    flight = FlightTruth(load_scenario("hall", QUICK))
    flown = flown_by(flight, 14)
    assert not flown.warnings and flown.states(3) == {"tracking"} and np.abs(flown.errors[flown.t > 5]).max() < 0.5
    assert flown.estimates[-1].velocity == pytest.approx(flight.path.velocity(flown.t[-1]), abs=0.06)
    assert flown.is_within_three_sigma


@pytest.mark.parametrize("rpy_deg", [(0, 0, 0), (180, 0, 0), (20, -90, 0)], ids=["upright", "upside down", "on end"])
def test_with_no_north_the_imu_may_be_any_way_up(rpy_deg):
    flight, R = FlightTruth(load_scenario("hall", QUICK)), rotations.matrix_from_rpy(np.radians(rpy_deg))

    def remounted(s):
        return s._replace(rate=tuple(R @ s.rate), force=tuple(R @ s.force)) if isinstance(s, RawImu) else s

    mount = rotations.rpy_from_matrix(R @ rotations.matrix_from_rpy(np.radians(flight.scenario.mount_rpy_deg)))
    flown = flown_by(flight, 10, remounted, mount_rpy_deg=tuple(np.degrees(mount)), start_heading_deg=-1)
    assert "no_north" in flown.estimator.notices.by_kind and not flown.warnings
    last, true = flown.estimates[-1], np.diff(flight.path.position(flown.t[[0, -1]]), axis=0)[0]
    turn = Rotation.from_matrix(last.R_wb @ R) * flight.path.attitude(flown.t[-1]).inv()
    assert np.degrees(np.linalg.norm(turn.as_rotvec()[:2])) < 2
    assert last.position == pytest.approx(turn.apply(true), abs=0.5)


@pytest.mark.parametrize("name", ["ahead45", "ahead90"])
def test_obstacles_ahead_are_landmarks_like_any_other(name):
    flown = flown_by(FlightTruth(load_scenario(name, QUICK | {"camera.rate_hz": 5})), 40)
    assert not flown.warnings and flown.states(3) == {"tracking"} and flown.drift < 1
    assert_consistent(flown)


def by_least_squares(fun, jac, hess, x, miss, constraints, *_):
    """Stand in for the continuation method with SciPy's trust-region least squares, in the constraints' null space."""
    problem, Z = by_least_squares.problem, constraints.null

    def at(y):
        moved = x + y @ Z
        moved[metric.SCALE] = max(moved[metric.SCALE], 1e-6)
        return problem.residuals(moved)

    found = least_squares(lambda y: at(y)[0], np.zeros(len(Z)), lambda y: at(y)[1] @ Z.T, x_scale="jac")
    return Reached(x + found.x @ Z, found.cost, found.grad, found.nfev, Status.CONVERGED)


def linear_scale(problem):
    """Solve the IMU's equations and the bearings alone, with no known length, as the closed-form methods do."""
    Z = metric.factor(problem.A, np.zeros(len(problem.A))).null
    return (np.linalg.lstsq(problem.rows @ Z.T, problem.values, rcond=None)[0] @ Z)[metric.SCALE]


def starts(scenarios, monkeypatch):
    """Yield the initialiser's last problem of each flight's first 8 s, and its true scale."""
    posed = []

    def pose(views, structure, lengths):
        posed.append((metric.Problem(views, structure, lengths), views, structure))
        return posed[-1][0]

    monkeypatch.setattr(initialiser, "Problem", pose)
    for flight in map(FlightTruth, scenarios):
        flown_by(flight, 8)
        problem, views, structure = posed[-1]
        true = flight.path.position(np.array([view.t - START_S for view in views]))
        yield problem, np.linalg.norm(true - true[0]) / np.linalg.norm(structure.positions)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hall", "at height"])
def test_the_solver_finds_the_scale_as_well_as_least_squares(kind, monkeypatch):
    """With -s, this prints the rows of the table in docs/method.md."""
    halls = [load_scenario("hall", QUICK | {"seed": seed}) for seed in range(1, 21)]
    draws = [each for seed in range(40) if (each := draw(seed).scenario).imu_rate_hz][:20]
    errors = {"continuation": [], "nonlinear": [], "linear": []}
    for problem, true in starts(halls if kind == "hall" else draws, monkeypatch):
        by_least_squares.problem = problem
        with monkeypatch.context() as patch:
            patch.setattr(metric, "follow", by_least_squares)
            nonlinear = problem.solve().depth_m
        for found, scale in zip(
            errors.values(), (problem.solve().depth_m, nonlinear, linear_scale(problem)), strict=True
        ):
            found.append(100 * abs(scale / true - 1))
    print(kind, *(f"{name} {np.median(each):.1f}%, worst {max(each):.0f}%;" for name, each in errors.items()))
    ours, nonlinear, linear = map(np.median, errors.values())
    assert (
        ours < min(1.1 * nonlinear, 15)
        and (kind == "hall" or ours < linear)
        and math.isfinite(max(errors["continuation"]))
    )
