"""Writes the figures and the summary of the paper's simulation."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.evaluation.results.summary import FORMAT_VERSION
from vio_nav.evaluation.svg_plot import BLUE, GREY, ORANGE, PALE, Line, plot
from vio_nav.simulation.paper_flight import ASSUMPTIONS, CASES, Errors

FILES = ("error.svg", "error_beside_ins.svg", "summary.json")
CAVEAT = (
    "paper_error_m and ins_error_m do not come from one error model. The method reaches its figure only if the "
    "attitude and distance errors average out from frame to frame, while the INS drifts because its errors persist. "
    "Fed by that same INS, the method errs as the case same_ins shows."
)


def write_reproduction(folder: Path, flights: list[Errors]) -> dict[str, Any]:
    """Write FILES, and return the summary."""
    minutes, ins = flights[0].t / 60, np.array([flight.ins for flight in flights])
    cases = {case: np.array([flight.by_case[case] for flight in flights]) for case in CASES}
    paper = cases["zero_mean"]
    median = Line("method, zero-mean errors", minutes, np.median(paper, axis=0), BLUE)
    each = [Line("" if i else "each seed", minutes[::10], errors[::10], PALE) for i, errors in enumerate(paper)]
    others = [
        Line("INS alone", minutes, np.median(ins, axis=0), ORANGE),
        Line("method, fed by that INS", minutes, np.median(cases["same_ins"], axis=0), GREY, dashed=True),
    ]
    (folder / FILES[0]).write_text(plot("Position error, and its median", "minutes", "metres", [*each, median]))
    (folder / FILES[1]).write_text(
        plot("Median position error beside the INS's", "minutes", "metres", [median, *others])
    )
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": "reproduce",
        "seeds": len(flights),
        "duration_s": float(flights[0].t[-1]),
        "paper_error_m": _spread(paper)["median"],
        "ins_error_m": _spread(ins)["median"],
        "paper_error_spread_m": _spread(paper),
        "ins_error_spread_m": _spread(ins),
        "cases": {case: {"what": CASES[case], "error_m": _spread(errors)} for case, errors in cases.items()},
        "caveat": CAVEAT,
        "assumptions": ASSUMPTIONS,
    }
    (folder / FILES[2]).write_text(json.dumps(summary, indent=2) + "\n")
    return summary


def _spread(errors: np.ndarray) -> dict[str, float]:
    """Summarise the final error over the seeds."""
    names = "min", "lower_quartile", "median", "upper_quartile", "max"
    return dict(zip(names, np.percentile(errors[:, -1], [0, 25, 50, 75, 100]).round(1).tolist(), strict=True))
