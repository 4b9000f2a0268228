"""What "running" means, and what holds of everything that is sent, whatever the estimator and the link do."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from vio_nav.autopilot.feed import Feed
from vio_nav.autopilot.frames import to_ned
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.core.geodesy import Place, moved
from vio_nav.core.samples import Attitude, Estimate, Located, RawImu, State, Velocity

HOME, AWAY, SPEED = Place(47.0, 8.0, 400.0), np.array([150.0, -40, 30]), np.array([10.0, 0, 0])
LEVEL, UP = (0.0, 0.0, 0.0, 1.0), np.array([0, 0, 9.80665])


class Link:
    def __init__(self):
        self.sources = {LocalPosition: "/local", GlobalPosition: "/global"}
        self.objection, self.unanswered, self.error, self.sent = "", "", None, []

    def send(self, report):
        if self.error:
            raise self.error
        self.sent.append(report)


def estimate_at(t, position, velocity, sigma=1.0, **fields):
    P = sigma**2 * np.eye(3)
    fields = {"state": State.TRACKING, "is_inertial": True} | fields
    state = fields.pop("state")
    return Estimate(round(t * 1e9), state, position, np.eye(3), velocity, np.zeros(3), P, P / 100, P / 100, **fields)


def fly(feed, start_s, end_s, heard=(), speed=SPEED, ticks=True, **fields):
    """`heard` are the kinds of position that the autopilot reports. Its origin is far from ours."""
    for t in np.arange(30 * start_s, 30 * end_s) / 30:
        feed.add(Attitude(t, LEVEL), t)
        for sample in (LocalPosition(t, tuple(AWAY + t * speed)), GlobalPosition(t, moved(HOME, AWAY + t * speed))):
            if type(sample) in heard:
                feed.add(sample, t)
        feed.update(estimate_at(t, t * speed, speed, **fields), t)
        if ticks:
            feed.tick(t)


@pytest.mark.parametrize(
    ("has_fix", "heard", "missing"),
    [
        (True, (), "/local"),
        (True, (GlobalPosition,), "/local"),
        (False, (GlobalPosition,), "/local"),
        (True, (LocalPosition,), "/global"),
    ],
)
def test_it_is_silent_until_it_is_tied_to_an_autopilot_that_has_a_frame(has_fix, heard, missing):
    feed = Feed(100, links=[link := Link()])
    if has_fix:
        feed.expect_frame()
    fly(feed, 0, 3, heard)
    assert not link.sent and f"no {missing}" in feed.reason
    fly(feed, 3, 4, (LocalPosition, GlobalPosition))
    first = link.sent[0].estimate
    assert not feed.reason and first.position == pytest.approx(AWAY + first.t * SPEED)


def test_with_no_gnss_it_starts_at_the_origin_on_the_ground_and_goes_on_in_the_air():
    feed = Feed(100, links=[link := Link()])
    fly(feed, 0, 2, (GlobalPosition,), speed=0 * SPEED, is_standing=True)
    fly(feed, 2, 4, (GlobalPosition,), speed=0 * SPEED)
    assert len(link.sent) == 90 and not link.sent[-1].estimate.position.any()
    feed.add(LocalPosition(4.0, (0.0, 0.0, 0.0)), 4.0)  # the first echo
    assert feed.tick(4.0)


def test_a_frame_that_the_autopilot_gets_later_is_an_announced_step():
    feed = Feed(100, links=[link := Link()])
    fly(feed, 0, 2)
    feed.expect_frame()
    fly(feed, 2, 3)
    assert len(link.sent) == 30 and "/local" in feed.reason
    fly(feed, 3, 4, (LocalPosition, GlobalPosition))
    first = link.sent[30]
    assert first.reset_counter == 1 and first.estimate.position == pytest.approx(AWAY + first.estimate.t * SPEED)


def test_a_feed_that_is_not_heard_is_still_sent_but_runs_only_once_a_link_is_heard():
    feed = Feed(100, links=[link := Link(), other := Link()])
    link.unanswered, other.objection = "not heard", "nothing listens"
    fly(feed, 0, 2)
    assert feed.reason == "not heard" and link.sent and not feed.is_heard
    other.objection, other.error = "", OSError("full")
    fly(feed, 2, 3)
    assert feed.reason == "not heard"
    other.error = None
    fly(feed, 3, 4)
    assert not feed.reason and feed.is_heard


def test_it_runs_only_while_something_listens_and_sending_works():
    feed = Feed(100, links=[link := Link()])
    link.objection = "nothing listens"
    fly(feed, 0, 2)
    assert feed.reason == "nothing listens" and not link.sent
    link.objection, link.error = "", OSError("no buffer space")
    fly(feed, 2, 3)
    assert feed.reason == "sending failed: no buffer space"
    link.error = None
    fly(feed, 3, 4)
    assert not feed.reason and len(link.sent) == 30


def test_one_link_that_fails_does_not_silence_another():
    feed = Feed(100, links=[broken := Link(), sound := Link()])
    broken.error = ValueError()
    fly(feed, 0, 2)
    assert not feed.reason and len(sound.sent) == 30


def test_a_feed_whose_thread_hangs_or_fails_is_not_running():
    feed = Feed(100, links=[link := Link()])
    fly(feed, 0, 2)
    fly(feed, 2, 3, ticks=False)
    assert "stalled" in feed.reason
    fly(feed, 3, 4)
    assert not feed.reason
    del link.objection
    with pytest.raises(AttributeError):
        feed.tick(4.0)
    assert feed.reason.startswith("failed")


def circling(t):
    """Attitude, position and velocity on a level circle of 20 m at 10 m/s."""
    R = Rotation.from_euler("z", t / 2).as_matrix()
    return R, -20 * R[:, 1], 10 * R[:, 0]


def test_with_estimates_and_samples_both_late_it_sends_the_present_and_keeps_what_the_imu_told():
    """No estimate comes after 2 s, and the samples after 4 s are still unread at 4.3 s."""
    feed = Feed(100, links=[link := Link()])
    for t in np.arange(401) / 100:
        feed.add(RawImu(t, (0.0, 0.0, 0.5), (0.0, 5.0, UP[2])), t)
        feed.add(Attitude(t, tuple(Rotation.from_euler("z", t / 2).as_quat())), t)
        if round(100 * t) % 10 == 0 and t <= 2:
            feed.update(replace(estimate_at(t, *circling(t)[1:]), R_wb=circling(t)[0]), t)
        if round(100 * t) % 5 == 0:
            feed.tick(t)
    last, (R, position, velocity) = feed.tick(4.3).estimate, circling(4.3)
    assert last.t == pytest.approx(4.3) and last.R_wb == pytest.approx(R, abs=0.01)
    assert last.position == pytest.approx(position, abs=0.05) and last.velocity == pytest.approx(velocity, abs=0.2)
    assert last.horizontal_sigma > link.sent[-2].estimate.horizontal_sigma


@pytest.mark.parametrize("excluded", [(), ("accelerometer",)])
def test_the_imu_carries_it_through_a_turn_while_the_estimates_are_late(excluded):
    """The estimates are 0.5 s old when they come, and none comes after 3 s."""
    feed = Feed(100, links=[link := Link()])
    for t in np.arange(50, 800) / 100:
        feed.add(RawImu(t, (0.0, 0.0, 0.5), (0.0, 5.0, UP[2])), t)
        feed.add(Attitude(t, tuple(Rotation.from_euler("z", t / 2).as_quat())), t)
        if round(100 * t) % 10 == 0 and 1 <= t <= 3:
            R, position, velocity = circling(t - 0.5)
            feed.update(replace(estimate_at(t - 0.5, position, velocity, excluded=excluded), R_wb=R), t)
        if round(100 * t) % 3 == 0:
            feed.tick(t)
    last = link.sent[-1].estimate
    assert last.t == pytest.approx(3.7 if excluded else 5.5, abs=0.05) and "no fresh estimate" in feed.reason
    if not excluded:
        assert last.position == pytest.approx(circling(last.t)[1], abs=0.01) and last.horizontal_sigma > 2
        assert last.velocity == pytest.approx(circling(last.t)[2], abs=0.01)


FAULTS = ("blind", "contradicted", "late", "no attitude", "garbage", "sigma", "deaf", "unsendable", "no positions")
FIELDS = ("position", "velocity", "acceleration", "R_wb", "position_covariance", "velocity_covariance")


def unruly_flight(seed, limit_m):
    """Forty seconds of manoeuvres, with spells of each fault, corrections of up to 300 m, resets and new origins."""
    rng, feed = np.random.default_rng(seed), Feed(limit_m, 4, [link := Link()])
    position, velocity, error, odom, origin, acceleration = np.zeros((6, 3))
    has_place, until, resets, sigma = rng.random() < 0.5, dict.fromkeys(FAULTS, 0.0), 0, 1.0
    for tick in range(1200):
        t = tick / 30
        if rng.random() < 0.01:
            until[rng.choice(FAULTS)], sigma = t + rng.exponential(1.5), limit_m * rng.uniform(0.8, 1.5)
        faults = {name for name in FAULTS if t < until[name]}
        acceleration = rng.normal(0, 1.5, 3) if rng.random() < 0.02 else acceleration
        position, velocity = position + velocity / 30 + acceleration / 1800, velocity + acceleration / 30
        error = rng.normal(0, 10 ** rng.uniform(-1, 2.3), 3) if rng.random() < 0.005 else error
        origin = rng.normal(0, 100, 3) if rng.random() < 0.001 else origin
        resets, odom = (resets + 1, position + error) if rng.random() < 0.001 else (resets, odom)
        garbage = rng.choice([math.nan, math.inf, -math.inf, 1e200]) if "garbage" in faults else 0.0
        samples = [] if "no attitude" in faults else [Attitude(t, (garbage if tick % 2 else 0.0, 0.0, 0.0, 1.0))]
        samples.append(Velocity(t, tuple(velocity + garbage)))
        samples += [RawImu(t, (0.0, 0.0, 0.0), tuple(acceleration + UP + garbage))] * (seed % 2)
        if "no positions" not in faults and tick % 6 == 0:
            samples += [LocalPosition(t, tuple(position - origin + garbage)), GlobalPosition(t, moved(HOME, position))]
        for sample in samples:
            feed.add(sample, t)
        if tick % 3 == 0 and "late" not in faults:
            state = State.DEAD_RECKONING if "blind" in faults else State.TRACKING
            state = State.CONTRADICTED if "contradicted" in faults else state
            fields = {"state": state, "resets": resets, "acceleration": acceleration}
            estimate = estimate_at(t, position + error - odom, velocity, sigma if "sigma" in faults else 1, **fields)
            if has_place:
                estimate.located = Located(position + error, estimate.position_covariance, t < 10)
                estimate.place = moved(HOME, position + error)
            name = rng.choice(FIELDS)
            setattr(estimate, name, getattr(estimate, name) + garbage)
            feed.update(estimate, t)
        link.objection, link.error = "deaf" * ("deaf" in faults), OSError() if "unsendable" in faults else None
        count, report = len(link.sent), feed.tick(t)
        assert (report is not None) == (not feed.reason) == (len(link.sent) > count)
    return link.sent


@pytest.mark.parametrize("seed", range(24))
def test_it_never_steps_unannounced_and_never_sends_a_sigma_beyond_the_limit_or_a_number_that_is_not_finite(seed):
    limit_m = (5, 30, 100)[seed % 3]
    sent = unruly_flight(seed, limit_m)
    assert len(sent) > 100
    for before, report in zip([None, *sent], sent, strict=False):
        now = report.estimate
        assert all(np.isfinite(np.float32(each)).all() for each in to_ned(now))
        assert now.horizontal_sigma <= limit_m and 1 <= report.quality <= 100
        if before and before.reset_counter == report.reset_counter:
            then = before.estimate
            assert now.t > then.t
            assert now.position - then.position == pytest.approx(
                (now.velocity + then.velocity) / 2 * (now.t - then.t), abs=1e-4
            )
