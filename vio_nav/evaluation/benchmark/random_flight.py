"""Flies one random draw with no rendering, and scores the estimate against the truth."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Estimate
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.benchmark.attribution import blames_a_sound_source
from vio_nav.evaluation.metrics import Drift
from vio_nav.simulation.draws import Draw, draw
from vio_nav.simulation.faults import flow_at, injected, zoom_at
from vio_nav.simulation.landmark_tracker import tracker_factory
from vio_nav.simulation.truth import START_S, FlightTruth
from vio_nav.simulation.unrendered import unrendered_samples

MISLEADING_SIGMAS, MISLEADING_M, MISLEADING_S = 5.0, 1.0, 2.0
SHORTEST_DRIFT_M = 100.0  # over a shorter distance, drift says little


class Errors(NamedTuple):
    """One output's errors and sigmas, (frames, 2) east and north. They are NaN where it has no value."""

    metres: np.ndarray
    sigmas: np.ndarray

    @property
    def in_sigmas(self) -> np.ndarray:
        return np.asarray(np.abs(self.metres) / np.maximum(self.sigmas, 1e-9))

    @property
    def is_misleading(self) -> np.ndarray:
        return np.asarray((np.abs(self.metres) > MISLEADING_SIGMAS * self.sigmas + MISLEADING_M).any(axis=1))


class Trace(NamedTuple):
    """The truth, estimates and errors of one random flight, frame by frame."""

    draw: Draw
    t: np.ndarray  # from the start of the flight
    truth: np.ndarray
    estimates: list[Estimate]
    pose: Errors  # in the odometry frame, with only the start aligned
    place: Errors  # on the Earth
    warnings: dict[str, str]  # causes by kind, in the order in which they came


class Consistency(NamedTuple):
    within_3_sigma: float  # the share of the frames, on both axes
    median_sigmas: float  # of error over sigma, after the loss of GNSS


class DrawOutcome(NamedTuple):
    draw: Draw
    pose: Consistency
    place: Consistency
    worst_m: float  # the pose's horizontal error
    worst_sigmas: float  # of either output
    drift_percent: float  # NaN if less than SHORTEST_DRIFT_M was flown without GNSS
    misleading_s: float
    warnings: tuple[str, ...]
    blames_sound: bool  # by the first warning

    @property
    def misleads(self) -> bool:
        return self.misleading_s > MISLEADING_S

    @property
    def fails(self) -> bool:
        """Whether it gives hazardously misleading information, excludes a sound source, or raises a false alarm."""
        return self.misleads or self.blames_sound or bool(self.warnings and not self.draw.faults)


def outcome_of(seed: int, fault_count: int = 0, settings: Settings | None = None) -> DrawOutcome:
    """Draw a flight and its faults, fly it, and score it."""
    return scored(traced(draw(seed, fault_count), settings))


def traced(drawn: Draw, settings: Settings | None = None) -> Trace:
    """Fly a draw. Recognition is off, since it needs images."""
    flight = FlightTruth(drawn.scenario)
    estimator = Estimator(replace(flight.configured(settings or Settings()), recognition=False))
    estimator.new_tracker = tracker_factory(flight, partial(zoom_at, drawn.faults), partial(flow_at, drawn.faults))
    estimates = list(estimator.process(injected(unrendered_samples(flight), drawn.faults, flight.rng("faults"))))
    t = np.array([estimate.t - START_S for estimate in estimates])
    truth = flight.path.position(t)
    pose = Errors(
        (np.array([estimate.position for estimate in estimates]) - (truth - truth[0]))[:, :2],
        np.sqrt([estimate.position_covariance.diagonal()[:2] for estimate in estimates]),
    )
    place = _place_errors(estimates, truth, Place(*drawn.scenario.gnss_origin))
    warnings = {kind: notice.cause for kind, notice in estimator.notices.by_kind.items() if notice.remedy}
    return Trace(drawn, t, truth, estimates, pose, place, warnings)


def scored(trace: Trace) -> DrawOutcome:
    """Reduce a trace to its figures."""
    scenario, faulty = trace.draw.scenario, [fault.source for fault in trace.draw.faults]
    unaided, metres = trace.t > scenario.outage_s, np.linalg.norm(trace.pose.metres, axis=1)
    drift = Drift.of(trace.t, trace.pose.metres, trace.truth[:, :2], [(-math.inf, scenario.outage_s)])
    first = next(iter(trace.warnings.items()), None)
    return DrawOutcome(
        draw=trace.draw,
        pose=_consistency(trace.pose, unaided),
        place=_consistency(trace.place, unaided),
        worst_m=float(metres.max()),
        worst_sigmas=float(np.nanmax([trace.pose.in_sigmas, trace.place.in_sigmas])),
        drift_percent=(drift.percent or 0.0) if drift.distance_m > SHORTEST_DRIFT_M else math.nan,
        misleading_s=float((trace.pose.is_misleading | trace.place.is_misleading).sum() / scenario.frame_rate_hz),
        warnings=tuple(trace.warnings),
        blames_sound=first is not None and blames_a_sound_source(*first, faulty),
    )


def _place_errors(estimates: list[Estimate], truth: np.ndarray, origin: Place) -> Errors:
    metres, sigmas = np.full((2, len(estimates), 2), np.nan)
    for i, estimate in enumerate(estimates):
        if estimate.place and estimate.located:
            metres[i] = (offset(origin, estimate.place) - truth[i])[:2]
            sigmas[i] = np.sqrt(estimate.located.covariance.diagonal()[:2])
    return Errors(metres, sigmas)


def _consistency(errors: Errors, unaided: np.ndarray) -> Consistency:
    ratios = errors.in_sigmas
    known = ~np.isnan(ratios).any(axis=1)
    if not (known & unaided).any():
        return Consistency(math.nan, math.nan)
    return Consistency(float((ratios[known] <= 3).all(axis=1).mean()), float(np.median(ratios[known & unaided])))
