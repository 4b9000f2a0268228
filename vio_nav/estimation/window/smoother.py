"""A fixed-lag smoother over the last keyframes, in covariance form.

Two Gaussians are carried. The prior has everything but the tracks in the window. The belief adds those tracks,
relinearised at each keyframe. A track is folded into the prior for good when its first keyframe leaves the window,
by which time the scale and the attitudes that it was linearised at have settled.
"""

from typing import NamedTuple

import numpy as np

from vio_nav import rotations
from vio_nav.estimation.gaussian import Gaussian, Update
from vio_nav.estimation.published.error_model import CORE, DRIFT, GROUND, HEADING, LENS, POSITION, STEP_TURN, ErrorModel
from vio_nav.estimation.published.keyframes import CameraPose
from vio_nav.estimation.timeline.alignment import Motion
from vio_nav.estimation.window import reprojection
from vio_nav.estimation.window.landmarks import Window
from vio_nav.estimation.window.reprojection import KEYFRAME_STATES, Linearised, keyframes_of
from vio_nav.vision.geometry import median
from vio_nav.vision.tracker import Tracks

VISUAL = LENS.start  # where the visual state begins
KEYFRAMES = 12
MOST_ITERATIONS = 15
SETTLED = 0.02  # mean squared change of the newest residuals, in sigmas
ROUGH_PX = 2.0  # a link that starts closer than this needs one step only: the next keyframes polish it
LEAST_NOISE_PX = 0.05
NOISE_MARGIN = 1.5  # the fitted residuals understate the noise
DEGREES_OF_FREEDOM = 4.0  # of the Student-t loss
RELIEF = 0.3
GROUND_WALK = 0.1  # sigma of the ground level after flying as far as the height above it, as a share of that height
FIRST_DEPTH_M, FIRST_DEPTH_SIGMA_M, LEAST_DEPTH_M = 100.0, 300.0, 0.3
FREE_STEP = 0.05  # in radians and in heights above the ground: the sigma that lets vision alone place a keyframe
PINNED_SCALE = 0.001
SCALE_SPAN = 0.2  # in heights above the ground: over less, a tilt can pass for travel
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
    newest_noise: float  # of the newest link, in focal lengths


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

    @property
    def depth_doubt(self) -> float:
        """The sigma of `depth`, as a share of it."""
        P = self.belief.covariance
        return float(np.sqrt(max(P[2, 2] - 2 * P[2, GROUND] + P[GROUND, GROUND], 0.0))) / self.depth

    def pin_scale(self, largest_sigma: float) -> tuple[float, np.ndarray] | None:
        """Take the scale as exact from here on, if the newest unbroken links span enough and know it this well.

        Returns the relative variance that the scale had, and its covariance with the position.
        """
        linked, positions = set(self._window.steps.keyframe.tolist()), keyframes_of(self.belief.mean[VISUAL:])[:, :3]
        first = len(positions) - 1
        while first - 1 in linked:
            first -= 1
        first += int(np.linalg.norm(positions[-1] - positions[first:], axis=1).argmax())
        span = positions[-1] - positions[first]
        if span.dot(span) < (SCALE_SPAN * self.depth) ** 2:
            return None
        h = np.zeros(len(self.belief.mean))  # h . x is the span's length over its present estimate
        keyframes_of(h[VISUAL:])[[first, -1], :3] = np.outer([-1, 1], span / span.dot(span))
        with_scale = self.belief.covariance.dot(h)
        if h.dot(with_scale) > largest_sigma**2:
            return None
        for gaussian in (self.prior, self.belief):
            gaussian.measure(h, 1.0, PINNED_SCALE**2)
        return float(h.dot(with_scale)) + PINNED_SCALE**2, with_scale[POSITION]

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
        """Take in the tracks between the two newest keyframes, if any, and keep the window within its size."""
        window, links = self._window, len(self._nominal) - 1
        fit = surprise = None
        if tracks.linked:
            keyframes = keyframes_of(self.belief.mean[VISUAL:])
            keyframes[:, 6] = np.minimum(keyframes[:, 6], keyframes[:, 2] - LEAST_DEPTH_M)
            window.link(links - 1, tracks, keyframes[:, 2].max(), keyframes[-2:, 6].min())
            fit, surprise = self._optimise_gated(focal_px, gate, interval_s)
        if links >= self._most_keyframes:
            leaving = window.leaving(links)
            if leaving.any():
                self._fold(fit or self._fit(self.belief.mean[VISUAL:], focal_px), leaving)
            window.release(leaving)
            self._remove_keyframe(0)
        self._model.ground_walk_m2pm = GROUND_WALK**2 * self.depth
        return surprise

    def _optimise_gated(self, focal_px: float, gate: float, interval_s: float) -> tuple[_Fit, Surprise]:
        """A surprise beyond `gate` is put down to a step in the INS, so that it cannot bend the calibration or scale.

        A large step first shows as a link that will not fit, because the robust loss gives it up.
        """
        window, before, first_rho = self._window, self.belief, self._window.rho
        fit = self._optimise(focal_px)
        surprise = _surprise(_last_move(before), _last_move(self.belief))
        if surprise.chi_square <= gate and fit.newest_noise * focal_px < ROUGH_PX:
            return fit, surprise
        plain, prior, rho = self.belief, self.prior, window.rho
        self.belief, window.rho = before, first_rho
        self.prior = _with_step(prior, FREE_STEP * np.repeat([self.depth, 1.0], 3), interval_s)
        fits_freely = self._optimise(focal_px).newest_noise * focal_px < ROUGH_PX
        free = _surprise(_last_move(before), _last_move(self.belief))
        if not fits_freely or free.chi_square <= gate:
            self.belief, self.prior, window.rho = plain, prior, rho
            return fit, surprise
        self.prior = _with_step(prior, 2 * free.change, interval_s)
        return self._optimise(focal_px), free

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
            is_close = fit.newest_noise * focal_px < ROUGH_PX and self.depth_doubt < 0.2
            if share == 1 and (is_close or change.dot(reduced.information).dot(change) < SETTLED * newest):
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
        return _Fit(state, window.rho, linear, weight, float(np.sqrt(variance[-1])))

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


def _with_step(prior: Gaussian, sigma: np.ndarray, interval_s: float) -> Gaussian:
    """Widened by a step in the INS's travel (3) and attitude (3), and so its velocity, before the newest keyframe."""
    newest, steps = len(prior.mean) - KEYFRAME_STATES, np.zeros((9, len(prior.mean)))
    steps[:3, POSITION] = steps[:3, newest : newest + 3] = np.diag(sigma[:3])
    steps[3:6, STEP_TURN] = steps[3:6, newest + 3 : newest + 6] = np.diag(sigma[3:])
    steps[6:, DRIFT] = np.diag(sigma[:3]) / interval_s
    return Gaussian(prior.mean, prior.covariance + steps.T.dot(steps))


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
