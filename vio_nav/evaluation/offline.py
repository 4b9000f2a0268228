"""A whole run on a bag, from its first message to its four result files."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.errors import InputError
from vio_nav.estimation.estimator import Estimator
from vio_nav.evaluation.metrics import score
from vio_nav.evaluation.report import report
from vio_nav.evaluation.run_log import RunLog
from vio_nav.evaluation.summary import summarise
from vio_nav.evaluation.trajectory import Trajectory, read_trajectory
from vio_nav.output_folder import staged
from vio_nav.recording.flight import Flight

FILES = ("trajectory.tum", "estimates.csv", "report.html", "summary.json")


def run_flight(
    flight: Flight, estimator: Estimator, out: Path, truth: Trajectory | None, on_frame: Callable[[], object]
) -> dict[str, Any]:
    """Returns the summary."""
    with staged(out, FILES) as stage:
        with (stage / "trajectory.tum").open("w") as trajectory, (stage / "estimates.csv").open("w") as table:
            log = RunLog(trajectory, table)
            for estimate in estimator.process(flight.samples()):
                log.add(estimate)
                on_frame()
        if not log.frames:
            raise InputError(
                "No image has attitude, velocity and pressure around its stamp. Record all four together and on one "
                "clock; `vio-nav check` shows their times."
            )
        estimated = scores = ins_scores = None
        if truth and log.frames > 1:
            try:
                estimated = read_trajectory(stage / "trajectory.tum", estimator.notices)
                scores, ins_scores = score(estimated, truth), score(_ins_trajectory(log), truth)
            except InputError as error:  # the run itself is good, so it is kept
                estimator.notices.add("truth", "The run could not be scored.", str(error))
                estimated = None
        summary = summarise(flight.bag.path, estimator, log, scores, ins_scores)
        (stage / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        page = report(summary, log, estimated, truth if estimated else None)
        (stage / "report.html").write_text(page, encoding="utf-8", errors="replace")
    return summary


def _ins_trajectory(log: RunLog) -> Trajectory:
    """Up to the first jump back in time."""
    c = log.columns()
    onward = np.logical_and.accumulate(np.diff(c["t"], prepend=-np.inf) >= 0)
    return Trajectory(c["t"][onward], np.column_stack([c["ins_x"], c["ins_y"], c["ins_z"]])[onward], None)
