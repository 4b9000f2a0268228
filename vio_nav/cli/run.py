"""`vio-nav run`"""

import argparse
from pathlib import Path
from typing import Any

from vio_nav.cli import common
from vio_nav.core.settings import METHODS, Settings, load_settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.offline import run_flight
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import read_trajectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_bag(parser)
    common.add_out(parser)
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, help=f"default: the settings', or {Settings.method}"
    )
    common.add_config(parser)
    parser.add_argument("--truth", type=Path, metavar="FILE", help="a TUM trajectory to score the run against")
    parser.add_argument(
        "--lose-gnss-at",
        type=common.number(float, 0, 1e6),
        metavar="S",
        help="withhold fixes and velocity from S seconds after the first frame, and score against those fixes",
    )


def execute(args: argparse.Namespace) -> int:
    settings = load_settings(args.config, {"method": args.method} if args.method else {})
    summary = run_bag(args.bag, settings, args.out, args.truth, args.lose_gnss_at)
    print(summary["verdict"])
    print(
        f"{summary['frames']} frames in {summary['duration_s']:.0f} s by method {summary['method']}; "
        f"{summary['skipped_images']} images skipped, {summary['resets']} resets, {len(summary['warnings'])} warnings."
    )
    if scores := summary["evaluation"]:
        print(f"ATE {scores['ate_position_yaw_rmse_m']:.3f} m RMS after alignment in position and yaw.")
    print(f"Report: {args.out / 'report.html'}")
    return 0


def run_bag(
    bag: Path,
    settings: Settings,
    out: Path,
    truth_file: Path | None,
    lose_gnss_at_s: float | None = None,
    preface: str = "",
) -> dict[str, Any]:
    notices = common.printed_notices()
    truth = read_trajectory(truth_file, notices) if truth_file else None
    flight = Flight(bag, settings, notices)
    with common.progress(flight.frame_count, "frame") as on_frame:
        return run_flight(flight, Estimator(flight.settings, notices), out, truth, on_frame, lose_gnss_at_s, preface)
