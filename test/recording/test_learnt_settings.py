"""calibration.yaml holds what a flight observed, and starts the next flight from there."""

import json

import numpy as np
import pytest
from flying import FIELD
from small_flight import bag_of

from vio_nav.core.errors import Notices
from vio_nav.core.settings import Settings, load_settings, read_settings_file, settings_from, values_of
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.method import Uncertain
from vio_nav.messages import builders
from vio_nav.recording.bag import Bag
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.learnt_settings import LEARNT, learnt_settings, settings_file
from vio_nav.recording.node_recording import SETTINGS, flown_settings
from vio_nav.simulation.landmark_tracker import tracker_factory
from vio_nav.simulation.scenario import scenario_from
from vio_nav.simulation.truth import FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples

CAMERA = {"camera.focal_error": 0.04, "camera.time_offset_s": 0.03, "camera.mount_error_deg": [2, -1.5, 1]}


def flown(changes, settings):
    flight = FlightTruth(scenario_from(FIELD | CAMERA | {"camera.rate_hz": 2, "camera.readout_s": 0} | changes))
    estimator = Estimator(settings)
    estimator.new_tracker = tracker_factory(flight)
    list(estimator.process(unrendered_samples(flight)))
    return estimator


def written(path, learnt, given=None, recorded=None):
    given = settings_from(given or {})
    path.write_text(settings_file(learnt, given, recorded or {}, given))
    return path


def test_what_a_flight_observed_is_right_and_is_where_the_next_one_starts(tmp_path):
    first = flown({"legs": [[6, 9, 0, 0], [6, 9, 100, 2], [6, 9, 200, -2]]}, Settings(recognition=False))
    settings = load_settings(written(tmp_path / "calibration.yaml", learnt_settings(first)))
    assert settings.focal_scale == pytest.approx(1 / 1.04, abs=0.01)
    assert settings.time_offset_s == pytest.approx(0.03, abs=0.01)
    assert settings.mount_rpy_deg == pytest.approx([2, -1.5, 1], abs=0.7)

    blind = flown({"legs": [[3, 9, 0, 0]], "camera.blind_s": [0, 9]}, settings)
    for name, (value, _) in blind.calibration().items():
        if f"camera.{name}" in LEARNT:
            assert value == pytest.approx(getattr(settings, name), abs=1e-6)
    assert learnt_settings(blind) == {}

    assert "camera.mount_rpy_deg" not in learnt_settings(first, is_imu_turned=True)
    first.notices.add("zoom", "The camera zoomed.", "Lock it.")
    assert learnt_settings(first) == {}


def test_a_file_with_nothing_observed_changes_nothing(tmp_path):
    assert load_settings(written(tmp_path / "calibration.yaml", {}, {"method": "ins"})) == Settings()


def test_the_file_stands_in_for_the_users_own_but_for_the_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"frames.odom": 'a: "b" #c', "camera.mask_file": "m.png", "start.heading_deg": 90, "camera.readout_s": 0.01}
    path = written(tmp_path / "c.yaml", {"camera.readout_s": Uncertain(2e-5, 1e-5)}, given, {"autopilot": "px4"})
    assert read_settings_file(path, "/uav/vio_nav") == {
        "camera.readout_s": 2e-5,
        "autopilot": "px4",
        "frames.odom": given["frames.odom"],
        "camera.mask_file": str(tmp_path / "m.png"),
    }


def test_a_recording_gives_the_settings_that_the_node_was_given(tmp_path):
    given = {"autopilot": "mavros", "topics.gnss": "", "camera.position_m": (0.1, 0.0, 0.0)}
    text = builders.build("std_msgs/String", json.dumps(values_of(settings_from(given))))
    assert flown_settings(Bag(bag_of(tmp_path, [Entry(1, SETTINGS, text)]), Notices())) == given


def test_a_run_writes_the_values_of_its_summary(clean):
    values = read_settings_file(clean.folder / "calibration.yaml")
    assert values and values.keys() <= set(LEARNT)
    for name, value in values.items():
        found = clean.summary["calibration"][name.removeprefix("camera.")]
        assert (np.abs(np.subtract(value, found["value"])) <= found["sigma"]).all()
