import json
from importlib.util import find_spec

import numpy as np
import pytest
from commands import vio_nav

from vio_nav.simulation.scenario import load_scenario


@pytest.mark.slow
def test_the_demo_shows_the_river_the_loss_of_gnss_and_the_track_on_earth(tmp_path):
    outcome = vio_nav("demo", "--out", tmp_path)
    fused, ins = (json.loads((tmp_path / each / "summary.json").read_text()) for each in (".", "ins"))
    assert outcome.code == 0 and "moving_scene" in {warning["kind"] for warning in fused["warnings"]}
    assert fused["final_place"] and (tmp_path / "track.kml").exists() and fused["states"]["dead_reckoning"] > 10
    mount, true_deg = fused["calibration"]["mount_rpy_deg"], load_scenario("demo").mount_error_deg
    assert (np.abs(np.subtract(mount["value"], true_deg)) < 3 * np.array(mount["sigma"])).all()
    assert (tmp_path / "refined.csv").exists() == bool(find_spec("gtsam"))
    assert fused["evaluation"]["drift_percent"] < 2 < ins["evaluation"]["drift_percent"]
