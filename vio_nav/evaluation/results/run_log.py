"""The estimates of one run: written out row by row, and kept in a bounded form for the summary and the report."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, TextIO

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Estimate, State
from vio_nav.evaluation.results.presence import Presence
from vio_nav.recording.trajectory import seconds_text, tum_line

CSV_HEADER = (
    "t,x,y,z,var_x,var_y,var_z,state,cov_xy,qx,qy,qz,qw,vx,vy,vz,ins_x,ins_y,ins_z,features,inliers,iterations,resets,"
    "latitude,longitude,recognitions,altitude\n"
)
CSV_ROW = "%s" + ",%.4f" * 3 + ",%.6g" * 3 + ",%s,%.6g" + ",%.8f" * 4 + ",%.4f" * 6 + ",%s" * 8 + "\n"
MOST_POINTS, MOST_SPELLS, MOST_RECOGNISED = 3000, 200, 1000
WEAK_INLIERS = 15


class Point(NamedTuple):
    t: float
    elapsed_s: float  # runs on through a reset
    x: float
    y: float
    z: float
    ins_x: float
    ins_y: float
    ins_z: float  # NaN with no barometer
    sigma_m: float
    height_sigma_m: float
    resets: int
    features: int
    inliers: int
    processing_ms: float
    is_weak: bool  # vision was
    east_sigma_m: float
    north_sigma_m: float
    frame: int  # its number


class Spell(NamedTuple):
    start_s: float
    end_s: float
    state: str


class Recognised(NamedTuple):
    at_s: float  # from the first frame, as is the next
    first_seen_s: float
    correction_m: float
    x: float
    y: float


def place_cells(place: Iterable[float]) -> list[str]:
    """Format latitude, longitude and altitude for a table, where what is unknown is empty."""
    return [f"{each:.{digits}f}" * math.isfinite(each) for each, digits in zip(place, (8, 8, 3), strict=True)]


class RunLog:
    def __init__(self, trajectory: TextIO, table: TextIO) -> None:
        self._trajectory, self._table = trajectory, table
        table.write(CSV_HEADER)
        self.states: Counter[str] = Counter()
        self.excluded: Counter[str] = Counter()  # frames, by source
        self.presence = Presence()
        self.ins_until_s: float | None = None  # from the first frame; None with no velocity
        self.spells: list[Spell] = []  # without usable vision; the longest, if there are very many
        self.distance_m = self.processing_s = self.slowest_s = self.elapsed_s = 0.0
        self.last: Estimate | None = None
        self._points: list[Point] = []
        self.standing = 0  # frames on the ground, with no need of vision
        self.recognised: list[Recognised] = []  # the largest corrections, if there are very many
        self._stride = 1
        self._places = array("d")
        self.place_variances = array("f")  # east and north in turn, for each row of `track`

    @property
    def frames(self) -> int:
        return self.states.total()

    @property
    def has_ins_ended(self) -> bool:
        return self.ins_until_s is None or self.ins_until_s < self.elapsed_s - 1

    def add(self, estimate: Estimate) -> None:
        self._write(estimate)
        self.presence.add(estimate)
        for source in estimate.excluded:
            self.excluded[source] += 1
        if estimate.place and estimate.located:
            latitude, longitude, altitude = estimate.place
            self._places.extend((estimate.t, round(latitude, 8), round(longitude, 8), altitude))
            self.place_variances.extend(estimate.located.covariance.diagonal()[:2].tolist())
        last, self.last = self.last, estimate
        before_s = self.elapsed_s
        if last and last.resets == estimate.resets:
            self.elapsed_s += estimate.t - last.t
            self.distance_m += math.dist(estimate.position.tolist()[:2], last.position.tolist()[:2])
        if self.presence.ins_until_t == estimate.t:
            self.ins_until_s = self.elapsed_s
        is_standing = estimate.is_standing and estimate.state is State.DEAD_RECKONING
        self.standing += is_standing
        if estimate.state not in (State.TRACKING, State.STARTING) and not is_standing:
            goes_on = last and last.state is estimate.state and not last.is_standing and self.spells
            start_s = self.spells.pop().start_s if goes_on else before_s
            if len(self.spells) >= MOST_SPELLS:
                self.spells.remove(min(self.spells, key=lambda spell: spell.end_s - spell.start_s))
            self.spells.append(Spell(start_s, self.elapsed_s, estimate.state.value))
        if found := estimate.recognition:
            if len(self.recognised) >= MOST_RECOGNISED:
                self.recognised.remove(min(self.recognised, key=lambda each: each.correction_m))
            first_seen_s = self.elapsed_s - (estimate.t - found.seen_t)
            self.recognised.append(
                Recognised(self.elapsed_s, first_seen_s, found.correction_m, *estimate.position[:2].tolist())
            )
        if self.frames % self._stride == 0:
            self._points.append(self._point(estimate, self.frames))
            if len(self._points) > MOST_POINTS:
                self._points, self._stride = self._points[::2], 2 * self._stride
        self.states[estimate.state.value] += 1
        self.processing_s += estimate.processing_s
        self.slowest_s = max(self.slowest_s, estimate.processing_s)

    @property
    def track(self) -> np.ndarray:
        """Rows of time, latitude, longitude and altitude, for the frames that have a place."""
        return np.array(self._places).reshape(-1, 4)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the run's columns, evenly thinned, by the field names of Point."""
        points = [*self._points, self._point(self.last, self.frames - 1)] if self.last else []
        return dict(zip(Point._fields, np.array(points).T, strict=True))

    def ins_track(self) -> np.ndarray:
        """Return rows of time, east, north and up by the INS alone, for as long as it had a velocity."""
        c = self.columns()
        known = c["elapsed_s"] <= (-1.0 if self.ins_until_s is None else self.ins_until_s)
        return np.column_stack([c["t"], c["ins_x"], c["ins_y"], np.nan_to_num(c["ins_z"])])[known]

    def _point(self, e: Estimate, frame: int) -> Point:
        (x, y, z), (ins_x, ins_y, ins_z) = e.position.tolist(), e.ins_position.tolist()
        vision = (
            e.features,
            e.inliers,
            1e3 * e.processing_s,
            e.state is not State.STARTING and (e.state is not State.TRACKING or e.inliers < WEAK_INLIERS),
        )
        ins = ins_x, ins_y, ins_z if self.presence.has_barometer else math.nan
        east, north, up = map(math.sqrt, e.position_covariance.diagonal().tolist())
        sigmas = max(east, north), up
        return Point._make((e.t, self.elapsed_s, x, y, z, *ins, *sigmas, e.resets, *vision, east, north, frame))

    def _write(self, e: Estimate) -> None:
        position, quaternion, P = e.position.tolist(), rotations.xyzw_from_matrix(e.R_wb), e.position_covariance
        self._trajectory.write(tum_line(e.stamp_ns, position, quaternion))
        (var_x, cov_xy, _), (_, var_y, _), (_, _, var_z) = P.tolist()
        latitude, longitude, altitude = place_cells(e.place or (math.nan,) * 3)
        cells = seconds_text(e.stamp_ns), *position, var_x, var_y, var_z, e.state.value, cov_xy, *quaternion
        counts = e.features, e.inliers, e.solver_iterations, e.resets, latitude, longitude, e.recognitions, altitude
        self._table.write(CSV_ROW % (*cells, *e.velocity.tolist(), *e.ins_position.tolist(), *counts))
