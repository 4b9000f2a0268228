"""Prints the rates over many random draws, and the course of one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from vio_nav.core.declarations import declarations_of
from vio_nav.evaluation.benchmark.random_flight import (
    MISLEADING_M,
    MISLEADING_S,
    MISLEADING_SIGMAS,
    SHORTEST_DRIFT_M,
    DrawOutcome,
    Trace,
    scored,
)
from vio_nav.simulation.draws import Draw


def rate_lines(outcomes: Sequence[DrawOutcome]) -> Iterator[str]:
    """Yield the rates, and then the draws that fail. Those with a scene's ramp and no fixes are counted apart."""
    apart = [each for each in outcomes if each.draw.has_unaided_scene_ramp]
    if counted := [each for each in outcomes if not each.draw.has_unaided_scene_ramp]:
        yield from _accuracy_lines(counted)
        misleading = f"beyond {MISLEADING_SIGMAS:g} sigma + {MISLEADING_M:g} m for over {MISLEADING_S:g} s"
        yield f"Mislead: {_share([each.misleads for each in counted])}, {misleading}"
        yield f"Warn: {_share([bool(each.warnings) for each in counted])}"
        yield f"Blame a sound source first: {_share([each.blames_sound for each in counted])}"
    if apart:
        yield (
            f"Counted apart, a scene that gathers speed without fixes: {len(apart)}, of which "
            f"{sum(each.misleads for each in apart)} mislead and {sum(each.blames_sound for each in apart)} blame a "
            "sound source"
        )
    if failing := [each for each in outcomes if each.fails]:
        yield "\nDraws that fail:"
        yield from map(_outcome_line, failing)


def trace_lines(trace: Trace) -> Iterator[str]:
    """Yield a draw's scenario, a row for each second, its warnings and its outcome."""
    yield f"Seed {trace.draw.seed}: {trace.draw.pattern} at {trace.draw.scenario.legs[0].speed_mps:.1f} m/s"
    yield ", ".join(_drawn_keys(trace.draw))
    yield f"\n{'t':>5}{'pose error':>16}{'sigma':>16}{'place error':>16}{'sigma':>16}  state (metres east and north)"
    for i in np.unique(np.floor(trace.t + 1e-3), return_index=True)[1]:
        figures = "".join(f"{value:8.2f}" for column in (*trace.pose, *trace.place) for value in column[i])
        estimate = trace.estimates[i]
        without = f", without {', '.join(estimate.excluded)}" if estimate.excluded else ""
        yield f"{trace.t[i]:5.1f}{figures}  {estimate.state.value}{without}"
    yield ""
    yield from (f"{kind}: {cause}" for kind, cause in trace.warnings.items())
    yield _outcome_line(scored(trace))


def _accuracy_lines(outcomes: Sequence[DrawOutcome]) -> Iterator[str]:
    for name, outputs in ("Pose", [each.pose for each in outcomes]), ("Place", [each.place for each in outcomes]):
        within, sigmas = zip(*outputs, strict=True)
        yield (
            f"{name}: {_of_known(np.mean, within):.1%} within 3 sigma (ideal 99.5%), "
            f"median error over sigma {_of_known(np.median, sigmas):.2f} (ideal 0.67)"
        )
    if drifts := [each.drift_percent for each in outcomes if not math.isnan(each.drift_percent)]:
        yield f"Median drift: {np.median(drifts):.2f}%, of the {len(drifts)} that fly {SHORTEST_DRIFT_M:g} m unaided"


def _outcome_line(outcome: DrawOutcome) -> str:
    verdicts = [f"worst {outcome.worst_m:.1f} m, {outcome.worst_sigmas:.1f} sigma"]
    verdicts += [f"misleads for {outcome.misleading_s:.0f} s"] * outcome.misleads
    verdicts += ["blames a sound source"] * outcome.blames_sound
    verdicts += ["counted apart"] * outcome.draw.has_unaided_scene_ramp
    faults, warnings = " and ".join(map(str, outcome.draw.faults)), ", ".join(outcome.warnings)
    return f"seed {outcome.draw.seed}: {faults or 'no fault'}; {'; '.join(verdicts)}; warnings: {warnings or 'none'}"


def _drawn_keys(drawn: Draw) -> Iterator[str]:
    for field, declaration in declarations_of(drawn.scenario).items():
        if (value := getattr(drawn.scenario, field)) != declaration.default:
            yield f"{declaration.name} {np.round(value, 3).tolist() if isinstance(value, float | tuple) else value}"


def _of_known(statistic: Callable[[list[float]], float], values: Iterable[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return statistic(known) if known else math.nan


def _share(flags: Sequence[bool]) -> str:
    return f"{np.mean(flags):.1%} ({sum(flags)} of {len(flags)})"
