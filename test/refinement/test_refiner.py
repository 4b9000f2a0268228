"""The refined track against the truth, on flights that need no rendering."""

from typing import NamedTuple

import numpy as np
import pytest
from flying import FIELD

from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Fix, Frame
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.consistency import Consistency
from vio_nav.evaluation.gnss_loss import GnssLoss
from vio_nav.refinement.records import Closure
from vio_nav.simulation.faults import Fault, injected
from vio_nav.simulation.landmark_tracker import tracker_factory
from vio_nav.simulation.scenario import scenario_from
from vio_nav.simulation.truth import START_S, FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples

Refiner = pytest.importorskip("vio_nav.refinement.refiner", exc_type=ImportError).Refiner
BASE = FIELD | {"camera.rate_hz": 2, "camera.readout_s": 0, "gnss.rate_hz": 2, "ins.outage_s": 999}


class Flown(NamedTuple):
    flight: FlightTruth
    estimator: Estimator
    refiner: Refiner
    estimates: list

    def truth(self, t=None):
        return self.flight.path.position(np.array([e.t for e in self.estimates] if t is None else t) - START_S)

    def errors(self, places):
        origin = Place(*self.flight.scenario.gnss_origin)
        return np.array([offset(origin, Place(*place)) for place in places]) - self.truth()


def fly(changes, change=lambda samples, estimator: samples, **settings):
    flight = FlightTruth(scenario_from(BASE | changes))
    estimator = Estimator(Settings(recognition=False, **settings))
    estimator.new_tracker, refiner, estimates = tracker_factory(flight), Refiner(estimator), []
    for estimate in estimator.process(change(unrendered_samples(flight), estimator)):
        refiner.add(estimate)
        estimates.append(estimate)
    return Flown(flight, estimator, refiner, estimates)


def worst(errors):
    return np.linalg.norm(errors[:, :2], axis=1).max()


def test_returning_fixes_mend_the_whole_outage_and_a_blind_spell_in_it():
    changes = {"legs": [[46, 20, 25, 0]], "height_m": 100, "camera.focal_error": 0.03, "camera.blind_s": [12, 28]}
    flown = fly(changes, lambda samples, _: GnssLoss(6, START_S, 40).withheld_from(samples))
    track = flown.refiner.refined()
    live, refined = flown.errors([e.place for e in flown.estimates]), flown.errors(track.place)
    assert track.stamps_ns.tolist() == [e.stamp_ns for e in flown.estimates]
    assert worst(refined) < worst(live) / 3 and np.abs(refined[:, 2]).max() < 3

    sigmas = np.sqrt(track.variance)
    judged = Consistency.of(refined, sigmas)
    assert judged.within_3_sigma_strict >= 0.95 and judged.median_error_over_sigma > 0.1
    assert 12 < flown.estimates[sigmas[:, 0].argmax()].t - START_S < 32  # far from both ends of the outage


def test_fixes_that_were_excluded_stay_out():
    fault = Fault("gnss", "step", 80.0, 14.0, (1.0, 0.0, 0.0))
    flown = fly({"legs": [[12, 9, 0, 0], [12, 9, 90, 0]]}, lambda samples, _: injected(samples, [fault], None))
    assert "gnss" in flown.estimates[-1].excluded
    assert worst(flown.errors(flown.refiner.refined().place)) < 3


@pytest.fixture(scope="module")
def there_and_back():
    legs = [[14, 10, 0, 0], [14, 10, 180, 0]]
    return fly({"legs": legs, "ins.outage_s": 3, "ins.coast_s": 0, "gnss.rate_hz": 0, "camera.blind_s": [11, 17]})


def with_closures(flown, errors_m):
    """Refine as if the last keyframes had recognised the first ones' ground, each with this error to the north."""
    history = flown.refiner._segments[0].recorder.history
    history.closures = []
    for old, new, error_m in zip(history.nodes[1:], history.nodes[::-1], errors_m, strict=False):
        start, end = flown.truth([old.t, new.t])
        R_new, R_old = flown.flight.path.attitude(np.array([new.t, old.t]) - START_S).as_matrix() @ flown.flight.R_bc
        baseline, covariance = end - start + [0, error_m, 0], np.diag([0.1, 0.1, 0.005]) ** 2
        history.closures.append(Closure(new.t, new.t, old.t, baseline, R_new, R_old, covariance))
    return flown.refiner.refined()


def test_loop_closures_mend_the_way_back(there_and_back):
    true = there_and_back.truth() - there_and_back.truth()[0]
    without, closed = (with_closures(there_and_back, errors_m) for errors_m in ([], [0] * 4))
    assert worst((closed.position - true)[-10:]) < worst((without.position - true)[-10:]) / 2
    assert closed.variance[-1, 0] < without.variance[-1, 0] / 4 and not closed.has_place.any()


@pytest.mark.parametrize("true_ones", [0, 4])
def test_a_false_loop_closure_does_not_bend_the_flight(true_ones, there_and_back):
    sound, misled = (with_closures(there_and_back, [0] * true_ones + false) for false in ([], [40]))
    assert worst(misled.position - sound.position) < 0.05
    assert (sound.outlying_loop_closures, misled.outlying_loop_closures) == (0, 1)


def test_each_stretch_between_resets_is_refined_and_placed():
    def reset_midway(samples, estimator):
        for sample in samples:
            if isinstance(sample, Frame) and abs(sample.t - START_S - 6) < 0.1:
                estimator.reset()
            if not isinstance(sample, Fix) or sample.t - START_S > 2:  # the first fix comes late
                yield sample

    flown = fly({"legs": [[12, 9, 0, 0]]}, reset_midway)
    track = flown.refiner.refined()
    assert flown.estimates[0].place is None and worst(flown.errors(track.place)) < 3
    assert np.flatnonzero(~track.position.any(axis=1)).tolist() == [0, [e.resets for e in flown.estimates].index(1)]


def test_another_method_keeps_its_live_track_and_says_so():
    flown = fly({"legs": [[3, 9, 0, 0]]}, method="ins")
    np.testing.assert_allclose(flown.refiner.refined().position, [e.position for e in flown.estimates])
    assert flown.estimator.notices.count("not_refined")
