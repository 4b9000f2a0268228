"""`vio-nav import`"""

import argparse
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from vio_nav.cli import common
from vio_nav.core.errors import InputError
from vio_nav.core.output_folder import staged
from vio_nav.core.samples import Frame
from vio_nav.recording.bag_writer import write_bag
from vio_nav.recording.importing.source import entries
from vio_nav.recording.importing.sources import source_of

FILES = ("flight.mcap", "metadata.yaml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        type=Path,
        metavar="SOURCE",
        help="photos or their folder; or a video and its .ulg, .bin, .tlog or .SRT",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="BAG", help="the folder of the bag to write")
    parser.add_argument("--calibration", type=Path, metavar="FILE", help="the lens, in place of what the tags say")


def execute(args: argparse.Namespace) -> int:
    count = 0

    def counted(frames: Iterable[Frame], total: int) -> Iterator[Frame]:
        nonlocal count
        count = 0
        with common.progress(total, "frame") as on_frame:
            for frame in frames:
                count += 1
                on_frame()
                yield frame

    with staged(args.out, FILES) as stage:
        write_bag(
            stage / "flight", entries(source_of(args.sources, args.calibration, counted, common.printed_notices()))
        )
        if count < 2:
            raise InputError("Fewer than two images could be read. Check the files.")
        for name in FILES:
            shutil.move(stage / "flight" / name, stage)
    print(f"Wrote {count} frames. Next: vio-nav run {args.out} --lose-gnss-at SECONDS --out result")
    return 0
