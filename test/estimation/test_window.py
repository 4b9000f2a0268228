"""What the smoother keeps of its window, and how much its tracks count."""

import numpy as np
import pytest
from tracks import fly_tracks

from vio_nav.estimation.window import fitting
from vio_nav.estimation.window.smoother import Smoother

SHORT = {"legs": [[38, 9, 0, 0]], "ins.outage_s": 4}


def on_keyframes(monkeypatch, action):
    """Flies, and calls `action` with the smoother and the count of keyframes after each."""
    real, count = Smoother.link, []

    def link(self, *arguments):
        innovation = real(self, *arguments)
        count.append(None)
        action(self, len(count))
        return innovation

    monkeypatch.setattr(Smoother, "link", link)
    return fly_tracks(SHORT)[1]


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


@pytest.mark.parametrize(("shared", "least", "most"), [(0.0, 1.0, 1.3), (1.0, 5.0, 20.0)])
def test_tracks_count_for_less_where_neighbours_err_alike(shared, least, most):
    rng = np.random.default_rng(1)
    keyframe, points = np.repeat(np.arange(10), 200), rng.uniform(-0.8, 0.8, (2, 2000))
    ripple = shared * np.sin(5 * points[1] + rng.uniform(0, 7, (2, 10))[:, keyframe])
    steps = fitting.Steps(keyframe, np.arange(2000), points, points, points, *np.ones((3, 2000)))
    assert least <= fitting._design_effect(steps, rng.normal(0, 0.5, (2, 2000)) + ripple, 2000) < most
