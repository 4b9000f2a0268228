"""Judges whether a sigma is consistent with the true errors: judged from both sides, and with no slack."""

from dataclasses import dataclass

import numpy as np

from vio_nav.evaluation.metrics import interpolated, is_measured
from vio_nav.recording.trajectory import Trajectory

LEAST_WITHIN_3_SIGMA = 0.95
GAUSSIAN_MEDIAN = 0.67  # of |error| / sigma
CHANCE_FACTOR = 3.0  # one flight's errors are strongly correlated, so its median strays by about this much
LEAST_SIGMA_M = 1e-6


@dataclass
class Consistency:
    within_3_sigma_strict: float  # the share of the poses whose error is within three sigma on every axis
    median_error_over_sigma: float  # over all poses and axes

    @classmethod
    def of(cls, errors: np.ndarray, sigmas: np.ndarray) -> "Consistency":
        """Compare errors with their sigmas, both of shape (poses, axes)."""
        ratios = np.abs(errors) / np.maximum(sigmas, LEAST_SIGMA_M)
        return cls(float(np.mean((ratios <= 3).all(axis=1))), float(np.median(ratios)))

    @property
    def is_too_small(self) -> bool:
        share, median = self.within_3_sigma_strict, self.median_error_over_sigma
        return share < LEAST_WITHIN_3_SIGMA or median > GAUSSIAN_MEDIAN * CHANCE_FACTOR

    @property
    def words(self) -> str:
        """Give the judgement and its figures, to follow "sigma is"."""
        share, median = self.within_3_sigma_strict, self.median_error_over_sigma
        if self.is_too_small:
            judgement = "too small"
        else:
            judgement = "larger than needed" if median < GAUSSIAN_MEDIAN / CHANCE_FACTOR else "consistent"
        return (
            f"{judgement}: {share:.0%} of the errors lie within three sigma, and the median error is {median:.2f} "
            f"sigma, where {GAUSSIAN_MEDIAN} is right"
        )


def errors_and_sigmas(columns: dict[str, np.ndarray], truth: Trajectory) -> tuple[np.ndarray, np.ndarray] | None:
    """Give a run's errors and sigmas (n, 3) up to its first reset, with only the start aligned.

    `columns` are a RunLog's. None if the truth covers fewer than two of its poses.
    """
    c = columns
    kept = is_measured(c["t"], truth) & (c["resets"] == c["resets"][0])
    if kept.sum() < 2:
        return None
    errors = np.column_stack([c[axis][kept] for axis in "xyz"]) - interpolated(c["t"][kept], truth.t, truth.position)
    sigmas = np.column_stack([c[name][kept] for name in ("east_sigma_m", "north_sigma_m", "height_sigma_m")])
    return errors[1:] - errors[0], sigmas[1:]
