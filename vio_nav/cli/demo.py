"""`vio-nav demo`"""

import argparse

from vio_nav.cli import common
from vio_nav.cli.run import run_bag
from vio_nav.cli.simulate import simulate
from vio_nav.core.settings import METHODS, Settings
from vio_nav.evaluation.metrics import Scores
from vio_nav.simulation.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_out(parser)


def execute(args: argparse.Namespace) -> int:
    scenario, flight = load_scenario("demo"), args.out / "flight"
    print(
        f"Simulating {scenario.duration_s:.0f} s across a river. GNSS is lost after {scenario.outage_s:.0f} s.",
        flush=True,
    )
    simulate(scenario, flight)
    print("Drift, the worst horizontal error over the distance flown without GNSS:", flush=True)
    for method in METHODS:
        out = args.out if method == Settings.method else args.out / method
        summary = run_bag(flight / "bag", Settings(method=method), out, flight / "truth.tum")
        print(f"  {method:6} {Scores(**summary['evaluation']).drift_text}", flush=True)
    print(f"Report: {args.out / 'report.html'}")
    return 0
