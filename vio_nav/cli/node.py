"""`vio-nav node`: runs the ROS 2 node."""

import argparse

from vio_nav.cli import common
from vio_nav.ros.runtime import ros_running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_config(parser)
    parser.add_argument("--progress", action="store_true", help="log the state and the position every second")
    parser.add_argument(
        "--isolated", action="store_true", help="take every input within the node's namespace, and none from the root"
    )
    common.add_ros_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    with ros_running(args.ros_args) as stop:
        from vio_nav.ros.node import spin

        spin(args.config, stop, args.progress, args.isolated)
    return 0
