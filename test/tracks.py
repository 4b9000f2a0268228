"""Flights with no rendering: a stand-in for the tracker projects landmarks, so a minute takes about a second."""

import json
from contextlib import contextmanager
from functools import cache
from unittest import mock

from flying import BASE, FIELD, START_S, scored

from vio_nav.core.settings import Settings
from vio_nav.estimation import estimator as estimator_module
from vio_nav.estimation.estimator import Estimator
from vio_nav.simulation.flight import SimulatedFlight
from vio_nav.simulation.landmark_tracker import tracker_factory
from vio_nav.simulation.scenario import scenario_from
from vio_nav.simulation.unrendered import unrendered_samples

QUICK = FIELD | {"camera.rate_hz": 5, "ins.rate_hz": 20, "gnss.rate_hz": 2.5, "ins.coast_s": 5}


@cache
def _flight_and_samples(changes):
    flight = SimulatedFlight(scenario_from(BASE | QUICK | {"camera.readout_s": 0} | json.loads(changes)))
    return flight, unrendered_samples(flight)


@contextmanager
def tracked(changes=None, **scene):
    """The flight and its samples. Estimators that start within it get their tracks from the truth."""
    flight, samples = _flight_and_samples(json.dumps(changes or {}))
    with mock.patch.object(estimator_module, "Tracker", tracker_factory(flight, **scene)):
        yield flight, samples


def fly_tracks(changes=None, change=lambda t, sample: sample, settings=None, **scene):
    """`change` may return a sample, None, or a list of samples."""
    with tracked(changes, **scene) as (flight, samples):
        estimator = Estimator(Settings(recognition=False, **(settings or {})))
        changed = (change(sample.t - START_S, sample) for sample in samples)
        flat = (one for each in changed if each for one in (each if isinstance(each, list) else [each]))
        flown = scored(flight, estimator, list(estimator.process(flat)))
    return flight, flown
