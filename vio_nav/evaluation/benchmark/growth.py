"""Measures memory, and the time for a frame, after six minutes and after an hour of one survey whose lines overlap."""

import json
from collections.abc import Iterator
from pathlib import Path

from vio_nav.evaluation.benchmark import processes
from vio_nav.evaluation.benchmark.offline import one_core, simulated

MINUTES, FRAME_RATE_HZ, INERTIAL_HZ = (6, 60), 5, 50
TWO_LINES = [[55, 20, 0, 0], [5, 20, 90, 0], [55, 20, 180, 0], [5, 20, 90, 0]]  # two minutes


def write_short_and_long(scratch: Path) -> list[Path]:
    folders = [scratch / f"{minutes} minutes" for minutes in MINUTES]
    for folder, minutes in zip(folders, MINUTES, strict=True):
        folder.mkdir()
        simulated(TWO_LINES * (minutes // 2), FRAME_RATE_HZ, INERTIAL_HZ).write(folder)
    return [folder / "bag" for folder in folders]


def measure_growth(bags: list[Path]) -> Iterator[str]:
    for bag in bags:
        with one_core():
            usage = processes.finish(processes.start("run", bag, "--out", bag.parent / "run"))
        summary = json.loads((bag.parent / "run/summary.json").read_text())
        yield (
            f"run over {bag.parent.name}: peak {usage.peak_mb:.0f} MB, {1e3 * usage.cpu_s / summary['frames']:.2f} ms "
            f"of CPU time a frame, {summary['recognitions']} recognitions"
        )
