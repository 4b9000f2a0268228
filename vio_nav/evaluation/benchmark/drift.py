"""Measures drift over simulated flights and seeds, beside that of inertial dead reckoning."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.samples import Estimate, Frame, Sample, State
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.benchmark.parallel import mapped
from vio_nav.evaluation.consistency import LEAST_WITHIN_3_SIGMA, Consistency
from vio_nav.evaluation.metrics import Drift
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter
from vio_nav.messages.frame_rate import FrameReader, RateLimit
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.scenario import Leg, Scenario

ROLES = {kind: role for role in roles.roles_for(Settings()) for kind in role.types}
ENVELOPE_LEGS = ((8.0, 45.0), (32.0, 0.0), (20.0, 60.0))  # seconds and course: no ground is seen twice
ENVELOPE_OUTAGE_S, ENVELOPE_RELIEF = 20.0, 0.1  # the latter is a share of the height
LEAST_TRACKING = 0.9


class Trial(NamedTuple):
    scenario: Scenario
    settings: Settings
    with_baseline: bool = False


class Outcome(NamedTuple):
    distance_m: float  # flown without GNSS
    error_m: float  # the worst horizontal one without GNSS, with only the start aligned
    within_3_sigma: float  # the share of the errors, on both horizontal axes
    tracking: float  # the share of the frames since the loss
    baseline_m: float  # the worst error with the camera blind from the loss on
    warnings: frozenset[str]

    @property
    def drift_percent(self) -> float:
        return 100 * self.error_m / self.distance_m


def flown(trial: Trial) -> Outcome:
    flight = SimulatedFlight(trial.scenario)
    lost_t = START_NS / 1e9 + trial.scenario.outage_s
    settings = flight.configured(trial.settings)
    seeing, blind = Estimator(settings), Estimator(settings)
    estimates: list[Estimate] = []
    coasted: list[Estimate] = []
    for sample in _samples(flight, trial.settings):
        seeing.add(sample)
        estimates += seeing.estimates()
        if trial.with_baseline:
            is_hidden = isinstance(sample, Frame) and sample.t >= lost_t and sample.image is not None
            blind.add(_blank(sample) if is_hidden and isinstance(sample, Frame) else sample)
            coasted += blind.estimates()
    after = [estimate for estimate in estimates if estimate.t >= lost_t]
    if len(after) < 2:
        raise InputError("The scenario ends before GNSS is lost. Lower its ins.outage_s.")
    drift, sigmas = (
        _drift(flight, estimates, lost_t),
        np.sqrt([e.position_covariance.diagonal()[:2] for e in estimates]),
    )
    return Outcome(
        distance_m=drift.distance_m,
        error_m=drift.worst_error_m,
        within_3_sigma=Consistency.of(_errors(flight, estimates), sigmas).within_3_sigma_strict,
        tracking=float(np.mean([estimate.state is State.TRACKING for estimate in after])),
        baseline_m=_drift(flight, coasted, lost_t).worst_error_m if coasted else math.nan,
        warnings=frozenset(kind for kind, notice in seeing.notices.by_kind.items() if notice.remedy),
    )


def over_seeds(trials: Sequence[Trial], seeds: int, jobs: int, on_flight: Callable[[], object]) -> list[list[Outcome]]:
    """Fly each trial with seeds 1 to `seeds`, and give the outcomes by trial."""
    seeded = [each._replace(scenario=replace(each.scenario, seed=k + 1)) for each in trials for k in range(seeds)]
    outcomes = mapped(flown, seeded, jobs, on_flight)
    return [outcomes[start : start + seeds] for start in range(0, len(outcomes), seeds)]


def drift_table(names: Sequence[str], outcomes: Sequence[Sequence[Outcome]]) -> Iterator[str]:
    yield (
        "| Scenario | Without GNSS | Worst error | Drift | Least to most | Within 3 sigma | Without the camera "
        "| Warnings |"
    )
    yield "|---" * 8 + "|"
    for name, runs in zip(names, outcomes, strict=True):
        drifts = [run.drift_percent for run in runs]
        cells = (
            f"`{name}`",
            f"{np.median([run.distance_m for run in runs]):.0f} m",
            f"{np.median([run.error_m for run in runs]):.1f} m",
            f"{np.median(drifts):.2f}%",
            f"{min(drifts):.2f} to {max(drifts):.2f}%",
            f"{min(run.within_3_sigma for run in runs):.0%}",
            f"{np.median([100 * run.baseline_m / run.distance_m for run in runs]):.1f}%",
            ", ".join(f"`{kind}`" for kind in sorted(frozenset().union(*(run.warnings for run in runs)))),
        )
        yield f"| {' | '.join(cells)} |"


def level_flight(sensors: Scenario, height_m: float, speed_mps: float) -> Scenario:
    """Make a minute of level flight with the camera, the sensors and the scenery of `sensors`."""
    legs = tuple(Leg(seconds, speed_mps, course) for seconds, course in ENVELOPE_LEGS)
    changes = {"height_m": height_m, "relief_m": ENVELOPE_RELIEF * height_m, "outage_s": ENVELOPE_OUTAGE_S}
    return replace(sensors, legs=legs, from_ground=False, blind_s=(0.0, 0.0), **changes)  # type: ignore[arg-type]


def envelope_table(
    heights_m: Sequence[float], speeds_mps: Sequence[float], outcomes: Sequence[Sequence[Outcome]]
) -> Iterator[str]:
    """Yield a Markdown table of heights by speeds. `outcomes` go through the speeds at each height in turn."""
    yield f"| Height | {' | '.join(f'{speed:g} m/s' for speed in speeds_mps)} |"
    yield "|---" * (len(speeds_mps) + 1) + "|"
    cells = map(_envelope_cell, outcomes)
    for height_m in heights_m:
        yield f"| {height_m:g} m | {' | '.join(next(cells) for _ in speeds_mps)} |"


def _envelope_cell(runs: Sequence[Outcome]) -> str:
    tracking, within = min(run.tracking for run in runs), min(run.within_3_sigma for run in runs)
    error_m, drift = np.median([(run.error_m, run.drift_percent) for run in runs], axis=0)
    words = f"{error_m:.1f} m, {drift:.1f}%"
    words += f", **tracks {tracking:.0%}**" * (tracking < LEAST_TRACKING)
    return words + f", **{within:.0%} within 3 sigma**" * (within < LEAST_WITHIN_3_SIGMA)


def _samples(flight: SimulatedFlight, settings: Settings) -> Iterator[Sample]:
    """Convert the flight's messages to samples, in the simulator's frames whatever the settings say."""
    converter = Converter(Settings(method=settings.method, working_size_px=settings.working_size_px), Notices(), None)
    frames, limit = FrameReader(converter), RateLimit()
    for entry in flight.entries():
        if (role := ROLES[entry.message.__msgtype__]) is roles.IMAGE:
            yield from frames.frames(entry.message, limit.takes(entry.time_ns / 1e9, settings.max_rate_hz))
        else:
            yield from converter.convert(role, entry.message)


def _blank(frame: Frame) -> Frame:
    return frame._replace(image=np.zeros((frame.camera.height, frame.camera.width), np.uint8))


def _drift(flight: SimulatedFlight, estimates: Sequence[Estimate], lost_t: float) -> Drift:
    t = np.array([estimate.t for estimate in estimates])
    return Drift.of(t, _errors(flight, estimates), _truth(flight, estimates), [(-math.inf, lost_t)])


def _truth(flight: SimulatedFlight, estimates: Sequence[Estimate]) -> np.ndarray:
    return flight.path.position(np.array([estimate.stamp_ns - START_NS for estimate in estimates]) / 1e9)[:, :2]


def _errors(flight: SimulatedFlight, estimates: Sequence[Estimate]) -> np.ndarray:
    errors = np.array([estimate.position[:2] for estimate in estimates]) - _truth(flight, estimates)
    return np.asarray(errors - errors[0])
