"""`vio-nav benchmark`: measures time and memory."""

import argparse
import importlib.util
import tempfile
from collections.abc import Iterator
from pathlib import Path

from vio_nav.cli import common
from vio_nav.core.settings import load_settings
from vio_nav.evaluation.benchmark import growth, live, offline
from vio_nav.evaluation.benchmark.solver import measure_solver
from vio_nav.recording.flight import Flight

PARTS = ("run", "solver", "live", "starved", "long", "1080p", "quarter", "imu")
NO_ROS = "The node is not measured: ROS 2 is not installed."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_bag(parser)
    common.add_config(parser)
    parser.add_argument("--truth", type=Path, metavar="FILE", help="a TUM trajectory, for the drift")
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=PARTS,
        default=PARTS[:3],
        help="default: run solver live. starved plays the bag to a node that has a quarter of a core. The others use "
        "simulated flights: quarter is live on a quarter of a core, 1080p is live with colour images, raw and JPEG, "
        "which need 3 GB of disk, imu is the latency and the cost of /vio/odometry_imu, and long takes "
        "about twenty minutes",
    )


def execute(args: argparse.Namespace) -> int:
    flight = Flight(args.bag, load_settings(args.config), common.printed_notices())
    with tempfile.TemporaryDirectory(prefix="vio_nav_") as scratch:
        for line in _lines(flight, args, Path(scratch)):
            print(line, flush=True)
    return 0


def _lines(flight: Flight, args: argparse.Namespace, scratch: Path) -> Iterator[str]:
    has_ros = importlib.util.find_spec("rclpy") is not None
    live.keep_on_loopback()
    config: list[object] = ["--config", args.config] if args.config else []
    if "run" in args.parts:
        yield from offline.measure_run(flight, config, args.truth, scratch)
    if "solver" in args.parts:
        yield from measure_solver(flight)
    for part, cases in live.CASES.items():
        if part in args.parts:
            yield from live.measure_latency(scratch, cases) if has_ros else [NO_ROS]
    if "imu" in args.parts:
        yield from live.measure_imu_rate(scratch) if has_ros else [NO_ROS]
    if "starved" in args.parts:
        yield from live.measure_starved(flight, config, args.truth) if has_ros else [NO_ROS]
    if "long" in args.parts:
        bags = growth.write_short_and_long(scratch)
        yield from growth.measure_growth(bags)
        yield from live.measure_node_growth(bags) if has_ros else []
