"""`vio-nav demo`"""

import argparse
from contextlib import suppress

from vio_nav.cli import common
from vio_nav.cli.refine import refiner_class
from vio_nav.cli.run import run_bag
from vio_nav.cli.simulate import simulate
from vio_nav.core.errors import InputError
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
    refiner = None
    with suppress(InputError):  # without GTSAM, the demo has no refined track
        refiner = refiner_class()
    for method in METHODS:
        out, new_refiner = (args.out, refiner) if method == Settings.method else (args.out / method, None)
        summary = run_bag(flight / "bag", Settings(method=method), out, flight / "truth.tum", new_refiner=new_refiner)
        print(f"  {method:6} {Scores(**summary['evaluation']).drift_text}", flush=True)
        if refined := summary["refined"]:
            print(f"         {Scores(**refined['evaluation']).drift_text}, refined after landing", flush=True)
    print(f"Report: {args.out / 'report.html'}")
    return 0
