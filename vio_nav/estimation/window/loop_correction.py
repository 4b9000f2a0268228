"""What a match that is believed does to the state."""

import numpy as np

from vio_nav.estimation.filter import Filter
from vio_nav.estimation.sensors.loop_closure import HEADING_WALK, SHARED, Relocalisation, carried_along, related
from vio_nav.estimation.state import KEYFRAME_STATES
from vio_nav.estimation.window.marginalised import Marginalised
from vio_nav.estimation.window.smoother import Smoother

GATE = 26.0  # chi-square of five degrees of freedom, as rare as four sigma


class Correction:
    def __init__(self, state: Filter, smoother: Smoother) -> None:
        self._filter, self._smoother = state, smoother
        self._last: tuple[Marginalised, np.ndarray] | None = None  # whose error the state holds, and its covariance

    def apply(self, t: float, old_keyframe: Marginalised, sighting: Relocalisation, is_confirmed: bool) -> bool:
        """Update the keyframe at t. A match beyond the gate is taken only if others have confirmed it."""
        if t not in self._smoother.times:  # a replay may have kept other keyframes
            return False
        belief, keyframe = self._filter.belief, self._smoother.index_of(t)
        first = self._filter.size + KEYFRAME_STATES * keyframe
        before = belief.posterior.covariance[first : first + 2, first : first + 2].copy()
        old = self._take_up(old_keyframe, first)

        ours, sensor = self._smoother.pose(keyframe), self._filter.loop_closure
        residual, H, noise = sensor.measurement(sighting, ours, first, belief.posterior.mean)
        covariance = H.dot(belief.posterior.covariance).dot(H.T) + noise
        excess = residual.dot(np.linalg.solve(covariance, residual)) / GATE
        if excess > 1 and not is_confirmed:
            return False
        if excess > 1:  # the error has grown in a way that the model does not know: let it bend nothing else
            belief.inflate_position(np.outer(residual[:2], residual[:2]))
            residual, H, noise = residual[:2], H[:2], noise[:2, :2]
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        belief.measure(whitener.dot(H), whitener.dot(residual), np.ones(len(residual)))
        by_tilt = old_keyframe.depth**2 * old_keyframe.covariance.diagonal()[[4, 3]]  # its ground's own error
        self._keep_above(np.minimum(old.diagonal()[:2] + by_tilt, before.diagonal()))
        return True

    def _take_up(self, old: Marginalised, first: int) -> np.ndarray:
        """Let the three states stand for this keyframe's error. Returns its covariance."""
        belief, states = self._filter.belief, self._filter.loop_closure.error
        mean, place = belief.posterior.mean, old.pose.position[:2]
        wanted = old.covariance[np.ix_(SHARED, SHARED)]
        J, shift = np.zeros((3, len(mean))), np.zeros(3)
        if self._last and not old.is_far_from(self._last[0]):
            last, known = self._last
            apart_m = abs(old.flown_m - last.flown_m)
            change = np.array([*[(apart_m * old.depth_sigma) ** 2] * 2, HEADING_WALK * apart_m / old.depth])
            T = carried_along(place - last.pose.position[:2])
            A, noise = related(T.dot(known).dot(T.T), wanted, change)
            J[:, states] = A.dot(T)
        else:
            ours, T = first + np.array(SHARED), carried_along(place - mean[first : first + 2])
            A, noise = related(T.dot(belief.posterior.covariance[np.ix_(ours, ours)]).dot(T.T), wanted, np.zeros(3))
            J[:, ours] = A.dot(T)
            shift = -J.dot(mean)
        for gaussian in belief.both:
            gaussian.redefine(states, J, shift, noise)
        self._last = old, wanted
        return wanted

    def _keep_above(self, variances: np.ndarray) -> None:
        """Keep the position's variances above these.

        Many old keyframes err alike, so together they are no better than one.
        """
        lack = np.maximum(variances - self._filter.covariance.diagonal()[:2], 0.0)
        self._filter.belief.inflate_position(np.diag(lack), (self._filter.loop_closure.error.start,))
