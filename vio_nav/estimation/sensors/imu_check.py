"""Whether the rates and accelerations belong to the attitude that comes with them. It needs no filter.

They do not where a driver reports degrees or g, takes gravity out, or pairs a gimbal's attitude with the airframe's
IMU. A difference in heading alone is left to the heading's monitor: a compass is the likelier cause.
"""

import math
from operator import sub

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
        self._rates = [0.0] * 6  # in the world: of the attitude, and of the gyro's difference from it
        self._powers = [0.0] * 6

    def differs(self, axes: slice) -> bool:
        """Whether the gyro does not turn as the attitude does, about these axes of the world."""
        return sum(self._powers[3:][axes]) > LARGEST_MISMATCH**2 * sum(self._powers[:3]) + LARGEST_BIAS**2

    def take(self, motion: Motion) -> None:
        before, self._R_wb = self._R_wb, None if "attitude" in motion.stale else motion.R_wb
        if (span := motion.imu) is None:
            return
        dt, R_wb = sum(span.dt.tolist()), self._R_wb
        force = span.dt.dot(span.forces) / dt
        lift = math.hypot(*force.tolist()) / 1.2 if R_wb is None else float(R_wb[2].dot(force))
        self._lift = lift if self._lift is None else self._lift - (lift - self._lift) * math.expm1(-dt / LIFT_TIME_S)
        is_plausible = LEAST_LIFT_MPS2 < self._lift < MOST_LIFT_MPS2 * (2 if R_wb is None else 1)
        self.wrong_lift_mps2 = None if is_plausible else self._lift
        if before is None or R_wb is None or not motion.dt:
            return
        by_attitude, by_gyro = rotations.log(R_wb.dot(before.T)).tolist(), R_wb.dot(span.dt.dot(span.rates)).tolist()
        turned, felt = math.hypot(*by_attitude), math.hypot(*by_gyro)
        if 0 < turned <= 2 * felt + JUMP * max(1.0, 10 * dt) / 2:  # otherwise the attitude is stuck, or has jumped
            quickly, slowly = -math.expm1(-dt / SMOOTHING_S), -math.expm1(-dt / MEMORY_S)
            for i, turn in enumerate([*by_attitude, *map(sub, by_gyro, by_attitude)]):
                self._rates[i] += (turn / dt - self._rates[i]) * quickly
                self._powers[i] += (self._rates[i] ** 2 - self._powers[i]) * slowly
