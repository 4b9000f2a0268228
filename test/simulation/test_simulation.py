import json
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from commands import assert_refused, vio_nav
from small_flight import SCENARIO

from vio_nav.simulation import schuler
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.scenario import load_scenario


def test_a_scenario_file_gives_the_same_flight_for_the_same_seed(tmp_path, small):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(SCENARIO))
    for seed, same in ((1, True), (2, False)):
        assert vio_nav("simulate", tmp_path / "mine.yaml", "--out", tmp_path / "out", "--seed", seed).code == 0
        for name in ("bag/bag.mcap", "truth.tum"):
            assert ((tmp_path / "out" / name).read_bytes() == (small / name).read_bytes()) == same


@pytest.mark.parametrize("name", ["survey", "cruise", "hover"])
def test_in_a_built_in_scenario_the_ins_drifts_once_gnss_is_lost(name):
    flight = SimulatedFlight(load_scenario(name))
    t = flight.readings.t
    error = np.linalg.norm(flight.readings.velocity - flight.path.velocity(t), axis=1)
    assert error[t < flight.scenario.outage_s].max() < 0.2 < error[-1]


def test_bad_scenarios_are_refused(tmp_path):
    assert_refused(vio_nav("simulate", "grid", "--out", tmp_path / "out"), "cruise, demo, hall, hover")
    (tmp_path / "dive.yaml").write_text("height_m: 20\nlegs: [[30, 5, 0, -3]]\n")
    assert_refused(vio_nav("simulate", tmp_path / "dive.yaml", "--out", tmp_path / "out"), "into the ground")


def test_a_tilt_error_swings_with_the_schuler_period():
    tilt = 1e-3
    east = schuler.propagate(np.array([0, tilt, 0]), 0.0, 1.0, 5000).position[:, 0]
    assert east.argmax() / 60 == pytest.approx(84.4 / 2, abs=0.3)
    assert east.max() == pytest.approx(2 * schuler.EARTH_RADIUS_M * tilt, rel=0.01)


def test_a_shortened_reproduction(tmp_path):
    outcome = vio_nav("reproduce", "--out", tmp_path, "--seeds", 3, "--minutes", 10)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["paper_error_m"] < 150 and summary["ins_error_m"] > 400
    heading_error_m = np.radians(0.3) * 235 * 600
    assert summary["cases"]["heading_bias"]["error_m"]["median"] == pytest.approx(heading_error_m, rel=0.15)
    assert summary["cases"]["along_track_drift"]["error_m"]["median"] > 2 * summary["paper_error_m"]
    assert summary["caveat"] in outcome.out and summary["assumptions"]
    for figure in ("error.svg", "error_beside_ins.svg"):
        assert len(ElementTree.parse(tmp_path / figure).findall("{*}polyline")) >= 3
