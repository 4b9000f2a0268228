from dataclasses import replace

import numpy as np
import pytest
from flying import START_S, flight_of, samples_of, scored

from vio_nav.autopilot.feed import Feed
from vio_nav.core.samples import Aiding, Attitude, Estimate, Frame, State, Velocity
from vio_nav.core.settings import settings_from
from vio_nav.estimation.estimator import Estimator

SPEED = np.array([10.0, 0, 0])


def reports(fault=lambda t: {}, frame_every=3, max_sigma_m=5):
    """Ten seconds of ticks. `fault` gives what is wrong at a time: a `state`, a `sigma`, or what is `missing`."""
    feed, sent, reasons = Feed(max_sigma_m, max_blind_s=4), {}, {}
    for tick in range(300):
        t = tick / 30
        wrong = fault(t)
        for sample in (Attitude(t + wrong.get("stamp", 0), (0, 0, 0, 1)), Velocity(t, (11.0, 0, 0))):
            if wrong.get("missing") is not type(sample):
                feed.add(sample, t)
        if tick % frame_every == 0 and wrong.get("missing") is not Frame:
            P, state = wrong.get("sigma", 1) ** 2 * np.eye(3), wrong.get("state", State.TRACKING)
            estimate = Estimate(round(t * 1e9), state, t * SPEED, np.eye(3), SPEED, 0 * SPEED, P, P, P)
            estimate.ins_velocity, estimate.resets = np.array([11.0, 0, 0]), wrong.get("resets", 0)
            estimate.position += wrong.get("moved", 0)
            estimate.is_inertial = wrong.get("inertial", False)
            feed.update(replace(estimate, **wrong.get("fields", {})), t)
        if report := feed.tick(t):
            sent[t] = report
        reasons[t] = feed.reason
    return sent, reasons


@pytest.mark.parametrize("frame_every", [1, 6, 30])
def test_it_runs_at_its_own_rate_and_carries_the_corrected_velocity(frame_every):
    sent, _ = reports(frame_every=frame_every)
    assert len([t for t in sent if t >= 4]) == 180
    for t, report in sent.items():
        assert report.estimate.t == pytest.approx(t) and report.estimate.position == pytest.approx(t * SPEED)


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        ({"state": State.DEAD_RECKONING}, "blind"),
        ({"state": State.CONTRADICTED}, "contradicted"),
        ({"state": State.STALE_INPUT}, "stale input"),
        ({"sigma": 6}, "sigma is 6.0 m"),
        ({"fields": {"velocity": np.array([np.nan, 0, 0])}}, "not finite"),
        ({"fields": {"position_covariance": -np.eye(3)}}, "not finite"),
        ({"missing": Frame}, "no fresh estimate"),
        ({"missing": Attitude}, "no attitude"),
        ({"missing": Velocity}, "no velocity"),
    ],
)
def test_it_stops_within_a_second_says_why_and_resumes_later_in_the_same_frame(wrong, reason):
    sent, reasons = reports(lambda t: wrong if 3 <= t < 6 else {})
    assert not [t for t in sent if 3.9 < t < 7] and reason in reasons[5.0]
    assert sent[7.5].reset_counter == 0 and sent[7.5].estimate.position == pytest.approx(7.5 * SPEED)


def test_it_neither_starts_before_vision_nor_chatters():
    assert min(reports(lambda t: {"state": State.DEAD_RECKONING} if t < 4 else {})[0]) >= 5
    assert max(reports(lambda t: {"sigma": 5.1 if t > 3 and t % 3 < 0.5 else 4.9 if t > 3 else 1})[0]) < 3.2
    assert max(reports(lambda t: {"state": State.DEAD_RECKONING} if t > 3 and t % 1 < 0.5 else {})[0]) < 3.5


def test_a_stray_stamp_does_not_stop_it():
    sent, _ = reports(lambda t: {"stamp": 1000 * (t == 3)})
    assert len([t for t in sent if t >= 2]) == 240 and sent[9.0].estimate.t == pytest.approx(9)


def test_a_reset_of_the_estimator_keeps_the_frame():
    sent, _ = reports(lambda t: {"resets": 1, "moved": -5 * SPEED} if t >= 5 else {})
    assert sent[9.0].reset_counter == 0 and sent[9.0].estimate.position == pytest.approx(9 * SPEED)


def test_the_imu_carries_it_until_a_limit_of_time_or_sigma():
    blind = {"state": State.DEAD_RECKONING, "inertial": True}
    sent, reasons = reports(lambda t: blind if t > 3 else {})
    assert 7 <= max(sent) < 7.5 and "blind" in reasons[8.0]
    sent, reasons = reports(lambda t: blind | {"sigma": t - 0.5} if t > 3 else {})
    assert 5.5 <= max(sent) < 5.7 and "sigma" in reasons[6.0]


def test_a_moving_scene_is_no_blind_spell_and_only_sigma_ends_it():
    water = {"state": State.DEAD_RECKONING, "inertial": True, "fields": {"moving_scene": True}}
    sent, reasons = reports(lambda t: water | {"sigma": t - 3.5} if t > 2 else {})
    assert 8.3 < max(sent) < 8.7 and len(sent) > 220 and "sigma" in reasons[9.0]


def test_a_contradiction_stops_it_at_once_and_the_imu_alone_does_not_resume_it():
    def fault(t):
        return {"inertial": True, "state": State.CONTRADICTED if t == 3 else State.DEAD_RECKONING} if t >= 3 else {}

    assert 2.9 < max(reports(fault)[0]) < 3


def test_a_correction_is_spread_out_and_sigma_owns_to_the_lag():
    step = np.array([0, 6.0, 0])
    sent, _ = reports(lambda t: {"moved": step} if t >= 2 else {}, max_sigma_m=100)
    across = np.array([report.estimate.position[1] for report in sent.values()])
    sigmas = np.array([report.estimate.horizontal_sigma for t, report in sent.items() if t >= 2])
    assert np.diff(across).max() * 30 < 1 and across[-1] > 4.5
    assert (sigmas >= 6 - across[-len(sigmas) :]).all() and sigmas[-1] < 2


def test_position_and_velocity_agree_while_a_large_correction_is_spread():
    sent, _ = reports(lambda t: {"moved": np.array([0, 30.0, 0])} if t >= 2 else {}, max_sigma_m=100)
    position, velocity = np.array([(each.estimate.position, each.estimate.velocity) for each in sent.values()]).T[1]
    assert velocity.max() > 2 and np.abs(np.diff(position) * 30 - velocity[1:]).max() < 0.02
    assert np.abs(np.diff(velocity) * 30).max() < 0.51


@pytest.mark.parametrize(("pause_s", "counter"), [(0.5, 0), (3.0, 1)])
def test_a_pause_during_a_correction_makes_no_step_or_else_an_announced_one(pause_s, counter):
    def fault(t):
        state = State.CONTRADICTED if 3 <= t < 3 + pause_s else State.TRACKING
        return {"moved": np.array([0, 30.0, 0]), "state": state} if t >= 2 else {}

    sent, _ = reports(fault, max_sigma_m=100)
    after = sent[min(t for t in sent if t > 3.1)]
    assert after.reset_counter == counter
    assert after.estimate.position[1] == pytest.approx(30 if counter else 1, abs=0.5)


def test_a_correction_that_would_put_sigma_beyond_the_limit_is_an_announced_step():
    sent, _ = reports(lambda t: {"moved": np.array([0, 140.0, 0])} if t >= 2 else {}, max_sigma_m=100)
    assert max(report.estimate.horizontal_sigma for report in sent.values()) < 2
    assert sent[2.0].reset_counter == 1 and sent[2.0].estimate.position[1] == pytest.approx(140)


def test_late_estimates_cost_no_more_than_the_time_for_which_they_are_missing():
    sent, _ = reports(lambda t: {"missing": Frame} if 3 <= t < 3.5 or 5 <= t < 6 else {})
    silent = [tick / 30 for tick in range(60, 300) if tick / 30 not in sent]
    assert min(silent) > 5.5 and max(silent) < 6 and sent[6.0].estimate.position == pytest.approx(6 * SPEED)


@pytest.mark.parametrize("step_s", [86_400, -86_400])
def test_it_carries_on_when_all_stamps_step(step_s):
    sent, _ = reports(
        lambda t: {"stamp": step_s, "fields": {"clock_shift_s": step_s, "loop_closed": True}} if t > 4 else {}
    )
    assert len([t for t in sent if t >= 2]) > 235 and sent[9.0].estimate.t == pytest.approx(9 + step_s)
    assert sent[9.0].reset_counter == 0 and sent[9.0].estimate.position == pytest.approx(9 * SPEED, abs=0.1)


def test_sigma_survives_a_reset_of_the_estimator():
    sent, _ = reports(lambda t: {"resets": 1, "moved": -5 * SPEED, "sigma": 0.1} if t >= 5 else {"sigma": 4})
    assert sent[9.0].estimate.horizontal_sigma == pytest.approx(4, abs=0.05)


class AutopilotFilter:
    """Position and velocity on each axis. It integrates a drifting accelerometer and fuses whatever it is sent."""

    def __init__(self, velocity):
        self.x, self.P, self.reset_counter = np.array([np.zeros(3), velocity]), np.diag([0.0, 0.01]), None

    def predict(self, velocity_change, dt):
        F = np.array([[1, dt], [0, 1]])
        self.x, self.P = F @ self.x + np.outer([dt / 2, 1], velocity_change), F @ self.P @ F.T + np.diag([0, 0.05 * dt])

    def measure(self, row, value, variance):
        gain = self.P[row] / (self.P[row, row] + variance)
        self.x, self.P = self.x + np.outer(gain, value - self.x[row]), self.P - np.outer(gain, self.P[row])

    def fuse(self, report):
        if report.reset_counter != self.reset_counter:
            self.x[0], self.reset_counter = report.estimate.position, report.reset_counter
        self.measure(0, report.estimate.position, 0.1**2)  # far more trust than our covariance asks for
        self.measure(1, report.estimate.velocity, 0.1**2)


@pytest.mark.parametrize(("seed", "gnss"), [(1, "untold"), (3, "told by PX4"), (2, "a fix that is not used")])
def test_with_its_own_echo_for_a_velocity_the_error_stays_within_three_sigma(seed, gnss):
    flight = flight_of({"seed": seed, "legs": [[30, 10, 0, 0], [30, 10, 90, 0]], "camera.blind_s": [40, 42]})
    estimator = Estimator(settings_from({"autopilot": "px4" if gnss == "told by PX4" else "mavros"}))
    feed = Feed(max_sigma_m=100)
    autopilot, last, estimates, fused = None, None, [], 0
    for sample in samples_of(flight):
        if isinstance(sample, Velocity):
            has_gnss = sample.t - START_S < flight.scenario.outage_s
            autopilot, last = autopilot or AutopilotFilter(sample.vector), last or sample
            autopilot.predict(np.subtract(sample.vector, last.vector), sample.t - last.t)
            report, last = feed.tick(sample.t), sample
            if has_gnss:
                autopilot.measure(1, sample.vector, 0.05**2)
            elif report:
                autopilot.fuse(report)
                fused += 1
            if gnss != "untold":
                estimator.add(Aiding(sample.t, has_gnss or gnss == "a fix that is not used"))
            sample = Velocity(sample.t, tuple(autopilot.x[1]), autopilot.P[1, 1])
        estimator.add(sample)
        feed.add(sample, sample.t)
        for estimate in estimator.estimates():
            feed.update(estimate, sample.t)
            estimates.append(estimate)
    flown = scored(flight, estimator, estimates)
    assert fused > 1000
    assert flown.is_within_three_sigma and flown.drift < 1.5 and flown.sigmas[-1].max() < 6
