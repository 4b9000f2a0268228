"""How the rehearsal went, by the firmware's own log: where it believed it was (POS) against where it was (SIM)."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pymavlink.DFReader import DFReader_binary

from vio_nav.core.geodesy import Place, offset
from vio_nav.evaluation.rehearsal.scenarios import HOME
from vio_nav.recording.trajectory import Trajectory

EKF_FAILSAFE = 17  # the subsystem of an ERR record
TIMING_M = 0.3  # by which the truth may be out: SIM_STATE has no stamp


@dataclass
class Outcome:
    without_gnss_m: float
    worst_error_m: float
    final_error_m: float
    largest_jump_m: float
    landed_from_home_m: float
    ekf_failsafes: int
    within_three_sigma: float | None  # the share of the node's own errors

    @property
    def words(self) -> str:
        share = self.within_three_sigma
        covered = "" if share is None else f" {math.floor(100 * share)}% of the node's errors were within three sigma."
        return (
            f"In {self.without_gnss_m:.0f} m without GNSS the autopilot was at worst {self.worst_error_m:.1f} m off, "
            f"and its position jumped by at most {self.largest_jump_m:.2f} m. It landed "
            f"{self.landed_from_home_m:.1f} m from home. EKF failsafes: {self.ekf_failsafes}.{covered}"
        )


def outcome_of(log: Path, lost_at_s: float, odometry: np.ndarray, truth: Trajectory) -> Outcome:
    reader, failsafes = DFReader_binary(str(log)), 0
    rows: dict[str, list[tuple[float, ...]]] = {"POS": [], "SIM": []}
    while record := reader.recv_match(type=["POS", "SIM", "ERR"]):
        if record.get_type() == "ERR":
            failsafes += record.Subsys == EKF_FAILSAFE and record.ECode != 0
        else:
            rows[record.get_type()].append((record.TimeUS / 1e6, *offset(HOME, Place(record.Lat, record.Lng, 0.0))[:2]))
    reader.close()
    believed, true = np.array(rows["POS"]), np.array(rows["SIM"])
    believed = believed[(believed[:, 0] >= max(lost_at_s, true[0, 0])) & (believed[:, 0] <= true[-1, 0])]
    at = _at(believed[:, 0], true[:, 0], true[:, 1:])
    errors = believed[:, 1:] - at
    within = None
    if len(odometry):
        misses = odometry[:, 1:3] - _at(odometry[:, 0], truth.t, truth.position)
        within = float((np.abs(misses - misses[0]) <= 3 * np.sqrt(odometry[:, 3:]) + TIMING_M).all(axis=1).mean())
    return Outcome(
        without_gnss_m=float(np.hypot(*np.diff(at, axis=0).T).sum()),
        worst_error_m=float(np.hypot(*errors.T).max()),
        final_error_m=float(np.hypot(*errors[-1])),
        largest_jump_m=float(np.hypot(*np.diff(errors, axis=0).T).max()),
        landed_from_home_m=float(np.hypot(*true[-1, 1:])),
        ekf_failsafes=failsafes,
        within_three_sigma=within,
    )


def _at(t: np.ndarray, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(t, times, points[:, axis]) for axis in (0, 1)])
