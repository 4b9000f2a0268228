"""An aircraft flies east at 10 m/s. Our estimate is exact, and `odom` began 150 m from the autopilot's origin."""

import numpy as np
import pytest

from vio_nav.autopilot.local_frame import GlobalPosition, LocalFrame, LocalPosition
from vio_nav.core.geodesy import Place, moved
from vio_nav.core.samples import Estimate, Located, State

HOME, START, SPEED = Place(47.0, 8.0, 400.0), np.array([150.0, 0, 50]), np.array([10.0, 0, 0])


def followed(believed=lambda t: 0, origin=lambda t: 0, has_place=True):
    """How far what is sent lies from the truth in the first frame, by time, and the changes of frame.

    `believed` is the autopilot's error, and `origin` how far it has moved its origin. GNSS is lost at 5 s.
    """
    frame, errors = LocalFrame(), {}
    for t in np.arange(200) / 10:
        true = START + t * SPEED
        frame.add(LocalPosition(t, tuple(true + believed(t) - origin(t))))
        frame.add(GlobalPosition(t, moved(HOME, true + believed(t))))
        estimate = Estimate(round(t * 1e9), State.TRACKING, t * SPEED, np.eye(3), SPEED, 0 * SPEED, *[np.eye(3)] * 3)
        if has_place:
            estimate.located, estimate.place = Located(t * SPEED, np.eye(3), t < 5), moved(HOME, true)
        frame.update(estimate)
        frame.note_sent()
        errors[t] = estimate.position + frame.offset - true
    return errors, frame.changes


@pytest.mark.parametrize("has_place", [True, False])
def test_it_is_the_autopilot_s_frame_and_never_follows_the_autopilot_s_drift(has_place):
    errors, changes = followed(lambda t: np.array([0, 2 * max(t - 5, 0), 0]), has_place=has_place)
    assert np.abs(list(errors.values())).max() < 0.05 and changes == 0


def test_a_reset_of_the_autopilot_s_position_is_no_change_of_frame():
    errors, changes = followed(lambda t: np.array([0, 40.0 * (t > 10), 0]))
    assert np.abs(list(errors.values())).max() < 0.05 and changes == 0


def test_a_new_origin_is_one():
    errors, changes = followed(origin=lambda t: np.array([0, 40.0 * (t > 10), 0]))
    assert errors[11.0] == pytest.approx([0, -40, 0], abs=0.05) and changes == 1


def test_with_gnss_it_leans_toward_the_autopilot_s_reading_of_the_fixes():
    errors, _ = followed(lambda t: np.array([0, 2.0, 0]))
    assert 1.2 < errors[5.0][1] < 2 and errors[19.0][1] < errors[8.0][1]
