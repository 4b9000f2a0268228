"""`vio-nav play`: publishes a bag, with /clock."""

import argparse
from contextlib import closing

from vio_nav.cli import common
from vio_nav.recording.bag import Bag
from vio_nav.ros.runtime import ros_running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_bag(parser)
    parser.add_argument("--rate", type=common.number(float, 0.01, 1000), default=1.0, help="times real time")
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.add_argument("--wait-for-node", action="store_true", help="start only once the node has")
    common.add_ros_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    notices = common.printed_notices()
    bag = Bag(args.bag, notices)
    with ros_running(args.ros_args) as stop:
        from vio_nav.ros.player import Player

        with closing(Player(bag, notices)) as player:
            if args.wait_for_node:
                player.wait_for_node(stop)
            player.wait_for_subscribers(stop)
            while not stop.is_set():
                with common.progress(player.message_count, "message") as on_message:
                    player.play(args.rate, stop, lambda _: on_message())
                if not args.loop and not stop.is_set():
                    print(f"Played {player.message_count} messages at {args.rate:g} times real time.")
                    break
    return 0
