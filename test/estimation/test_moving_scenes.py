"""Water, cloud and trees in the wind."""

import numpy as np
import pytest
from flying import FIELD, assert_consistent, flight_of, fly
from tracks import fly_tracks

from vio_nav.estimation.loop_closure.memory import Memory
from vio_nav.estimation.window.scene import Kind, Scene
from vio_nav.vision.ground import Layers
from vio_nav.vision.tracker import Tracks

SENSORS = FIELD | {"height_m": 30, "ground.relief_m": 1, "ins.outage_s": 12, "ins.coast_s": 0}
RIVER = SENSORS | {
    "legs": [[8, 8, 40, 0], [14, 8, 0, 0], [14, 0, 0, 0], [18, 8, 0, 0]],
    "water.centre_m": [165, 0],
    "water.width_m": 90,
    "water.current_mps": 1.5,
}


@pytest.mark.parametrize("shear_m", [0.5, 25], ids=["a sharp bank", "a current that grows smoothly"])
def test_a_hover_over_a_river_does_not_drift_with_it(shear_m, monkeypatch):
    kept = []
    monkeypatch.setattr(Memory, "add", lambda self, seen, keyframe: kept.append(keyframe.pose.position[0]))
    flown = fly(flight_of(RIVER | {"water.shear_m": shear_m}))
    assert "moving_scene" in flown.warnings and flown.states(24, 36) == {"dead_reckoning"}
    assert flown.states(2, 12) == flown.states(52) == {"tracking"}
    assert np.abs(flown.errors[:, :2]).max() < 14  # the current carries its foam 35 m
    assert kept and not any(145 < east < 185 for east in kept)
    assert_consistent(flown)


def test_the_ground_between_clouds_is_used():
    cloud = {"height_m": 70, "cloud.cover": 0.5, "legs": [[10, 10, 100, 0], [25, 10, 170, 0]]}
    flown = fly(flight_of(SENSORS | cloud))
    assert flown.drift < 2
    assert_consistent(flown)


def test_sway_is_covered():
    flown = fly(flight_of(SENSORS | {"ground.sway_m": 0.25, "legs": [[8, 8, 40, 0], [30, 8, 0, 0]]}))
    assert flown.drift < 4
    assert_consistent(flown)


def test_a_layer_that_the_fixes_show_to_drift_teaches_no_heading():
    flight = {"legs": [[20, 9, 0, 0], [25, 9, 60, 0]], "ins.outage_s": 30}
    _, flown = fly_tracks(flight, flow=lambda t: np.array([0, 3.0, 0]) * max(t - 12, 0))
    assert flown.warnings == {"moving_scene"} and flown.estimates[-1].moving_scene and flown.drift < 2
    assert_consistent(flown)


def test_a_roll_back_that_meets_an_older_finding_does_not_find_the_newer_one_again():
    scene = Scene()
    scene.take_for(Kind.LAYER, 20.0)
    scene.take_for(Kind.LAYER, 10.0)
    scene.take(Tracks(left_out=np.zeros((50, 2)), layers=Layers.TWO), 19.0, False, False)
    scene.take(Tracks(layers=Layers.ASTRAY), 20.0, False, False)
    assert scene.finding is None and scene.kind is Kind.LAYER


def test_a_replay_lets_a_layer_change_its_velocity_while_it_comes_into_view():
    """Otherwise the step from a bank to a current is blamed on the accelerometer."""
    scene = Scene()
    scene.take_for(Kind.LAYER, 20.0)
    assert scene.walk(15.0) == scene.walk(21.0) > 100 * scene.walk(30.0)
