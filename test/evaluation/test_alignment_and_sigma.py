"""The ATE in position and yaw, runs with no north, and sigma with no slack."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import Place, moved
from vio_nav.core.samples import Fix
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.consistency import Consistency
from vio_nav.evaluation.gnss_loss import GnssLoss
from vio_nav.evaluation.metrics import heading_difference, score, turned
from vio_nav.evaluation.offline import run_flight
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import Trajectory, read_trajectory

T = np.arange(0, 20, 0.1)
ON_END = Rotation.from_euler("y", -90, degrees=True)  # an IMU whose x is up has no yaw as an Euler angle
HELIX = Trajectory(
    T, np.column_stack([5 * np.cos(T), 3 * np.sin(T), T / 4]), (Rotation.from_euler("z", T[:, None]) * ON_END).as_quat()
)


def rotated(trajectory, *rpy_deg):
    turn = Rotation.from_euler("xyz", rpy_deg, degrees=True)
    attitudes = turn * Rotation.from_quat(trajectory.quat_xyzw)
    return Trajectory(trajectory.t, turn.apply(trajectory.position) + np.array([7, -2, 1]), attitudes.as_quat())


def test_the_ate_in_position_and_yaw_forgives_a_heading_but_not_a_tilt():
    assert score(rotated(HELIX, 0, 0, 130), HELIX).ate_position_yaw_rmse_m < 1e-9
    tilted = rotated(HELIX, 5, 0, 30)

    def rms(yaw):
        errors = Rotation.from_euler("z", yaw).apply(tilted.position) - HELIX.position
        return np.sqrt(errors.var(axis=0).sum())

    scores = score(tilted, HELIX)
    assert scores.ate_rmse_m < 1e-9 < 0.1 < scores.ate_position_yaw_rmse_m
    assert scores.ate_position_yaw_rmse_m == pytest.approx(minimize_scalar(rms, bounds=(-2, 2)).fun)


def test_a_gap_in_the_truth_is_not_scored():
    ends = (T < 5) | (T > 15)
    estimate = Trajectory(*(column[::5] for column in HELIX))
    assert score(estimate, Trajectory(*(column[ends] for column in HELIX))).ate_position_yaw_rmse_m < 1e-9


@pytest.mark.parametrize("attitudes", ["the body's", "none", "other axes"])
def test_the_heading_difference(attitudes):
    truth = rotated(HELIX, 0, 0, 130)
    if attitudes != "the body's":
        other = (Rotation.from_quat(truth.quat_xyzw) * ON_END).as_quat()
        truth = truth._replace(quat_xyzw=None if attitudes == "none" else other)
    yaw, is_from_first_pose = heading_difference(HELIX, truth)
    assert np.degrees(yaw) == pytest.approx(130) and is_from_first_pose == (attitudes == "the body's")
    assert score(HELIX, turned(truth, -yaw)).worst_error_m < 1e-9
    assert heading_difference(HELIX, turned(truth, -yaw))[0] == pytest.approx(0, abs=1e-9)


def test_a_run_with_no_north_is_scored_in_its_own_world(small, clean, tmp_path):
    estimator = Estimator()
    estimator.notices.add("no_north", "The first heading is zero.")
    truth = read_trajectory(small / "truth.tum", Notices())
    truth = rotated(truth._replace(quat_xyzw=clean.poses[:, 4:]), 0, 0, 100)  # such a run's first heading has no error
    summary = run_flight(Flight(small / "bag", Settings(), Notices()), estimator, tmp_path / "out", truth, lambda: None)
    assert summary["heading_alignment_deg"] == pytest.approx(100, abs=5) and summary["evaluation"]["worst_error_m"] < 4
    assert "Do not rely" not in summary["verdict"] and "headings aligned" in summary["verdict"]
    assert "first pose" in (tmp_path / "out/report.html").read_text()
    assert clean.summary["heading_alignment_deg"] is None


@pytest.mark.parametrize(
    ("sigma", "judgement"), [(0.0, "too small"), (0.5, "too small"), (1, "consistent"), (5, "larger")]
)
def test_sigma_is_judged_from_both_sides(sigma, judgement):
    errors = np.random.default_rng(0).normal(size=(5000, 2))
    found = Consistency.of(errors, np.full(errors.shape, sigma))
    assert found.words.startswith(judgement)
    assert not sigma or found.median_error_over_sigma == pytest.approx(0.6745 / sigma, rel=0.03)


def test_a_runs_figures_follow_from_its_table(small, clean):
    table, truth = (
        np.genfromtxt(clean.folder / "estimates.csv", delimiter=",", names=True),
        np.loadtxt(small / "truth.tum"),
    )
    errors = np.column_stack(
        [table[a] - np.interp(table["t"], truth[:, 0], truth[:, i]) for i, a in ((1, "x"), (2, "y"))]
    )
    ratios = np.abs(errors[1:] - errors[0]) / np.sqrt(np.column_stack([table["var_x"], table["var_y"]]))[1:]
    expected = {"within_3_sigma_strict": (ratios.max(axis=1) <= 3).mean(), "median_error_over_sigma": np.median(ratios)}
    assert clean.summary["consistency"] == pytest.approx(expected, abs=0.02)
    assert Consistency(**clean.summary["consistency"]).words in clean.summary["verdict"]
    assert "Vertical sigma, by the truth" in (clean.folder / "report.html").read_text()


def test_withheld_fixes_are_scored_with_the_slack_and_without():
    """The estimate is 2.5 m east and 0.5 m north of each fix, and their sigmas together are 0.5 m."""
    place, loss = Place(47.0, 8.0, 0.0), GnssLoss(0.0, 0.0)
    list(loss.withheld_from(Fix(t, place, (0.09, 0.09, 1.0)) for t in range(5)))
    track = np.array([(t, *moved(place, np.array([2.5, 0.5, 0]))[:2]) for t in range(5)])
    scores = loss.score(track, np.full((5, 2), 0.16)).scores
    assert (scores.within_3_sigma, scores.within_3_sigma_strict) == (1, 0)
    assert scores.median_error_over_sigma == pytest.approx(3, rel=1e-3) and "too small" in scores.words
