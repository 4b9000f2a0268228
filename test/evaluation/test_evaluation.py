import json

import numpy as np
import pytest
from commands import assert_refused, run, vio_nav
from evo.core import metrics, sync
from evo.tools import file_interface
from flying import FIELD, flight_of

from vio_nav.core.version import VERSION


def evaluate(estimate, truth):
    outcome = vio_nav("evaluate", estimate, truth, "--json")
    assert outcome.code == 0, outcome.err
    return json.loads(outcome.out)


def test_drift_worked_by_hand(tmp_path):
    """The starts differ, the worst error is (3, 4) on the way, height does not count, and the path is 200 m."""
    (tmp_path / "truth").write_text("0 50 50 0\n1 150 50 0\n2 150 150 0\n")
    (tmp_path / "estimate").write_text("0 0 0 0\n1 103 4 70\n2 101 100 0\n")
    assert evaluate(tmp_path / "estimate", tmp_path / "truth")["drift_percent"] == pytest.approx(2.5)
    assert "2.50% (5.0 m in 200 m)" in vio_nav("evaluate", tmp_path / "estimate", tmp_path / "truth").out


def test_drift_counts_the_distance_without_gnss_within_the_scored_span(tmp_path):
    """The truth goes on for 10 km, the estimate covers 300 m of it, and GNSS the first 100 m."""
    (tmp_path / "truth").write_text("".join(f"{t} {100 * t} 0 0\n" for t in range(101)))
    (tmp_path / "estimate").write_text("0 0 0 0\n1 100 6 0\n2 200 4 0\n3 300 1 0\n")
    files = tmp_path / "estimate", tmp_path / "truth"
    scores = evaluate(*files)
    assert (scores["unaided_drift_percent"], scores["drift_percent"], scores["distance_m"]) == (2, 0.06, 10_000)
    assert "2.00% (4.0 m in 200 m)" in vio_nav("evaluate", *files, "--gnss-lost-at", 1).out
    assert "no distance flown without GNSS" in vio_nav("evaluate", *files, "--gnss-lost-at", 3).out


@pytest.mark.parametrize("method", ["fused", "ins"])
def test_a_run_counts_its_drift_from_the_last_fix(method, tmp_path):
    flight = flight_of(FIELD | {"legs": [[7, 9, 0, 0]], "ins.outage_s": 2, "gnss.rate_hz": 5, "camera.rate_hz": 4})
    flight.write(tmp_path)
    result = run(tmp_path / "bag", tmp_path / "out", "--truth", tmp_path / "truth.tum", "--method", method)
    scores = result.summary["evaluation"]
    assert scores["distance_m"] - scores["unaided_distance_m"] == pytest.approx(2 * 9, abs=5)
    assert f"{scores['unaided_drift_percent']:.2f}%" in result.summary["verdict"]


def test_ate_and_rpe_agree_with_evo(small, clean):
    files = small / "truth.tum", clean.folder / "trajectory.tum"
    truth, estimate = sync.associate_trajectories(*map(file_interface.read_tum_trajectory_file, files))
    assert estimate.check()[0]
    estimate.align(truth)
    ours = evaluate(*reversed(files))
    for name, kind in {"ate_rmse_m": metrics.APE, "rpe_rmse_m": metrics.RPE}.items():
        metric = kind(metrics.PoseRelation.translation_part)
        metric.process_data((truth, estimate))
        assert ours[name] == pytest.approx(metric.get_statistic(metrics.StatisticsType.rmse), rel=1e-4)
    assert ours == clean.summary["evaluation"]


TRUTH_FORMS = {
    "byte-order mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(" ", "\t").encode("utf-16"),
    "commas and a header": lambda text: ("t,x,y,z,qx,qy,qz,qw\n" + text.replace(" ", ",") + ",,,,,,,\n").encode(),
    "title, comments, empty rows": lambda text: ("Flight 7\n# RTK\n" + text.replace("\n", " # ok\n\n")).encode(),
    "semicolons and decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
}


@pytest.mark.parametrize("form", TRUTH_FORMS)
def test_truth_as_people_save_it(form, tmp_path, small, clean):
    (tmp_path / "truth.csv").write_bytes(TRUTH_FORMS[form]((small / "truth.tum").read_text()))
    assert evaluate(clean.folder / "trajectory.tum", tmp_path / "truth.csv") == clean.summary["evaluation"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1 0 0 0\n2 0 0\n", "line 2"), ("", "fewer than two"), ("1 0 0 0\n2 1 0 0\n", "do not overlap in time")],
)
def test_unusable_truth_is_refused(text, cause, tmp_path, clean):
    (tmp_path / "truth").write_text(text)
    assert_refused(vio_nav("evaluate", clean.folder / "trajectory.tum", tmp_path / "truth"), cause)


def test_the_result_files(clean):
    table = np.genfromtxt(clean.folder / "estimates.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert table.dtype.names[:8] == ("t", "x", "y", "z", "var_x", "var_y", "var_z", "state")
    assert (table["t"] == clean.poses[:, 0]).all() and (table["y"] == clean.poses[:, 2]).all()
    assert (clean.poses[0, 1:4] == 0).all()
    assert (clean.summary["format_version"], clean.summary["vio_nav_version"]) == (1, VERSION)
    assert set(clean.summary["calibration"]) == {
        "mount_rpy_deg",
        "time_offset_s",
        "heading_bias_deg",
        "focal_scale",
        "readout_s",
    }


def test_a_second_run_without_truth_is_identical(tmp_path, small, clean):
    again = run(small / "bag", tmp_path / "out")
    assert (again.folder / "estimates.csv").read_bytes() == (clean.folder / "estimates.csv").read_bytes()
