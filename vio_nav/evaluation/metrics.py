"""Computes drift, absolute trajectory error and relative pose error. docs/simulation.md defines them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import InputError
from vio_nav.recording.trajectory import Trajectory

SAME_TIME_S = 1e-3
LONGEST_GAP_S, LONGEST_GAP_INTERVALS = 1.0, 10  # beyond both, the truth is not interpolated
LARGEST_TILT = math.radians(30)  # between two attitudes that are of the same body axes


Spans = Sequence[tuple[float, float]]  # of time, which do not overlap


class Drift(NamedTuple):
    """The worst horizontal error without GNSS, over the horizontal distance flown without GNSS."""

    worst_error_m: float
    distance_m: float

    @classmethod
    def of(cls, t: np.ndarray, errors: np.ndarray, true: np.ndarray, with_gnss: Spans) -> "Drift":
        """Measure it from the errors and the true positions at the times `t`, both (n, 2)."""
        flown = np.append(0, np.linalg.norm(np.diff(true, axis=0), axis=1).cumsum())
        distance, is_unaided = float(flown[-1]), np.ones(len(t), bool)
        for start, end in with_gnss:
            distance -= float(np.ptp(np.interp([start, end], t, flown)))
            is_unaided &= (t < start) | (t > end)
        return cls(float(np.linalg.norm(errors[is_unaided], axis=1).max(initial=0)), distance * is_unaided.any().item())

    @property
    def percent(self) -> float | None:
        return 100 * self.worst_error_m / self.distance_m if self.distance_m > 0 else None


@dataclass
class Scores:
    drift_percent: float | None  # over the truth's whole path; None for a flight that goes nowhere
    worst_error_m: float
    distance_m: float
    coverage: float  # of the truth's time span
    ate_rmse_m: float
    rpe_rmse_m: float
    ate_position_yaw_rmse_m: float
    unaided_drift_percent: float | None  # these three are a Drift's
    unaided_worst_error_m: float
    unaided_distance_m: float

    @property
    def drift_text(self) -> str:
        if (percent := self.unaided_drift_percent) is None:
            return f"{self.worst_error_m:.1f} m at most, with no distance flown without GNSS"
        return f"{percent:.2f}% ({self.unaided_worst_error_m:.1f} m in {self.unaided_distance_m:.0f} m) without GNSS"


def interpolated(t: np.ndarray, known_t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(t, known_t, column) for column in values.T])


def is_measured(t: np.ndarray, truth: Trajectory) -> np.ndarray:
    """Tell which times lie within the truth, and in none of its gaps, such as outside a motion capture's room."""
    longest_s = max(LONGEST_GAP_S, LONGEST_GAP_INTERVALS * float(np.median(np.diff(truth.t))))
    before, after = np.searchsorted(truth.t, t + SAME_TIME_S, "right") - 1, np.searchsorted(truth.t, t - SAME_TIME_S)
    is_inside = (before >= 0) & (after < len(truth.t))
    return is_inside & (truth.t.take(after, mode="clip") - truth.t.take(before, mode="clip") <= longest_s)


def horizontal_errors(estimate: Trajectory, truth: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Give the truth's times within the estimate's span, and the east and north errors with the start aligned."""
    inside = _inside(truth, estimate)
    if inside.sum() < 2:
        raise InputError(
            f"The estimate ({estimate.t[0]:.1f} to {estimate.t[-1]:.1f} s) and the truth ({truth.t[0]:.1f} to "
            f"{truth.t[-1]:.1f} s) do not overlap in time. Give both in seconds of the same clock."
        )
    errors = interpolated(truth.t[inside], estimate.t, estimate.position[:, :2]) - truth.position[inside, :2]
    return truth.t[inside], errors - errors[0]


def score(estimate: Trajectory, truth: Trajectory, with_gnss: Spans = ()) -> Scores:
    """Score an estimate against the truth. `with_gnss` holds the spans of time that do not count for the drift."""
    t, errors = horizontal_errors(estimate, truth)
    drift = Drift.of(t, errors, truth.position[_inside(truth, estimate), :2], with_gnss)
    worst = float(np.linalg.norm(errors, axis=1).max())
    distance = float(np.linalg.norm(np.diff(truth.position[:, :2], axis=0), axis=1).sum())
    sparser, measured = _common_times(estimate, truth), _common_times(estimate, truth, skips_gaps=True)
    estimated, true = _resampled(estimate, sparser), _resampled(truth, sparser)
    return Scores(
        drift_percent=100 * worst / distance if distance > 0 else None,
        worst_error_m=worst,
        distance_m=distance,
        coverage=float(np.ptp(t) / np.ptp(truth.t)),
        ate_rmse_m=_ate(estimated.position, true.position),
        rpe_rmse_m=_rpe(estimated, true),
        ate_position_yaw_rmse_m=_ate_position_yaw(*(_centred(each, measured) for each in (estimate, truth))),
        unaided_drift_percent=drift.percent,
        unaided_worst_error_m=drift.worst_error_m,
        unaided_distance_m=drift.distance_m,
    )


def heading_difference(estimate: Trajectory, truth: Trajectory) -> tuple[float, bool]:
    """Find the turn about the vertical from the estimate's world to the truth's, and whether the first pose gave it.

    Where either has no attitudes, or they are of other body axes, it is the turn that best fits the positions.
    """
    first_t = horizontal_errors(estimate, truth)[0][:1]
    estimated, true = (_resampled(each, first_t).quat_xyzw for each in (estimate, truth))
    if estimated is not None and true is not None:
        R = rotations.matrix_from_xyzw(true[0].tolist()) @ rotations.matrix_from_xyzw(estimated[0].tolist()).T
        if R[2, 2] > math.cos(LARGEST_TILT):
            return _nearest_yaw(R), True
    t = _common_times(estimate, truth, skips_gaps=True)
    return _nearest_yaw(_centred(truth, t).T @ _centred(estimate, t)), False


def turned(trajectory: Trajectory, yaw: float) -> Trajectory:
    """Turn a trajectory anticlockwise about the vertical through its world's origin."""
    quaternions, c, s = trajectory.quat_xyzw, math.cos(yaw / 2), math.sin(yaw / 2)
    if quaternions is not None:
        quaternions = quaternions @ np.array([[c, s, 0, 0], [-s, c, 0, 0], [0, 0, c, -s], [0, 0, s, c]])
    return Trajectory(trajectory.t, trajectory.position @ _about_vertical(yaw).T, quaternions)


def _common_times(estimate: Trajectory, truth: Trajectory, skips_gaps: bool = False) -> np.ndarray:
    """Choose the times at which to compare: those of the sparser trajectory, within the other."""
    estimate_times = estimate.t[is_measured(estimate.t, truth) if skips_gaps else _inside(estimate, truth)]
    truth_times = truth.t[_inside(truth, estimate)]
    return estimate_times if 1 < len(estimate_times) < len(truth_times) else truth_times


def _centred(trajectory: Trajectory, t: np.ndarray) -> np.ndarray:
    positions = interpolated(t, trajectory.t, trajectory.position)
    return positions - positions.mean(axis=0)


def _nearest_yaw(M: np.ndarray) -> float:
    """Find the turn R about the vertical that maximises trace(R' M)."""
    return math.atan2(M[1, 0] - M[0, 1], M[0, 0] + M[1, 1])


def _about_vertical(yaw: float) -> np.ndarray:
    return rotations.exp(np.array([0.0, 0.0, yaw]))


def _ate_position_yaw(estimated: np.ndarray, true: np.ndarray) -> float:
    """Give the RMS error of centred positions after the best yaw: the four freedoms that a VIO cannot observe."""
    return _rms(estimated @ _about_vertical(_nearest_yaw(true.T @ estimated)).T - true)


def _inside(trajectory: Trajectory, other: Trajectory) -> np.ndarray:
    return (trajectory.t >= other.t[0] - SAME_TIME_S) & (trajectory.t <= other.t[-1] + SAME_TIME_S)


def _resampled(trajectory: Trajectory, t: np.ndarray) -> Trajectory:
    near = slice(max(int(np.searchsorted(trajectory.t, t[0])) - 1, 0), np.searchsorted(trajectory.t, t[-1]) + 1)
    quaternions = trajectory.quat_xyzw
    if quaternions is not None:
        quaternions = quaternions[near]
        flips = np.where(np.einsum("ni,ni->n", quaternions[1:], quaternions[:-1]) < 0, -1, 1)
        quaternions = interpolated(t, trajectory.t[near], quaternions * np.append(1, flips).cumprod()[:, None])
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    return Trajectory(t, interpolated(t, trajectory.t, trajectory.position), quaternions)


def _ate(estimated: np.ndarray, true: np.ndarray) -> float:
    """Give the absolute trajectory error after the best rigid alignment, without scale."""
    estimated, true = estimated - estimated.mean(axis=0), true - true.mean(axis=0)
    u, _, vt = np.linalg.svd(estimated.T @ true)
    u[:, 2] *= np.sign(np.linalg.det(u @ vt))
    return _rms(estimated @ u @ vt - true)


def _rpe(estimated: Trajectory, true: Trajectory) -> float:
    """Give the RMS error of the translation from each pose to the next, in the body frame if both have attitudes."""
    steps = [np.diff(trajectory.position, axis=0) for trajectory in (estimated, true)]
    if estimated.quat_xyzw is not None and true.quat_xyzw is not None:
        steps = [_in_body(steps[0], estimated.quat_xyzw[:-1]), _in_body(steps[1], true.quat_xyzw[:-1])]
    return _rms(steps[0] - steps[1])


def _in_body(vectors: np.ndarray, quat_xyzw: np.ndarray) -> np.ndarray:
    axis, w = -quat_xyzw[:, :3], quat_xyzw[:, 3:]
    return vectors + 2 * np.cross(axis, np.cross(axis, vectors) + w * vectors)


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))
