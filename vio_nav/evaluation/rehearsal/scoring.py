"""How the rehearsal went, by the firmware's own log: where it believed it was against where it was."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from vio_nav.core.geodesy import Place, offset
from vio_nav.evaluation.rehearsal.firmware import Log
from vio_nav.evaluation.rehearsal.scenarios import HOME
from vio_nav.recording.trajectory import Trajectory

TIMING_M = 0.3  # by which the truth may be out: SIM_STATE has no stamp
HEADING_MEDIAN_S = 5.0  # the two headings are logged at different moments, which shows in a quick turn


@dataclass
class Outcome:
    without_gnss_m: float
    worst_error_m: float
    final_error_m: float
    largest_jump_m: float
    landed_from_home_m: float | None
    ekf_failsafes: int
    within_three_sigma: float | None  # the share of the node's own errors
    heading_change_deg: float  # the range of the autopilot's heading error
    autopilot_within_three_sigma: float | None  # the share of the autopilot's errors, against the node's sigma

    @property
    def words(self) -> str:
        share, landed = self.within_three_sigma, self.landed_from_home_m
        covered = "" if share is None else f" {math.floor(100 * share)}% of the node's errors were within three sigma."
        ended = "" if landed is None else f"It landed {landed:.1f} m from home. "
        return (
            f"In {self.without_gnss_m:.0f} m without GNSS the autopilot was at worst {self.worst_error_m:.1f} m off, "
            f"and its position jumped by at most {self.largest_jump_m:.2f} m. Its heading error changed by "
            f"{self.heading_change_deg:.1f} degrees. {ended}EKF failsafes: {self.ekf_failsafes}.{covered}"
        )


def outcome_of(
    log: Log, lost_at_s: float, booted_at: float, odometry: np.ndarray, truth: Trajectory, has_landed: bool
) -> Outcome:
    """`lost_at_s` counts from boot, which was at `booted_at` on the clock of `odometry` and `truth`."""
    believed, true = _in_metres(log.believed), _in_metres(log.true)
    believed = believed[(believed[:, 0] >= max(lost_at_s, true[0, 0])) & (believed[:, 0] <= true[-1, 0])]
    t = believed[:, 0]
    at = _at(t, true)
    errors = believed[:, 1:] - at
    own = fed = None
    if len(odometry):
        misses = odometry[:, 1:3] - _at(odometry[:, 0], np.column_stack([truth.t, truth.position[:, :2]]))
        own = _covered(misses - misses[0], odometry[:, 3:])
        fed = _covered(errors, _at(t + booted_at, odometry[:, [0, 3, 4]]))
    return Outcome(
        without_gnss_m=float(np.hypot(*np.diff(at, axis=0).T).sum()),
        worst_error_m=float(np.hypot(*errors.T).max()),
        final_error_m=float(np.hypot(*errors[-1])),
        largest_jump_m=float(np.hypot(*np.diff(errors, axis=0).T).max()),
        landed_from_home_m=float(np.hypot(*true[-1, 1:])) if has_landed else None,
        ekf_failsafes=log.failsafes,
        within_three_sigma=own,
        heading_change_deg=_heading_change_deg(log, np.arange(t[0], t[-1], 0.1)),
        autopilot_within_three_sigma=fed,
    )


def _heading_change_deg(log: Log, t: np.ndarray) -> float:
    believed, true = (
        np.interp(t, table[:, 0], np.unwrap(np.radians(table[:, 1])))
        for table in (log.believed_heading, log.true_heading)
    )
    errors = median_filter(np.unwrap(believed - true), round(HEADING_MEDIAN_S / (t[1] - t[0])))
    return math.degrees(np.ptp(errors))


def _covered(errors: np.ndarray, variances: np.ndarray) -> float:
    return float((np.abs(errors) <= 3 * np.sqrt(variances) + TIMING_M).all(axis=1).mean())


def _in_metres(places: np.ndarray) -> np.ndarray:
    return np.array([(t, *offset(HOME, Place(latitude, longitude, 0.0))[:2]) for t, latitude, longitude in places])


def _at(t: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(t, table[:, 0], column) for column in table.T[1:]])
