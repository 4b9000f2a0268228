"""A fixed-lag smoother over the last keyframes, in covariance form.

Two Gaussians are carried. The prior has everything but the tracks in the window. The belief adds those tracks,
relinearised at each keyframe. A track is folded into the prior for good when its first keyframe leaves the window,
by which time the scale and the attitudes that it was linearised at have settled.
"""

from typing import NamedTuple

import numpy as np

from vio_nav import rotations
from vio_nav.estimation import reprojection
from vio_nav.estimation.alignment import Motion
from vio_nav.estimation.error_model import CORE, DRIFT, GROUND, HEADING, LENS, POSITION, STEP_TURN, ErrorModel
from vio_nav.estimation.gaussian import Gaussian, Update
from vio_nav.estimation.keyframes import CameraPose
from vio_nav.estimation.reprojection import KEYFRAME_STATES, Linearised, keyframes_of
from vio_nav.estimation.window import Window
from vio_nav.vision.geometry import median
from vio_nav.vision.tracker import Tracks

VISUAL = LENS.start  # where the visual state begins
KEYFRAMES = 12
MOST_ITERATIONS = 15
SETTLED = 3.0  # mean squared change of the newest residuals, in sigmas
LEAST_NOISE_PX = 0.05
NOISE_MARGIN = 1.5  # the fitted residuals understate the noise
DEGREES_OF_FREEDOM = 4.0  # of the Student-t loss
RELIEF = 0.3
GROUND_WALK = 0.1  # sigma of the ground level after flying as far as the height above it, as a share of that height
FIRST_DEPTH_M, FIRST_DEPTH_SIGMA_M, LEAST_DEPTH_M = 100.0, 300.0, 0.3
LAST_MOVE = np.kron([-1, 1], np.eye(KEYFRAME_STATES)[:6])  # from the states of two keyframes


class Clone(NamedTuple):
    """A keyframe's states as J x + shift + noise, from the core states x."""

    J: np.ndarray
    shift: np.ndarray
    noise: np.ndarray  # covariance
    nominal: np.ndarray  # R_wc, from which its rotation state counts


class Surprise(NamedTuple):
    """How far new tracks have moved the newest keyframe against the one before."""

    change: np.ndarray  # position (3) and rotation (3)
    chi_square: float
    freedom: float  # what chi_square should be on average


class _Fit(NamedTuple):
    state: np.ndarray
    rho: np.ndarray
    linear: Linearised
    weight: np.ndarray


class Smoother:
    def __init__(self, model: ErrorModel, keyframes: int = KEYFRAMES) -> None:
        self._model, self._most_keyframes = model, keyframes
        self.prior = model.start.copy()
        self.prior.mean[GROUND], self.prior.covariance[GROUND, GROUND] = -FIRST_DEPTH_M, FIRST_DEPTH_SIGMA_M**2
        self.belief = self.prior.copy()
        self._window = Window()
        self._nominal: list[np.ndarray] = []

    def advance(self, motion: Motion) -> None:
        self._model.advance(motion, (self.belief, self.prior))

    def pose(self, keyframe: int) -> CameraPose:
        states = keyframes_of(self.belief.mean[VISUAL:])[keyframe]
        return CameraPose(states[:3], rotations.exp(states[3:6]) @ self._nominal[keyframe])

    @property
    def depth(self) -> float:
        """Of the ground level below the aircraft."""
        return max(float(self.belief.mean[2] - self.belief.mean[GROUND]), LEAST_DEPTH_M)

    def last_baseline(self) -> tuple[np.ndarray, np.ndarray]:
        """The travel between the two newest keyframes, and its covariance."""
        move = _last_move(self.belief)
        return move.mean[:3], move.covariance[:3, :3]

    def loosen_heading(self, sigma: float) -> None:
        for gaussian in (self.prior, self.belief):
            gaussian.covariance[HEADING, HEADING] += sigma**2

    def centre_ground(self, depth: float) -> None:
        """Move the vague first guess of the ground level, so that the iteration starts near the answer."""
        change = self.depth - depth
        self._window.rho[:] = 1 / (self._window.top - self.belief.mean[GROUND] - change)
        for gaussian in (self.prior, self.belief):
            gaussian.mean[GROUND] += change
            gaussian.mean[CORE + 6 :: KEYFRAME_STATES] += change

    def add_keyframe(self, clone: Clone) -> None:
        for gaussian in (self.prior, self.belief):
            gaussian.append(clone.J, clone.shift, clone.noise)
        self._nominal.append(clone.nominal)

    def skip_previous(self, tracks: Tracks) -> Tracks | None:
        """Drop the second newest keyframe if most of `tracks` reach past it, and return them so extended.

        In a hover this keeps the older keyframes, whose parallax holds the landmarks' depths.
        """
        previous = len(self._nominal) - 2
        bridged = self._window.bridged(previous - 1, tracks)
        if len(bridged.ids) < 0.6 * len(tracks.ids):
            return None
        self._window.unlink(previous - 1)
        self._remove_keyframe(previous)
        return bridged

    def link(self, tracks: Tracks, focal_px: float, gate: float, interval_s: float) -> Surprise | None:
        """Take in the tracks between the two newest keyframes, if any, and keep the window within its size.

        A surprise beyond `gate` is put down to a step in the INS, so that it cannot bend the calibration or the scale.
        """
        window, links = self._window, len(self._nominal) - 1
        fit = surprise = None
        if tracks.linked:
            keyframes = keyframes_of(self.belief.mean[VISUAL:])
            keyframes[:, 6] = np.minimum(keyframes[:, 6], keyframes[:, 2] - LEAST_DEPTH_M)
            window.link(links - 1, tracks, keyframes[:, 2].max(), keyframes[-2:, 6].min())
            before, rho = self.belief, window.rho
            fit = self._optimise(focal_px)
            surprise = _surprise(_last_move(before), _last_move(self.belief))
            if surprise.chi_square > gate:
                self.belief, window.rho = before, rho
                self._allow_step(surprise.change, interval_s)
                fit = self._optimise(focal_px)
        if links >= self._most_keyframes:
            leaving = window.leaving(links)
            if leaving.any():
                self._fold(fit or self._fit(self.belief.mean[VISUAL:], focal_px), leaving)
            window.release(leaving)
            self._remove_keyframe(0)
        self._model.ground_walk_m2pm = GROUND_WALK**2 * self.depth
        return surprise

    def _allow_step(self, change: np.ndarray, interval_s: float) -> None:
        """Widen the prior by a step in the INS's travel, velocity and attitude before the newest keyframe."""
        newest = len(self.prior.mean) - KEYFRAME_STATES
        metres, angle = np.linalg.norm(change[:3]) * np.eye(3), np.diag(np.abs(change[3:]))
        steps = np.zeros((9, len(self.prior.mean)))
        steps[:3, POSITION] = steps[:3, newest : newest + 3] = 2 * metres
        steps[3:6, STEP_TURN] = steps[3:6, newest + 3 : newest + 6] = 2 * angle
        steps[6:, DRIFT] = 2 * metres / interval_s
        self.prior.covariance += steps.T.dot(steps)

    def _optimise(self, focal_px: float) -> _Fit:
        window, mean = self._window, self.belief.mean
        newest = np.count_nonzero(window.steps.keyframe == len(self._nominal) - 2)
        for _ in range(MOST_ITERATIONS):
            fit = self._fit(mean[VISUAL:], focal_px)
            reduced = reprojection.reduce(fit.state, window.top, window.steps, fit.rho, fit.linear, fit.weight, RELIEF)
            update = Update(self.prior, VISUAL, reduced.information, reduced.pull, fit.state)
            step = update.mean - mean
            share = _trusted_share(fit.state, step[VISUAL:])
            mean = mean + share * step
            change = step[VISUAL:]
            rho_step = reduced.rho_step - reduced.rho_by_state.dot(change)
            window.rho = np.clip(fit.rho + share * rho_step, 0.3 * fit.rho, 3 * fit.rho)
            if share == 1 and change.dot(reduced.information).dot(change) < SETTLED * newest:
                break
        self.belief = update.gaussian()
        self.belief.mean = mean
        return fit

    def _fit(self, state: np.ndarray, focal_px: float) -> _Fit:
        """Each link's noise is read from its own residuals, so the loss tightens as the iteration converges."""
        window = self._window
        linear = reprojection.linearise(state, np.array(self._nominal), window.top, window.steps, window.rho)
        squared = linear.residual[0] ** 2 + linear.residual[1] ** 2
        counts = np.bincount(window.steps.keyframe)
        typical = [median(part) if len(part) else 0.0 for part in np.split(squared, np.cumsum(counts)[:-1])]
        variance = np.maximum(NOISE_MARGIN**2 * np.array(typical) / np.log(4), (LEAST_NOISE_PX / focal_px) ** 2)
        weight = DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM * np.repeat(variance, counts) + squared)
        return _Fit(state, window.rho, linear, weight)

    def _fold(self, fit: _Fit, leaving: np.ndarray) -> None:
        window = self._window
        steps = window.steps.only(leaving)
        landmarks, renumbered = np.unique(steps.landmark, return_inverse=True)
        linear = Linearised(*(part[..., leaving] for part in fit.linear))
        steps = steps._replace(landmark=renumbered)
        reduced = reprojection.reduce(
            fit.state, window.top, steps, fit.rho[landmarks], linear, fit.weight[leaving], RELIEF
        )
        self.prior = Update(self.prior, VISUAL, reduced.information, reduced.pull, fit.state).gaussian()

    def _remove_keyframe(self, keyframe: int) -> None:
        first = CORE + KEYFRAME_STATES * keyframe
        for gaussian in (self.prior, self.belief):
            gaussian.remove(slice(first, first + KEYFRAME_STATES))
        del self._nominal[keyframe]


def _last_move(belief: Gaussian) -> Gaussian:
    last = slice(-2 * KEYFRAME_STATES, None)
    return Gaussian(LAST_MOVE.dot(belief.mean[last]), LAST_MOVE.dot(belief.covariance[last, last]).dot(LAST_MOVE.T))


def _surprise(before: Gaussian, after: Gaussian) -> Surprise:
    change, information = after.mean - before.mean, np.linalg.inv(before.covariance)
    return Surprise(change, change.dot(information).dot(change), 6 - float(np.vdot(information, after.covariance)))


def _trusted_share(state: np.ndarray, step: np.ndarray) -> float:
    """How much of a step to take so that no keyframe's height above the ground changes by more than half."""
    keyframes, change = keyframes_of(state), keyframes_of(step)
    depth = np.maximum(keyframes[:, 2] - keyframes[:, 6], LEAST_DEPTH_M)
    return float(0.5 / max((np.abs(change[:, 2] - change[:, 6]) / depth).max(), 0.5))
