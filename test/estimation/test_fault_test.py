"""The probes, the event log, and what is published while a fault is undecided."""

import numpy as np
import pytest
from tracks import fly_tracks, tracked

from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import moved
from vio_nav.core.samples import Attitude, Fix, Height, RawImu
from vio_nav.core.settings import Settings
from vio_nav.estimation import event_log
from vio_nav.estimation.event_log import EventLog
from vio_nav.estimation.fault_test import Loosen
from vio_nav.estimation.gaussian import Gaussian, Probes
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.warnings import Warnings
from vio_nav.synchronisation.alignment import Aligner


def test_a_probe_gives_what_a_state_for_the_fault_would():
    """The reference filter has the fault's three axes as states, from a prior of unit variance."""
    rng = np.random.default_rng(0)
    onset = rng.normal(size=(4, 3))
    probed = Gaussian(np.zeros(4), np.eye(4), Probes.none(4, 1))
    probed.probes.begin(slice(None), onset[:, None])
    spread = np.vstack([onset, np.eye(3)])
    reference = Gaussian(np.zeros(7), np.diag([1.0] * 4 + [0.0] * 3) + spread @ spread.T)
    for _ in range(6):
        F, H, values = rng.normal(0, 0.5, (4, 4)), rng.normal(size=(2, 4)), rng.normal(size=2)
        for each in probed, reference:
            each.propagate(np.arange(4), F, np.zeros(4), 0.1 * np.eye(4))
            each.measure_all(H, values, np.ones(2))
    covariance = np.linalg.inv(probed.probes.information[0] + np.eye(3))
    fault = covariance @ probed.probes.evidence[0]
    np.testing.assert_allclose(covariance, reference.covariance[4:, 4:], atol=1e-9)
    np.testing.assert_allclose(np.r_[probed.mean + probed.probes.effect @ fault, fault], reference.mean, atol=1e-9)


def test_a_pull_is_evidence_as_it_would_be_for_a_state():
    probed, gradient = Gaussian(np.zeros(3), np.eye(3), Probes.none(3, 1)), np.array([0.5, 0.0, -2.0])
    probed.probes.begin(slice(None), 2 * np.eye(3)[:, None])
    reference = Gaussian(np.zeros(6), np.kron([[5.0, 2.0], [2.0, 1.0]], np.eye(3)))
    probed.pull(gradient)
    reference.pull(np.r_[gradient, np.zeros(3)])
    fault = probed.probes.evidence[0]
    np.testing.assert_allclose(np.r_[probed.mean + probed.probes.effect @ fault, fault], reference.mean)


def motions():
    aligner, found = Aligner(Notices(), needs_all=False), []
    with tracked({"legs": [[20, 9, 0, 0]]}) as (_, samples):
        for sample in samples:
            aligner.add(sample)
            while step := aligner.pop(0.0):
                found.append(step[0])
    return [found[0]._replace(dt=0.0), *found[1:]]


def test_an_amended_log_ends_as_one_that_had_the_event_all_along_and_replays_in_parts(monkeypatch):
    steps, played, play = motions(), [], EventLog._play
    change, (early, late) = Loosen("barometer", 5.0, 0.0), (EventLog(Solution(steps[0], Settings())) for _ in range(2))
    for number, motion in enumerate(steps):
        early.advance(motion)
        late.advance(motion)
        if number == 12:
            early.record(change)
    before = late.solution
    monkeypatch.setattr(EventLog, "_play", lambda *arguments: played.append(play(*arguments)))
    late.amend([(steps[12].t, change)])
    assert not played
    late.replay(0.0)
    assert late.is_replaying and late.solution is before and len(played) == event_log.LEAST_BUDGET
    while late.is_replaying:
        late.replay(0.05)
    np.testing.assert_allclose(late.solution.filter.covariance, early.solution.filter.covariance, atol=1e-12)
    assert not np.allclose(before.filter.covariance, early.solution.filter.covariance)


def test_sigma_covers_a_fault_before_it_is_named():
    def biased(t, s):
        return s._replace(force=tuple(np.add(s.force, [1.0, 0, 0]))) if isinstance(s, RawImu) and t > 24 else s

    _, flown = fly_tracks({"legs": [[32, 9, 0, 0]], "ins.outage_s": 14, "camera.blind_s": [27.5, 99]}, biased)
    assert not flown.warnings and not any(each.excluded for each in flown.estimates)
    assert np.abs(flown.errors[-1]).max() > 10 * flown.sigmas[flown.t < 24, :2].max() and flown.is_within_three_sigma


def test_fixes_that_run_away_are_named_with_neither_imu_nor_velocity():
    """The rival is a scene that moves, with an aircraft that sets off just as fast."""

    def led_away(t, s):
        return s._replace(place=moved(s.place, np.array([0, 15 * max(t - 9.3, 0), 0]))) if isinstance(s, Fix) else s

    bare = {"legs": [[18, 8, 0, 0]], "height_m": 100, "imu.rate_hz": 0, "ins.velocity": False, "gnss.rate_hz": 5}
    _, flown = fly_tracks(bare | {"ins.outage_s": 15}, led_away)
    assert flown.warnings == {"gnss_strays"} and np.abs(flown.errors[-1, :2]).max() < 15


def test_gaps_of_the_imu_at_the_start_leave_no_mark_and_silence_nothing():
    def spoilt(t, sample):
        if isinstance(sample, RawImu | Attitude) and t < 8 and t % 0.5 > 0.2:
            return None
        return sample._replace(metres=sample.metres + 40) if isinstance(sample, Height) and t > 32 else sample

    _, flown = fly_tracks({}, spoilt)
    assert {"imu_timing", "barometer"} <= flown.warnings
    assert flown.sigmas[-1, :2].max() < 4 and flown.is_within_three_sigma


@pytest.mark.parametrize(("offset_s", "step_s", "is_advised"), [(-0.9, 0, True), (1.08, 0, False), (0.4, 0.4, False)])
def test_a_time_offset_is_advised_only_if_the_setting_would_take_it_and_help(offset_s, step_s, is_advised):
    Warnings(notices := Notices()).name_time_offset(offset_s, step_s)
    assert ("camera.time_offset_s" in notices.by_kind["time_offset"].remedy) == is_advised
