"""`vio-nav envelope`: measures the heights and speeds at which a camera works."""

import argparse

from vio_nav.cli import common
from vio_nav.cli.figures import add_trial_arguments, outcomes_of, settings_of
from vio_nav.evaluation.benchmark import drift
from vio_nav.evaluation.consistency import LEAST_WITHIN_3_SIGMA
from vio_nav.simulation.scenario import load_scenario

HEIGHTS_M, SPEEDS_MPS = (3, 10, 40, 150), (3, 10, 25)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        nargs="?",
        default="line",
        metavar="SCENARIO",
        help="gives the camera and the sensors; default: line",
    )
    parser.add_argument("--heights", nargs="+", type=common.number(float, 3, 3000), default=HEIGHTS_M, metavar="M")
    parser.add_argument("--speeds", nargs="+", type=common.number(float, 0.5, 100), default=SPEEDS_MPS, metavar="M/S")
    add_trial_arguments(parser, seeds=3)


def execute(args: argparse.Namespace) -> int:
    sensors, settings = load_scenario(args.scenario), settings_of(args)
    flights = [drift.level_flight(sensors, height, speed) for height in args.heights for speed in args.speeds]
    outcomes = outcomes_of([drift.Trial(flight, settings) for flight in flights], args)
    print("\n".join(drift.envelope_table(args.heights, args.speeds, outcomes)))
    print(
        f"\nThe worst error in 40 s without GNSS, and its share of that distance: medians of seeds 1 to {args.seeds}."
        f"\nThe camera is {sensors.width_px}x{sensors.height_px} at {sensors.frame_rate_hz:g} Hz, and "
        f"{sensors.field_of_view_deg:g} degrees wide. In bold: on some seed, vision tracked in under "
        f"{drift.LEAST_TRACKING:.0%} of the frames,\nor under {LEAST_WITHIN_3_SIGMA:.0%} of the errors lay "
        "within 3 sigma."
    )
    return 0
