"""Drift, absolute trajectory error and relative pose error. docs/simulation.md defines them."""

from dataclasses import dataclass

import numpy as np

from vio_nav.core.errors import InputError
from vio_nav.recording.trajectory import Trajectory

SAME_TIME_S = 1e-3


@dataclass
class Scores:
    drift_percent: float | None  # None for a flight that goes nowhere
    worst_error_m: float
    distance_m: float
    coverage: float  # of the truth's time span
    ate_rmse_m: float
    rpe_rmse_m: float

    @property
    def drift_text(self) -> str:
        drift = "undefined" if self.drift_percent is None else f"{self.drift_percent:.2f}%"
        return f"{drift} ({self.worst_error_m:.1f} m in {self.distance_m:.0f} m)"


def interpolated(t: np.ndarray, known_t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(t, known_t, column) for column in values.T])


def horizontal_errors(estimate: Trajectory, truth: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The truth's times within the estimate's span, and the east and north errors with only the start aligned."""
    inside = _inside(truth, estimate)
    if inside.sum() < 2:
        raise InputError(
            f"The estimate ({estimate.t[0]:.1f} to {estimate.t[-1]:.1f} s) and the truth ({truth.t[0]:.1f} to "
            f"{truth.t[-1]:.1f} s) do not overlap in time. Give both in seconds of the same clock."
        )
    errors = interpolated(truth.t[inside], estimate.t, estimate.position[:, :2]) - truth.position[inside, :2]
    return truth.t[inside], errors - errors[0]


def score(estimate: Trajectory, truth: Trajectory) -> Scores:
    t, errors = horizontal_errors(estimate, truth)
    worst = float(np.linalg.norm(errors, axis=1).max())
    distance = float(np.linalg.norm(np.diff(truth.position[:, :2], axis=0), axis=1).sum())
    estimate_times = estimate.t[_inside(estimate, truth)]
    sparser = estimate_times if 1 < len(estimate_times) < len(t) else t
    estimated, true = _resampled(estimate, sparser), _resampled(truth, sparser)
    return Scores(
        drift_percent=100 * worst / distance if distance > 0 else None,
        worst_error_m=worst,
        distance_m=distance,
        coverage=float(np.ptp(t) / np.ptp(truth.t)),
        ate_rmse_m=_ate(estimated.position, true.position),
        rpe_rmse_m=_rpe(estimated, true),
    )


def _inside(trajectory: Trajectory, other: Trajectory) -> np.ndarray:
    return (trajectory.t >= other.t[0] - SAME_TIME_S) & (trajectory.t <= other.t[-1] + SAME_TIME_S)


def _resampled(trajectory: Trajectory, t: np.ndarray) -> Trajectory:
    quaternions = trajectory.quat_xyzw
    if quaternions is not None:
        flips = np.where(np.einsum("ni,ni->n", quaternions[1:], quaternions[:-1]) < 0, -1, 1)
        quaternions = interpolated(t, trajectory.t, quaternions * np.cumprod([1, *flips])[:, None])
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    return Trajectory(t, interpolated(t, trajectory.t, trajectory.position), quaternions)


def _ate(estimated: np.ndarray, true: np.ndarray) -> float:
    """After the best rigid alignment, without scale."""
    estimated, true = estimated - estimated.mean(axis=0), true - true.mean(axis=0)
    u, _, vt = np.linalg.svd(estimated.T @ true)
    u[:, 2] *= np.sign(np.linalg.det(u @ vt))
    return _rms(estimated @ u @ vt - true)


def _rpe(estimated: Trajectory, true: Trajectory) -> float:
    """Of the translation from each pose to the next, in the body frame if both have attitudes."""
    steps = [np.diff(trajectory.position, axis=0) for trajectory in (estimated, true)]
    if estimated.quat_xyzw is not None and true.quat_xyzw is not None:
        steps = [_in_body(steps[0], estimated.quat_xyzw[:-1]), _in_body(steps[1], true.quat_xyzw[:-1])]
    return _rms(steps[0] - steps[1])


def _in_body(vectors: np.ndarray, quat_xyzw: np.ndarray) -> np.ndarray:
    axis, w = -quat_xyzw[:, :3], quat_xyzw[:, 3:]
    return vectors + 2 * np.cross(axis, np.cross(axis, vectors) + w * vectors)


def _rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))
