"""`vio-nav repair`"""

import argparse

from vio_nav.cli import common
from vio_nav.recording.bag import Bag
from vio_nav.recording.repair import write_whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_bag(parser)
    common.add_out(parser)


def execute(args: argparse.Namespace) -> int:
    bag = Bag(args.bag, common.printed_notices())
    with common.progress(sum(bag.counts.values()), "message") as on_message:
        count = write_whole(bag, args.out, on_message)
    print(f"Wrote {count} messages to {args.out}, with an index. {args.bag} is as it was.")
    return 0
