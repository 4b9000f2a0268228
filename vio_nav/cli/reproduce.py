"""`vio-nav reproduce`: runs the paper's one-hour simulation."""

import argparse

from vio_nav.cli import common
from vio_nav.core.output_folder import staged
from vio_nav.evaluation.reproduction import FILES, write_reproduction
from vio_nav.simulation.paper_flight import fly


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_out(parser)
    parser.add_argument("--seeds", type=common.number(int, 1, 1000), default=20, help="how many flights (default: 20)")
    parser.add_argument("--minutes", type=common.number(float, 0.1, 60), default=60, help="of each (default: 60)")


def execute(args: argparse.Namespace) -> int:
    with staged(args.out, FILES) as stage, common.progress(args.seeds, "seed") as on_seed:
        flights = []
        for seed in range(1, args.seeds + 1):
            flights.append(fly(seed, 60 * args.minutes))
            on_seed()
        summary = write_reproduction(stage, flights)
    print(f"Horizontal error after {args.minutes:g} minutes, as the median (least to most) of {args.seeds} seeds:")
    rows = [(case["what"], case["error_m"]) for case in summary["cases"].values()]
    for what, error in [("The INS alone", summary["ins_error_spread_m"]), *rows]:
        print(f"  {error['median']:6.0f} m ({error['min']:.0f} to {error['max']:.0f})".ljust(30) + what)
    print(summary["caveat"])
    print(f"Figures and assumptions: {args.out}")
    return 0
