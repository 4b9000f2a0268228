"""`vio-nav simulate`: writes a simulated flight as a bag with truth."""

import argparse
import json
from pathlib import Path

from vio_nav.cli import common
from vio_nav.core.declarations import declarations_of
from vio_nav.core.output_folder import staged
from vio_nav.simulation.flight import FILES, SETTINGS_FILE, SimulatedFlight
from vio_nav.simulation.scenario import Scenario, built_in_names, load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help=f"a YAML file, or one of: {', '.join(built_in_names())}")
    common.add_out(parser)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    keys = (
        f"  {each.name}: {json.dumps(each.default)}\n      {each.description}"
        + f" One of {each.constraint}." * bool(each.choices)
        for each in declarations_of(Scenario).values()
    )
    parser.epilog = "\n".join(
        ["Beside its legs, a scenario file may have these keys, shown with their defaults:", *keys]
    )
    parser.add_argument("--ros-args", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)  # launch adds it
    parser.add_argument("--seed", type=int, help="draws other ground and sensor errors")


def execute(args: argparse.Namespace) -> int:
    needs_settings = simulate(load_scenario(args.scenario, {} if args.seed is None else {"seed": args.seed}), args.out)
    print(f"Wrote {args.out / 'bag'} and {args.out / 'truth.tum'}")
    if needs_settings:
        print(f"Run it with --config {args.out / SETTINGS_FILE}")
    return 0


def simulate(scenario: Scenario, out: Path) -> bool:
    """Write the flight, and return whether it comes with settings."""
    flight = SimulatedFlight(scenario)
    with staged(out, FILES, [SETTINGS_FILE]) as stage, common.progress(len(flight.frame_times), "frame") as on_frame:
        flight.write(stage, on_frame)
    return bool(flight.told_settings())
