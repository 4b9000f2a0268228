"""`vio-nav figures`: measures drift and consistency over simulated flights."""

import argparse
import os
from functools import partial

from vio_nav.cli import common
from vio_nav.core.errors import InputError
from vio_nav.core.settings import Settings, load_settings
from vio_nav.evaluation.benchmark import drift, random_flight, rates
from vio_nav.evaluation.benchmark.parallel import mapped
from vio_nav.simulation.draws import draw
from vio_nav.simulation.scenario import load_scenario

SCENARIOS = ("takeoff", "line", "woods", "river", "cloud")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios", nargs="*", default=SCENARIOS, metavar="SCENARIO", help=f"default: {' '.join(SCENARIOS)}"
    )
    add_trial_arguments(parser, seeds=5)
    group, seed = parser.add_argument_group("random flights, with no rendering"), common.number(int, 0, 2**31)
    mode = group.add_mutually_exclusive_group()
    mode.add_argument("--random", type=common.number(int, 1, 100_000), metavar="N", help="print the rates over N draws")
    mode.add_argument("--show", type=seed, metavar="SEED", help="print one draw, second by second")
    group.add_argument("--faults", type=int, choices=(0, 1, 2), default=0, help="in each draw; default: 0")
    group.add_argument("--first", type=seed, default=0, metavar="SEED", help="of the N draws; default: 0")


def add_trial_arguments(parser: argparse.ArgumentParser, seeds: int) -> None:
    parser.add_argument("--seeds", type=common.number(int, 1, 1000), default=seeds, help=f"default: {seeds}")
    parser.add_argument(
        "--jobs",
        type=common.number(int, 1, 256),
        default=os.cpu_count() or 1,
        help="flights at once; one for each core",
    )
    common.add_config(parser)


def settings_of(args: argparse.Namespace) -> Settings:
    """Load the settings that choose how much work is done. The others describe a real aircraft, and are ignored."""
    given = load_settings(args.config)
    kept = ("method", "working_size_px", "max_rate_hz", "recognition", "velocity_independent")
    return Settings(**{name: getattr(given, name) for name in kept})


def outcomes_of(trials: list[drift.Trial], args: argparse.Namespace) -> list[list[drift.Outcome]]:
    with common.progress(len(trials) * args.seeds, "flight") as on_flight:
        return drift.over_seeds(trials, args.seeds, args.jobs, on_flight)


def execute(args: argparse.Namespace) -> int:
    if args.random or args.show is not None:
        _print_draws(args)
    elif args.faults or args.first:
        raise InputError("--faults and --first are for random flights. Add --random N.")
    else:
        _print_drift(args)
    return 0


def _print_draws(args: argparse.Namespace) -> None:
    settings = settings_of(args)
    if args.scenarios is not SCENARIOS:
        raise InputError("--random and --show draw their own flights. Leave the scenarios out.")
    if settings.method != "fused":
        raise InputError(f"Random flights need the method fused, and --config sets {settings.method}.")
    if args.show is not None:
        print("\n".join(rates.trace_lines(random_flight.traced(draw(args.show, args.faults), settings))))
        return
    seeds = range(args.first, args.first + args.random)
    fly = partial(random_flight.outcome_of, fault_count=args.faults, settings=settings)
    with common.progress(len(seeds), "flight") as on_flight:
        outcomes = mapped(fly, seeds, args.jobs, on_flight)
    print(f"Seeds {seeds[0]} to {seeds[-1]}, with {('no fault', 'one fault', 'two faults')[args.faults]}")
    print("\n".join(rates.rate_lines(outcomes)))


def _print_drift(args: argparse.Namespace) -> None:
    trials = [drift.Trial(load_scenario(name), settings_of(args), with_baseline=True) for name in args.scenarios]
    print("\n".join(drift.drift_table(args.scenarios, outcomes_of(trials, args))))
    print(
        f"\nMedians of seeds 1 to {args.seeds}. Drift is the worst horizontal error without GNSS, over the distance "
        "flown without it.\nWithin 3 sigma is that share of the errors, on the worst seed.\nWithout the camera is the "
        "drift of the same filter, blind from the loss of GNSS on."
    )
