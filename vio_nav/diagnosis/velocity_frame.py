"""Tests whether the velocity is in the frame that the settings give.

The aircraft rocks. A velocity in the wrong frame then changes in ways that the accelerometer does not feel, even on a
straight line, and the same numbers read in the right frame do not.
"""

import math

import numpy as np

from vio_nav.core.rotations import ENU_FROM_NED, FLU_FROM_FRD
from vio_nav.diagnosis.finding import Finding
from vio_nav.synchronisation.alignment import Motion

AXES = np.array([np.eye(3), FLU_FROM_FRD, ENU_FROM_NED, np.diag([1.0, 1, -1])])
STEP_S, MEMORY_S = 0.3, 10.0
NOISE_MPS2 = 0.15
CONVINCING, LEAST_LEAD = 12.0, 2.0  # a log-likelihood ratio, and the ratio of the costs
MISREAD = Finding(
    "velocity_frame",
    "The INS velocity is in another frame than it was read in: only then does it change as the accelerometer feels.",
    "`vio-nav check` finds the right ins.velocity_frame.",
)


class VelocityCheck:
    def __init__(self) -> None:
        self.is_misread = False
        self._readings: np.ndarray | None = None  # at the start of the step; the first is the present reading
        self._misses: np.ndarray | None = None  # of the step before
        self._felt, self._seconds, self._costs = np.zeros(3), 0.0, np.zeros(4 * len(AXES))
        self._R_wb = np.eye(3)

    def take(self, motion: Motion) -> None:
        R_before, self._R_wb = self._R_wb, motion.R_wb
        if motion.imu is None or "velocity" in motion.stale or "attitude" in motion.stale:
            self._readings = self._misses = None
            return
        self._felt = self._felt + (R_before + motion.R_wb).dot(motion.imu.dt.dot(motion.imu.forces)) / 2
        self._seconds += motion.dt
        if self._readings is not None and self._seconds < STEP_S:
            return
        as_sent = np.concatenate([AXES.dot(motion.velocity), AXES.dot(motion.velocity.dot(motion.R_wb))])
        readings = np.concatenate([as_sent, as_sent.dot(motion.R_wb.T)])
        if self._readings is not None:
            self._compare((readings - self._readings - self._felt) / self._seconds)
        self._readings, self._felt, self._seconds = readings, np.zeros(3), 0.0

    def _compare(self, misses: np.ndarray) -> None:
        """Compare the velocity's accelerations with the IMU's.

        Only changes count: gravity, a bias and a tilt are steady.
        """
        before, self._misses = self._misses, misses
        if before is not None:
            cost = 2 * np.log1p(((misses - before) ** 2).sum(axis=1) / (3 * NOISE_MPS2**2))
            self._costs = math.exp(-self._seconds / MEMORY_S) * self._costs + cost
            self.is_misread = bool(self._costs[0] > max(LEAST_LEAD * self._costs.min(), self._costs.min() + CONVINCING))
