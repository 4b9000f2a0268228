"""The output predictor: the filter's state, carried by the IMU to the time that is asked for.

The place on Earth is the filter's, and may jump. `odom` follows the travel at once and every correction gradually.
Its error is then the filter's plus the lag, which is known, so the lag's square is added to its covariance.
"""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Estimate, Located, State
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.probes import Mixture
from vio_nav.estimation.state import ATTITUDE, MOTION, POSITION, VELOCITY
from vio_nav.estimation.window.visual_updater import UNKNOWN_DEPTH

TIME_S = 0.3  # in which a correction is let in,
RATE_MPS, RATE_BY_SPEED = 2.0, 0.1  # but no faster than this


def longest_correction_m(elapsed_s: float, travelled_m: float) -> float:
    """Between photos seconds apart there is no smoothness to keep, so the limit opens with the interval."""
    return (RATE_MPS * elapsed_s + RATE_BY_SPEED * travelled_m) * (1 + elapsed_s)


class OutputPredictor:
    def __init__(self) -> None:
        self._position = np.zeros(3)
        self._elapsed_s = self._travelled_m = 0.0

    def advance(self, travel: np.ndarray, dt: float) -> None:
        travel = travel if math.isfinite(travel.sum()) else np.zeros(3)
        self._position = self._position + travel
        self._elapsed_s += dt
        self._travelled_m += math.hypot(*travel.tolist())

    def estimate(
        self, state: Filter, mixture: Mixture, stamp_ns: int, status: State, deviation: np.ndarray
    ) -> Estimate:
        """Publish the mixture of the fault hypotheses. `deviation` is the three-frame solution's from the filter."""
        now, P, gnss, (shift, spread) = state.nominal, state.covariance, state.gnss, mixture
        mixed, best = P[MOTION, MOTION] + spread[MOTION, MOTION], now.position + shift[POSITION]
        position = self._towards(best + deviation)
        place = now.position + deviation + now.x[gnss.origin] + shift[MOTION.stop :]
        located = Located(place, gnss.place_covariance(P) + spread[MOTION.stop :, MOTION.stop :], False)
        return Estimate(
            stamp_ns=stamp_ns,
            state=status,
            position=position,
            R_wb=rotations.exp(shift[ATTITUDE]).dot(now.R_wb),
            velocity=now.velocity + shift[VELOCITY],
            angular_velocity=now.rate,
            position_covariance=mixed[POSITION, POSITION] + np.diag((position - best) ** 2),
            attitude_covariance=mixed[ATTITUDE, ATTITUDE],
            velocity_covariance=mixed[VELOCITY, VELOCITY],
            is_inertial=now.is_inertial,
            acceleration=now.acceleration,
            depth=state.scene.height(now.x) if state.scene.height_sigma(now.x, P) < UNKNOWN_DEPTH else None,
            is_standing=state.zero_velocity.is_standing,
            located=located._replace(is_aided=gnss.is_aiding(state.inputs.t)) if gnss.has_begun else None,
        )

    def _towards(self, target: np.ndarray) -> np.ndarray:
        step = (target - self._position) * -math.expm1(-self._elapsed_s / TIME_S)
        longest = longest_correction_m(self._elapsed_s, self._travelled_m)
        if math.isfinite(length := math.hypot(*step.tolist())):
            self._position = self._position + step * min(1.0, longest / max(length, 1e-12))
        self._elapsed_s = self._travelled_m = 0.0
        return self._position
