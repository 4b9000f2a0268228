"""What the summary and the report say of a run is true of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from commands import run
from flying import START_S
from small_flight import FLIGHT, VELOCITY, bag_of, entries, seconds

from vio_nav.core.errors import Notices
from vio_nav.core.samples import State
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.offline import run_flight
from vio_nav.recording.flight import Flight
from vio_nav.recording.node_recording import FeedChange
from vio_nav.recording.trajectory import read_trajectory


class Doctored(Estimator):
    """The real one, whose estimates `change` alters on their way out."""

    def process(self, samples):
        return (self.change(self, estimate) or estimate for estimate in super().process(samples))


def doctored(small, out, change, has_truth=False):
    estimator = Doctored()
    estimator.change = change
    truth = read_trajectory(small / "truth.tum", Notices()) if has_truth else None
    return run_flight(Flight(small / "bag", Settings(), Notices()), estimator, out, truth, lambda: None)


def sinking(estimator, estimate):
    return replace(estimate, position=estimate.position - [0, 0, 8 * (estimate.t % 1000)])


def overconfident(estimator, estimate):
    """Give the height an error of four sigma."""
    t = np.array([estimate.t - START_S, FLIGHT.frame_times[0]])
    height = -np.diff(FLIGHT.path.position(t)[:, 2])[0] + 4 * np.sqrt(estimate.position_covariance[2, 2])
    return replace(estimate, position=np.append(estimate.position[:2], height))


def moving(estimator, estimate):
    estimator.notices.add("moving_scene", "It moves.", "Fly elsewhere.")
    estimator.tracks.left_out = np.array([[0.1, 0.2], [-0.2, 0.0]])


@pytest.mark.parametrize(
    ("change", "has_truth", "opening"),
    [
        (lambda *_: None, True, "Vision held the position"),
        (sinking, False, "Treat this run with care: its height is up to"),
        (sinking, True, "Do not rely on this run: by the truth its height is up to"),
        (overconfident, True, "Treat this run with care: by the truth the sigma of its height is too small"),
        (lambda _, e: replace(e, excluded=("rangefinder",)), False, "Treat this run with care: the rangefinder was"),
        (moving, False, "Treat this run with care: what the camera saw"),
    ],
    ids=["clean", "height", "height against truth", "sigma", "excluded", "moving scene"],
)
def test_the_verdict_opens_with_its_doubt_and_the_mosaic_shows_what_moved(change, has_truth, opening, small, tmp_path):
    assert doctored(small, tmp_path / "out", change, has_truth)["verdict"].startswith(opening)
    assert ("left out as moving" in (tmp_path / "out/report.html").read_text()) == (change is moving)


@pytest.mark.parametrize("until_s", [4, -1])
def test_the_ins_alone_ends_where_its_velocity_does(until_s, small, tmp_path):
    recorded = [entry for entry in entries() if entry.topic != VELOCITY or seconds(entry) < until_s]
    result = run(bag_of(tmp_path, recorded), tmp_path / "out", "--truth", small / "truth.tum")
    summary, page = (
        json.loads((result.folder / "summary.json").read_text()),
        (result.folder / "report.html").read_text(),
    )
    if until_s < 0:
        assert summary["ins_evaluation"] is summary["ins_until_s"] is None and "INS alone" not in page
    else:
        assert summary["ins_until_s"] == pytest.approx(until_s, abs=0.6) and "INS alone, to 4 s" in page
        assert summary["ins_evaluation"]["worst_error_m"] < 1 and "until its velocity ended" in summary["verdict"]


def test_the_report_marks_faults_at_their_times_and_is_scaled_to_the_estimate(small, tmp_path):
    def change(estimator, e):
        t = e.t - START_S - float(FLIGHT.frame_times[0])
        if abs(t - 3) < 0.01:
            estimator.notices.add("odd", "<b>It</b> is odd.", "Mend it.")
        state = State.DEAD_RECKONING if 5.05 < t < 7.05 else State.TRACKING
        return replace(e, excluded=("gyro",) * (2.05 < t < 4.05), state=state, ins_position=np.array([1e3 * t, 0, 0]))

    doctored(small, tmp_path / "out", change)
    data = json.loads((tmp_path / "out/report.html").read_text().partition('id="data">')[2].partition("</script>")[0])
    assert data["warnings"] == [{"t": 3.0, "text": "&lt;b&gt;It&lt;/b&gt; is odd."}]
    assert {band["name"]: band["spans"] for band in data["bands"]} == {
        "GNSS absent": [[0, 7.9]],
        "no usable vision": [[5, 7]],
        "gyro excluded": [[2, 4]],
    }
    assert np.abs(data["track"]["ranges"]).max() < 60


def test_the_report_of_a_recording_lists_the_stops_of_the_feed(small, tmp_path, monkeypatch):
    changes = [FeedChange(START_S + 2, ""), FeedChange(START_S + 5, "vision is lost"), FeedChange(START_S + 7, "")]
    monkeypatch.setattr("vio_nav.evaluation.offline.feed_changes", lambda bag: changes)
    summary = doctored(small, tmp_path / "out", lambda *_: None)
    assert [each["running"] for each in summary["feed"]] == [True, False, True]
    assert "<td>2.0</td><td>vision is lost</td>" in (tmp_path / "out/report.html").read_text()
