"""What the smoother keeps of its window, and how much its tracks count."""

import numpy as np
import pytest
from tracks import fly_tracks

from vio_nav.core import rotations
from vio_nav.estimation.window import fitting
from vio_nav.estimation.window.smoother import Smoother

SHORT = {"legs": [[38, 9, 0, 0]], "ins.outage_s": 4}


def on_keyframes(monkeypatch, action, changes=None):
    """Flies, and calls `action` with the smoother and the count of keyframes after each."""
    real, count = Smoother.link, []

    def link(self, *arguments):
        innovation = real(self, *arguments)
        count.append(None)
        action(self, len(count))
        return innovation

    monkeypatch.setattr(Smoother, "link", link)
    return fly_tracks(SHORT | (changes or {}))[1]


def test_letting_the_tracks_go_widens_sigma_and_moves_nothing(monkeypatch):
    beliefs = []

    def forget(smoother, count):
        if count == 24:
            beliefs.append(smoother.belief.posterior.copy())
            smoother.forget_tracks()
            beliefs.append(smoother.belief.posterior.copy())

    on_keyframes(monkeypatch, forget)
    before, after = beliefs
    assert np.array_equal(before.mean, after.mean) and after.covariance[0, 0] > 1.2 * before.covariance[0, 0]


def test_a_keyframe_is_not_remembered_with_a_doubt_that_came_after_it(monkeypatch):
    variances = {}

    def doubt(smoother, count):
        if smoother.marginalised:
            variances[count] = smoother.marginalised.covariance[0, 0]
        if count == 15:
            smoother.belief.inflate_position(100 * np.eye(2))

    on_keyframes(monkeypatch, doubt)
    assert variances[18] < 4 and variances[max(variances)] > 100


def test_a_depth_that_is_lost_in_flight_is_found_again(monkeypatch):
    depths = []

    def lose_depth(smoother, count):
        depths.append(smoother.depth)
        if count == 14:
            smoother.belief.inflate_states(np.array([smoother._scene.ground]), 1e4)

    flown = on_keyframes(monkeypatch, lose_depth)
    assert len(depths) > 25 and depths[-1] == pytest.approx(depths[12], rel=0.2)
    assert flown.is_within_three_sigma and not flown.warnings


def test_old_landmarks_lie_on_the_ground_though_their_keyframe_began_with_a_wrong_tilt(monkeypatch):
    relief, tilt = [], np.array([0.12, 0.0, 0.0])

    def mistilt_newest(smoother, count):
        smoother._window.nominal[-1] = rotations.exp(-tilt) @ smoother._window.nominal[-1]
        smoother.belief.move(slice(-6, -3), tilt)
        if old := smoother.marginalised:
            relief.append(np.std(old.landmarks[:, 2]) / old.depth)

    on_keyframes(monkeypatch, mistilt_newest, {"ground.relief_m": 0})
    assert len(relief) > 10 and np.median(relief) < 0.012


def test_a_hover_with_neither_imu_nor_velocity_stays_put():
    hover = {"legs": [[8, 1, 30, 0], [27, 0, 30, 0]], "height_m": 27, "imu.rate_hz": 0, "camera.rate_hz": 15}
    _, flown = fly_tracks(hover | {"ins.outage_s": 12, "ins.coast_s": 0})
    assert np.abs(flown.errors[:, :2]).max() < 1 and not flown.warnings


def test_a_hard_turn_with_neither_imu_nor_velocity_does_not_shrink_the_world():
    """At half the scale the turn would be gentler, and the fixes that gave the scale would be to blame."""
    turn = {"legs": [[18, 21, 0, 0], [4, 21, 90, 0], [8, 21, 180, 0]], "height_m": 65, "camera.rate_hz": 8}
    _, flown = fly_tracks(turn | {"imu.rate_hz": 0, "ins.velocity": False, "ins.outage_s": 10})
    assert not flown.warnings and flown.is_within_three_sigma and flown.sigmas[flown.t > 5, :2].max() < 10


@pytest.mark.parametrize(("shared", "least", "most"), [(0.0, 1.0, 1.3), (1.0, 5.0, 20.0)])
def test_tracks_count_for_less_where_neighbours_err_alike(shared, least, most):
    rng = np.random.default_rng(1)
    keyframe, points = np.repeat(np.arange(10), 200), rng.uniform(-0.8, 0.8, (2, 2000))
    ripple = shared * np.sin(5 * points[1] + rng.uniform(0, 7, (2, 10))[:, keyframe])
    steps = fitting.Steps(keyframe, np.arange(2000), points, points, points, *np.ones((3, 2000)))
    assert least <= fitting._design_effect(steps, rng.normal(0, 0.5, (2, 2000)) + ripple, 2000) < most
