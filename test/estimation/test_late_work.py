"""What the estimator does after a pose has gone out."""

import numpy as np
import pytest
from flying import START_S, flight_of, fly, samples_of

from vio_nav.core.samples import State
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.fused import FusedMethod
from vio_nav.estimation.window.visual_updater import VisualUpdater

VIDEO = {"legs": [[10, 9, 0, 0]], "camera.rate_hz": 10}


@pytest.mark.parametrize(("rate_hz", "waits"), [(10, True), (3, False)])
def test_in_quick_video_a_keyframe_is_smoothed_after_its_pose(rate_hz, waits, monkeypatch):
    real, out, late = VisualUpdater.add, [], []

    def add(self, tracks, shot):
        late.append(shot.frame.t in out)
        return real(self, tracks, shot)

    monkeypatch.setattr(VisualUpdater, "add", add)
    for estimate in Estimator(Settings()).process(samples_of(flight_of(VIDEO | {"camera.rate_hz": rate_hz}))):
        out.append(estimate.t)
    assert len(late) > 8 and set(late[4:]) == {waits}


def test_a_caller_that_takes_one_estimate_at_a_time_gets_the_same_ones():
    estimator, taken = Estimator(Settings()), []
    for sample in samples_of(flight_of(VIDEO)):
        estimator.add(sample)
        while estimate := next(estimator.estimates(), None):
            taken.append(estimate)
    taken += estimator.estimates(flush=True)
    assert np.array_equal([e.position for e in taken], [e.position for e in fly(flight_of(VIDEO)).estimates])


def test_a_divergence_after_a_pose_marks_the_next_one(monkeypatch):
    real = FusedMethod.finish

    def failing(self, motion, shot):
        if 4.95 < motion.t - START_S < 5.05:
            raise np.linalg.LinAlgError
        real(self, motion, shot)

    monkeypatch.setattr(FusedMethod, "finish", failing)
    flown = fly(flight_of(VIDEO))
    assert flown.estimator.notices.count("diverged") == 1 and flown.states(6) == {"tracking"}
    assert [e.state for e in flown.estimates].count(State.CONTRADICTED) == 1 and np.abs(flown.errors).max() < 2.5
