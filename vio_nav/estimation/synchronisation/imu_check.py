"""Whether the rates and accelerations belong to the attitude that comes with them.

They do not where a driver reports degrees or g, takes gravity out, or pairs a gimbal's attitude with the airframe's
IMU.
"""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.estimation.synchronisation.history import ImuSpan

LEAST_LIFT_MPS2, MOST_LIFT_MPS2, LIFT_TIME_S = 4.5, 16.0, 3.0  # the mean upward force of anything that stays aloft
SMOOTHING_S, MEMORY_S = 1.0, 5.0
LARGEST_MISMATCH, LARGEST_BIAS = 0.6, 0.05  # as a share of the rate, and in rad/s
JUMP = 0.1  # rad in one step, beyond what the gyro could be mistaken for: the attitude was reset


class ImuCheck:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self.refused = False
        self._lift: float | None = None
        self._rates, self._powers = np.zeros((2, 3)), np.zeros(2)  # of the attitude, and of the gyro's difference

    def passes(self, span: ImuSpan, R_before: np.ndarray | None, R_now: np.ndarray | None) -> bool:
        """The attitudes are those at the span's ends, where there are any. A refusal is final."""
        if self.refused:
            return False
        dt, force = float(span.dt.sum()), span.mean_force
        lift = math.hypot(*force.tolist()) / 1.2 if R_now is None else float(R_now[2].dot(force))
        self._lift = lift if self._lift is None else self._lift - (lift - self._lift) * math.expm1(-dt / LIFT_TIME_S)
        if not LEAST_LIFT_MPS2 < self._lift < MOST_LIFT_MPS2 * (2 if R_now is None else 1):
            self._refuse(f"The accelerometer reads {self._lift:.1f} m/s^2 upward, where gravity would give 9.8.")
        elif R_before is not None and R_now is not None and self._rates_differ(span, R_before.T.dot(R_now), dt):
            self._refuse("The gyro does not turn as the attitude does.")
        return not self.refused

    def _rates_differ(self, span: ImuSpan, turn: np.ndarray, dt: float) -> bool:
        by_attitude, by_gyro = rotations.log(turn), span.dt.dot(span.rates)
        if not by_attitude.any():  # it is the attitude that is stuck
            return False
        if math.hypot(*by_attitude.tolist()) > 2 * math.hypot(*by_gyro.tolist()) + JUMP * max(1.0, 10 * dt) / 2:
            return False
        self._rates -= (np.array([by_attitude, by_gyro - by_attitude]) / dt - self._rates) * math.expm1(
            -dt / SMOOTHING_S
        )
        self._powers -= ((self._rates**2).sum(axis=1) - self._powers) * math.expm1(-dt / MEMORY_S)
        return bool(self._powers[1] > LARGEST_MISMATCH**2 * self._powers[0] + LARGEST_BIAS**2)

    def _refuse(self, cause: str) -> None:
        self.refused = True
        self._notices.add(
            "imu",
            f"{cause} The rates and accelerations are not used.",
            "They must be in rad/s and m/s^2, with gravity, and in the body frame of the attitude. For a gimbal's "
            "attitude, mark them absent with a covariance of -1.",
        )
