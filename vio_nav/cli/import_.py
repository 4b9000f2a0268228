"""`vio-nav import`: makes a bag of photos, of a video and its log, or of a EuRoC or TUM-VI folder."""

import argparse
import shlex
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from vio_nav.cli import common
from vio_nav.core.errors import InputError, Notices
from vio_nav.core.output_folder import staged
from vio_nav.core.samples import Frame
from vio_nav.recording.bag_writer import write_bag
from vio_nav.recording.importing.asl import AslSequence, asl_root
from vio_nav.recording.importing.asl_truth import truth_text
from vio_nav.recording.importing.source import entries

FILES, TRUTH = ("flight.mcap", "metadata.yaml"), "truth.tum"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        type=Path,
        metavar="SOURCE",
        help="photos or their folder; or a video and its .ulg, .bin, .tlog or .SRT; or a EuRoC or TUM-VI folder",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="BAG", help="the folder of the bag to write")
    parser.add_argument("--calibration", type=Path, metavar="FILE", help="in place of what the source says")


def execute(args: argparse.Namespace) -> int:
    notices, root = common.printed_notices(), asl_root(args.sources)
    with staged(args.out, FILES, [TRUTH] if root else []) as stage:
        count = _write_sequence(root, args, stage, notices) if root else _write_flight(args, stage, notices)
        if count < 2:
            raise InputError("Fewer than two images could be read. Check the files.")
        for name in FILES:
            shutil.move(stage / "flight" / name, stage)
        scoring = ["--truth", str(args.out / TRUTH)] if (stage / TRUTH).exists() else []
    command = [
        "vio-nav",
        "run",
        str(args.out),
        *(scoring if root else ["--lose-gnss-at", "SECONDS"]),
        "--out",
        "result",
    ]
    print(f"Wrote {count} frames. Next: {shlex.join(command)}")
    return 0


def _write_sequence(root: Path, args: argparse.Namespace, stage: Path, notices: Notices) -> int:
    """Write the bag and the truth of a folder in the ASL layout. Returns the number of frames."""
    sequence = AslSequence(root, args.calibration, notices)
    if truth := truth_text(root, min(sequence.files), max(sequence.files), notices):
        (stage / TRUTH).write_text(truth)
    with common.progress(len(sequence.files), "frame") as on_frame:
        write_bag(stage / "flight", sequence.entries(on_frame))
    return len(sequence.files) - notices.count("skipped:image")


def _write_flight(args: argparse.Namespace, stage: Path, notices: Notices) -> int:
    """Write the bag of photos, or of a video and its log. Returns the number of frames."""
    from vio_nav.recording.importing.sources import source_of  # only these need PyAV and Pillow

    count = 0

    def counted(frames: Iterable[Frame], total: int) -> Iterator[Frame]:
        nonlocal count
        count = 0
        with common.progress(total, "frame") as on_frame:
            for frame in frames:
                count += 1
                on_frame()
                yield frame

    write_bag(stage / "flight", entries(source_of(args.sources, args.calibration, counted, notices)))
    return count
