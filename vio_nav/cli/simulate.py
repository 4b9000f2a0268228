"""`vio-nav simulate`"""

import argparse
from pathlib import Path

from vio_nav.cli import common
from vio_nav.core.output_folder import staged
from vio_nav.simulation.flight import FILES, SimulatedFlight
from vio_nav.simulation.scenario import Scenario, built_in_names, load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help=f"a YAML file, or one of: {', '.join(built_in_names())}")
    common.add_out(parser)
    parser.add_argument("--ros-args", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)  # launch adds it
    parser.add_argument("--seed", type=int, help="draws other ground and sensor errors")


def execute(args: argparse.Namespace) -> int:
    simulate(load_scenario(args.scenario, {} if args.seed is None else {"seed": args.seed}), args.out)
    print(f"Wrote {args.out / 'bag'} and {args.out / 'truth.tum'}")
    return 0


def simulate(scenario: Scenario, out: Path) -> None:
    flight = SimulatedFlight(scenario)
    with staged(out, FILES) as stage, common.progress(len(flight.frame_times), "frame") as on_frame:
        flight.write(stage, on_frame)
