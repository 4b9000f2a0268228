"""`vio-nav run`"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vio_nav.cli import common
from vio_nav.core.errors import InputError
from vio_nav.core.settings import METHODS, Settings, load_settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.offline import gnss_loss_of, run_flight
from vio_nav.recording.flight import Flight
from vio_nav.recording.trajectory import read_trajectory

if TYPE_CHECKING:  # `run` needs no GTSAM
    from vio_nav.refinement.refiner import Refiner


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
    parser.add_argument(
        "--regain-gnss-at",
        type=common.number(float, 0, 1e6),
        metavar="S",
        help="give them back from S seconds after the first frame",
    )


def execute(args: argparse.Namespace, new_refiner: "type[Refiner] | None" = None) -> int:
    lose_s, regain_s = args.lose_gnss_at, args.regain_gnss_at
    if regain_s is not None and (lose_s is None or regain_s <= lose_s):
        raise InputError("--regain-gnss-at ends the loss that --lose-gnss-at begins. Give both, and that one earlier.")
    settings = load_settings(args.config, {"method": args.method} if args.method else {})
    summary = run_bag(
        args.bag, settings, args.out, args.truth, lose_s, regain_gnss_at_s=regain_s, new_refiner=new_refiner
    )
    print(summary["verdict"])
    print(
        f"{summary['frames']} frames in {summary['duration_s']:.0f} s by method {summary['method']}; "
        f"{summary['skipped_images']} images skipped, {summary['resets']} resets, {len(summary['warnings'])} warnings."
    )
    if scores := summary["evaluation"]:
        print(f"ATE {scores['ate_position_yaw_rmse_m']:.3f} m RMS after alignment in position and yaw.")
    if (args.out / "geo.txt").exists() and new_refiner:
        print(f"Geotags: {args.out / 'geo.txt'}")
    print(f"Report: {args.out / 'report.html'}")
    return 0


def run_bag(
    bag: Path,
    settings: Settings,
    out: Path,
    truth_file: Path | None,
    lose_gnss_at_s: float | None = None,
    preface: str = "",
    regain_gnss_at_s: float | None = None,
    new_refiner: "type[Refiner] | None" = None,
) -> dict[str, Any]:
    notices = common.printed_notices()
    truth = read_trajectory(truth_file, notices) if truth_file else None
    flight = Flight(bag, settings, notices)
    estimator = Estimator(flight.settings, notices)
    loss = None if lose_gnss_at_s is None else gnss_loss_of(flight, lose_gnss_at_s, regain_gnss_at_s)
    refiner = new_refiner(estimator, common.progress) if new_refiner else None
    with common.progress(flight.frame_count, "frame") as on_frame:
        return run_flight(flight, estimator, out, truth, on_frame, loss, preface, refiner)
