"""The estimator's inner figures over time, for the report: its motion, its biases, and each source's test."""

import math
from array import array

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Estimate
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.sources import SOURCES

INTERVAL_S, MOST_POINTS = 0.19, 3000
BIASES = {"gyro": 3, "accelerometer": 3, "heading": 1, "barometer": 1}  # the sources, and their axes
WIDTHS = {"time": 1, "velocity": 3, "attitude": 3, "place_sigma": 1, **BIASES, "tests": len(SOURCES)}


class Traces:
    def __init__(self) -> None:
        self._rows, self._last_s = array("f"), -math.inf

    def add(self, elapsed_s: float, e: Estimate, solution: Solution | None) -> None:
        if elapsed_s - self._last_s < INTERVAL_S:
            return
        self._last_s = elapsed_s
        place_sigma = math.sqrt(max(*e.located.covariance.diagonal()[:2].tolist(), 0.0)) if e.located else math.nan
        row = [elapsed_s, *e.velocity.tolist(), *rotations.rpy_from_matrix(e.R_wb).tolist(), place_sigma]
        if solution:
            x, states = solution.filter.nominal.x, solution.filter.faults.offsets
            row += [value for name in BIASES for value in x[states[name]].tolist()]
            found = {each.source: each.probability for each in solution.probes.suspects()}
            row += [found[source.name] for source in SOURCES]
        self._rows.extend(row + [math.nan] * (sum(WIDTHS.values()) - len(row)))

    def columns(self) -> dict[str, np.ndarray]:
        """Return (n, width) for each of WIDTHS, thinned. A test keeps its peaks."""
        rows = np.array(self._rows, float).reshape(-1, sum(WIDTHS.values()))
        full = dict(zip(WIDTHS, np.hsplit(rows, np.cumsum(list(WIDTHS.values()))[:-1]), strict=True))
        kept = np.arange(0, len(rows), math.ceil(len(rows) / MOST_POINTS))
        return {name: each[kept] for name, each in full.items()} | {"tests": np.maximum.reduceat(full["tests"], kept)}
