"""Arguments and terminal output that several commands share."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from vio_nav.core.errors import Notice, Notices


def add_bag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help="a ROS 2 bag folder, or a .mcap, .db3 or ROS 1 .bag file")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as a ROS parameter file")


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")


def add_ros_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ros-args", nargs=argparse.REMAINDER, default=[], help="all that follows goes to ROS")


def number(kind: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}")
        return kind(text)

    parse.__name__ = kind.__name__
    return parse


def printed_notices() -> Notices:
    """Make a Notices that prints the first notice of each kind to standard error."""

    def show(kind: str, notice: Notice) -> None:
        if notice.count == 1:
            clear = "\r\033[K" if sys.stderr.isatty() else ""
            print(f"{clear}vio-nav: {'warning' if notice.remedy else 'note'}: {notice}", file=sys.stderr)

    return Notices(show)


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[], object]]:
    """Show a progress bar on a terminal, and yield the function that advances it by one unit."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, leave=False) as bar:
        yield bar.update
