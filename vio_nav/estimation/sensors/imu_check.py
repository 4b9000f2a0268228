"""Whether the rates and accelerations belong to the attitude that comes with them. It needs no filter.

They do not where a driver reports degrees or g, takes gravity out, or pairs a gimbal's attitude with the airframe's
IMU. A difference in heading alone is left to the heading's monitor: a compass is the likelier cause.
"""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.synchronisation.alignment import Motion

LEAST_LIFT_MPS2, MOST_LIFT_MPS2, LIFT_TIME_S = 4.5, 16.0, 3.0  # the mean upward force of anything that stays aloft
SMOOTHING_S, MEMORY_S = 1.0, 5.0
LARGEST_MISMATCH, LARGEST_BIAS = 0.6, 0.05  # as a share of the rate, and in rad/s
JUMP = 0.1  # rad in one step, beyond what the gyro could be mistaken for: the attitude was reset


class ImuCheck:
    def __init__(self) -> None:
        self.wrong_lift_mps2: float | None = None
        self._lift: float | None = None
        self._R_wb: np.ndarray | None = None
        self._rates = np.zeros((2, 3))  # in the world: of the attitude, and of the gyro's difference from it
        self._powers = np.zeros((2, 3))

    def differs(self, axes: slice) -> bool:
        """Whether the gyro does not turn as the attitude does, about these axes of the world."""
        return bool(self._powers[1, axes].sum() > LARGEST_MISMATCH**2 * self._powers[0].sum() + LARGEST_BIAS**2)

    def take(self, motion: Motion) -> None:
        before, self._R_wb = self._R_wb, None if "attitude" in motion.stale else motion.R_wb
        if (span := motion.imu) is None:
            return
        dt, force, R_wb = float(span.dt.sum()), span.mean_force, self._R_wb
        lift = math.hypot(*force.tolist()) / 1.2 if R_wb is None else float(R_wb[2].dot(force))
        self._lift = lift if self._lift is None else self._lift - (lift - self._lift) * math.expm1(-dt / LIFT_TIME_S)
        is_plausible = LEAST_LIFT_MPS2 < self._lift < MOST_LIFT_MPS2 * (2 if R_wb is None else 1)
        self.wrong_lift_mps2 = None if is_plausible else self._lift
        if before is None or R_wb is None or not motion.dt:
            return
        by_attitude, by_gyro = rotations.log(R_wb.dot(before.T)), R_wb.dot(span.dt.dot(span.rates))
        turned, felt = math.hypot(*by_attitude.tolist()), math.hypot(*by_gyro.tolist())
        if 0 < turned <= 2 * felt + JUMP * max(1.0, 10 * dt) / 2:  # otherwise the attitude is stuck, or has jumped
            rates = np.array([by_attitude, by_gyro - by_attitude]) / dt
            self._rates -= (rates - self._rates) * math.expm1(-dt / SMOOTHING_S)
            self._powers -= (self._rates**2 - self._powers) * math.expm1(-dt / MEMORY_S)
