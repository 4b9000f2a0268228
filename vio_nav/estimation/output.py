"""What `fused` publishes: a position that never jumps, and a covariance with all that the filter leaves out."""

import math

import numpy as np

from vio_nav.core.samples import Estimate, Frame, Located, State
from vio_nav.estimation.allowance import Allowance
from vio_nav.estimation.blend import Blend
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.state import ATTITUDE, POSITION, VELOCITY, Nominal
from vio_nav.estimation.synchronisation.alignment import Motion
from vio_nav.estimation.window.visual_updater import UNKNOWN_DEPTH, VisualUpdater

LEVEL = np.diag([1.0, 1.0, 0.0])


class Output:
    def __init__(self, state: Filter, vision: VisualUpdater) -> None:
        self._filter, self._smoother, self._disputes = state, vision.smoother, vision.disputes
        self._blend, self.allowance = Blend(), Allowance()
        self._aided_variance = 0.0  # of the disputes that fixes have since settled

    def advance(self, travel: np.ndarray, motion: Motion, is_photo: bool) -> None:
        self._blend.advance(travel, motion.dt)
        self._disputes.advance(math.hypot(*travel[:2].tolist()))
        self.allowance.advance(travel, motion.dt, self._smoother.depth, is_photo, self._filter.gnss.is_aiding(motion.t))

    def estimate(self, frame: Frame, deviation: np.ndarray | None) -> Estimate:
        """`deviation` is that of the three-frame solution from the filter's position, if there is one."""
        now, P, disputes, smoother = self._filter.nominal, self._filter.covariance, self._disputes, self._smoother
        state = State.DEAD_RECKONING if deviation is None else State.TRACKING
        solved = now.position if deviation is None else now.position + deviation
        position = self._blend.towards(solved)
        covariance = disputes.widened(P[POSITION, POSITION] + self.allowance.variance * LEVEL)
        covariance += np.diag((position - now.position) ** 2)
        gnss = self._filter.gnss
        covariance += (disputes.variance + gnss.missed_m**2 + gnss.stray_variance) * LEVEL
        return Estimate(
            stamp_ns=frame.stamp_ns,
            state=State.CONTRADICTED if disputes.open else state,
            position=position,
            R_wb=now.R_wb,
            velocity=now.velocity,
            angular_velocity=now.rate,
            position_covariance=covariance,
            attitude_covariance=P[ATTITUDE, ATTITUDE].copy(),
            velocity_covariance=P[VELOCITY, VELOCITY].copy(),
            is_inertial=now.is_inertial,
            acceleration=now.acceleration,
            depth=smoother.depth if smoother.depth_sigma < UNKNOWN_DEPTH else None,
            is_standing=self._filter.zero_velocity.is_standing,
            located=self._located(frame.t, now, solved),
        )

    def _located(self, t: float, now: Nominal, solved: np.ndarray) -> Located | None:
        gnss, disputes, P = self._filter.gnss, self._disputes, self._filter.covariance
        if not gnss.has_begun:
            return None
        self._aided_variance = disputes.variance if gnss.is_aiding(t) else min(self._aided_variance, disputes.variance)
        rows = P[POSITION] + P[gnss.origin]
        covariance = disputes.widened(rows[:, POSITION] + rows[:, gnss.origin] + self.allowance.variance * LEVEL)
        covariance += (disputes.variance - self._aided_variance + gnss.stray_variance) * LEVEL
        covariance += np.diag(gnss.step_variance)
        return Located(solved + now.x[gnss.origin], covariance, gnss.is_aiding(t))
