"""`vio-nav evaluate`: scores a trajectory against truth."""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path

from vio_nav.cli import common
from vio_nav.evaluation.metrics import score
from vio_nav.recording.trajectory import read_trajectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimate", type=Path, metavar="ESTIMATE", help="a TUM trajectory")
    parser.add_argument("truth", type=Path, metavar="TRUTH", help="a TUM trajectory in ENU, on the same clock")
    parser.add_argument(
        "--gnss-lost-at",
        type=common.number(float, 0, 1e6),
        metavar="S",
        help="count the drift from S seconds after the estimate's first pose; default: from that pose",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def execute(args: argparse.Namespace) -> int:
    notices = common.printed_notices()
    estimate, truth = (read_trajectory(path, notices) for path in (args.estimate, args.truth))
    scores = score(estimate, truth, [(-math.inf, estimate.t[0] + args.gnss_lost_at)] if args.gnss_lost_at else [])
    if args.json:
        print(json.dumps(asdict(scores), indent=2))
    else:
        print(f"drift  {scores.drift_text}, over {scores.coverage:.0%} of the truth's time")
        print(f"ATE    {scores.ate_rmse_m:.3f} m RMS after rigid alignment")
        print(f"RPE    {scores.rpe_rmse_m:.3f} m RMS from one pose to the next")
        print(f"ATE    {scores.ate_position_yaw_rmse_m:.3f} m RMS after alignment in position and yaw")
    return 0
