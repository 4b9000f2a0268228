"""`vio-nav figures`"""

import argparse
import os

from vio_nav.cli import common
from vio_nav.core.settings import Settings, load_settings
from vio_nav.evaluation.benchmark import drift
from vio_nav.simulation.scenario import load_scenario

SCENARIOS = ("takeoff", "line", "woods", "river", "cloud")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios", nargs="*", default=SCENARIOS, metavar="SCENARIO", help=f"default: {' '.join(SCENARIOS)}"
    )
    add_trial_arguments(parser, seeds=5)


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
    """Those that choose how much work is done. The others describe a real aircraft, and not the simulated one."""
    given = load_settings(args.config)
    kept = ("method", "working_size_px", "max_rate_hz", "recognition", "velocity_independent")
    return Settings(**{name: getattr(given, name) for name in kept})


def outcomes_of(trials: list[drift.Trial], args: argparse.Namespace) -> list[list[drift.Outcome]]:
    with common.progress(len(trials) * args.seeds, "flight") as on_flight:
        return drift.over_seeds(trials, args.seeds, args.jobs, on_flight)


def execute(args: argparse.Namespace) -> int:
    trials = [drift.Trial(load_scenario(name), settings_of(args), with_baseline=True) for name in args.scenarios]
    print("\n".join(drift.drift_table(args.scenarios, outcomes_of(trials, args))))
    print(
        f"\nMedians of seeds 1 to {args.seeds}. Drift is the worst horizontal error over the distance flown without "
        "GNSS.\nWithin 3 sigma is that share of the errors, on the worst seed.\nWithout the camera is the "
        "drift of the same filter, blind from the loss of GNSS on."
    )
    return 0
