"""What went wrong with real firmware, each on a simulated flight through the real estimator and the feed."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from flying import FIELD, START_S, flight_of, samples_of

from vio_nav.autopilot.feed import Feed
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.core import rotations
from vio_nav.core.geodesy import Place, moved
from vio_nav.core.samples import Aiding, Attitude, Fix, Frame, Velocity
from vio_nav.core.settings import settings_from
from vio_nav.estimation.estimator import Estimator

LIFT_OFF_S, LOSS_S = 5, 45
LEGS = [[LIFT_OFF_S + 2, 0, 0, 0], [12, 0, 0, 3.5], [12, 10, 0, 0], [34, 10, 60, 0]]
FLIGHT = flight_of(
    FIELD | {"legs": LEGS, "from_ground": True, "ins.outage_s": LOSS_S, "ins.heading_bias_deg": 5, "gnss.error_m": 0.5}
)


class Fed(NamedTuple):
    t: np.ndarray
    errors: np.ndarray  # horizontal, in the autopilot's frame
    sigmas: np.ndarray
    turns: np.ndarray  # from the autopilot's attitude
    counters: set

    def assert_unbroken(self, start):
        assert self.t[0] < start and self.t[-1] > 64 and np.diff(self.t).max() < 0.1 and self.counters == {0}
        assert np.hypot(*np.diff(self.errors[self.t > start], axis=0).T).max() < 0.1
        assert (np.abs(self.errors).max(axis=1) < 3 * self.sigmas + 0.1).all()

    def worst(self, start, end=np.inf):
        return np.hypot(*self.errors[(start < self.t) & (self.t < end)].T).max()


@cache
def recorded():
    return samples_of(FLIGHT)


@cache
def fed(start_s=0, blind_s=0, has_gnss=True):
    """The autopilot's origin is the place of take-off. It reports its position while it has GNSS, and no longer."""
    estimator, feed, rows, counters = Estimator(settings_from({"autopilot": "mavlink"})), Feed(100), [], set()
    for sample in recorded():
        t = sample.t - START_S
        if t < start_s or (not has_gnss and isinstance(sample, Velocity | Fix | Aiding)):
            continue
        if isinstance(sample, Frame) and 0 < t - LOSS_S - 4 < blind_s:
            sample = sample._replace(image=np.full_like(sample.image, 200))
        if isinstance(sample, Velocity) and t < LOSS_S:
            true = FLIGHT.path.position(np.array([t]))[0]
            feed.add(LocalPosition(sample.t, tuple(true)), t)
            feed.add(GlobalPosition(sample.t, moved(Place(*FLIGHT.scenario.gnss_origin), true)), t)
        estimator.add(sample)
        feed.add(sample, t)
        for estimate in estimator.estimates():
            feed.update(estimate, t)
        if isinstance(sample, Attitude) and (report := feed.tick(t)):
            turn = rotations.log(report.estimate.R_wb.T @ rotations.matrix_from_xyzw(sample.quat_xyzw))
            rows.append((t, *report.estimate.position[:2], report.estimate.horizontal_sigma, np.linalg.norm(turn)))
            counters.add(report.reset_counter)
    t, east, north, sigmas, turns = np.array(rows).T
    return Fed(t, np.column_stack([east, north]) - FLIGHT.path.position(t)[:, :2], sigmas, turns, counters)


def test_it_feeds_on_the_ground_so_that_the_aircraft_arms():
    fed().assert_unbroken(LIFT_OFF_S - 1)


def test_the_autopilot_finds_no_yaw_difference_to_turn_our_track_by():
    assert np.degrees(fed().turns.max()) < 0.1


def test_the_heading_is_learnt_while_gnss_lasts():
    """The compass is 5 degrees off, which would be 17 m in the 200 m after the loss."""
    assert fed().worst(LOSS_S) < 4


@pytest.mark.parametrize("blind_s", [3, 10])
def test_a_blind_spell_neither_stops_the_feed_nor_loses_the_distance_flown(blind_s):
    blinded = fed(blind_s=blind_s)
    blinded.assert_unbroken(LIFT_OFF_S)
    end = np.searchsorted(blinded.t, LOSS_S + 4 + blind_s)
    assert blinded.worst(LOSS_S) < 5 and blinded.sigmas[end] > fed().sigmas[end]


def test_a_node_started_in_flight_feeds_in_the_autopilot_s_frame():
    late = fed(start_s=30)
    late.assert_unbroken(34)
    assert late.worst(0, LOSS_S + 1) < 2


def test_with_no_gnss_and_no_velocity_from_the_start():
    fed(has_gnss=False).assert_unbroken(LIFT_OFF_S - 1)
