"""The robust, iterated fit of the window's tracks to a prior."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.gaussian import Gaussian, Update
from vio_nav.estimation.sensors.scene_depth import LEAST_DEPTH_M
from vio_nav.estimation.state import GROUND, RANGE
from vio_nav.estimation.window import reprojection
from vio_nav.estimation.window.landmarks import Window
from vio_nav.estimation.window.reprojection import Linearised, Steps, keyframes_of
from vio_nav.vision.geometry import median

MOST_ITERATIONS = 15
SETTLED = 0.02  # mean squared change of the newest residuals, in sigmas
STALLED = 0.8  # the share of a large residual that an iteration leaves when it no longer helps
ROUGH_PX = 2.0  # a link that starts closer than this needs one step only: the next keyframes polish it
LEAST_NOISE_PX = 0.05
NOISE_MARGIN = 1.5  # the fitted residuals understate the noise
DEGREES_OF_FREEDOM = 4.0  # of the Student-t loss
ALOFT = 2.0
RIGID_PX = 0.45  # of noise is the camera's own, and differs from track to track
SHARED_BY = 16.0  # steps share what is beyond that: a treetop or a wave sways for several keyframes
NEIGHBOURHOOD = 0.45  # in focal lengths


class Fit(NamedTuple):
    state: np.ndarray  # the visual state at which the tracks were linearised
    rho: np.ndarray
    linear: Linearised
    weight: np.ndarray
    worth: float  # the share for which each track counts
    noise_px: float  # of the newest link
    sway: float  # the share of the noise's variance that is the scene's own motion

    @property
    def cost(self) -> float:
        """The robust loss, up to a constant: less is a better fit of the same tracks."""
        return -float(np.log(self.weight / self.worth).sum())

    @property
    def is_close(self) -> bool:
        return self.noise_px < ROUGH_PX


class Fitted(NamedTuple):
    prior: Gaussian
    belief: Gaussian
    at: np.ndarray  # the whole state at which both, and the fit, are linearised
    rho: np.ndarray
    fit: Fit


def fit_at(window: Window, state: np.ndarray, rho: np.ndarray, focal_px: float, is_new: bool = False) -> Fit:
    """Linearise and weigh the tracks. `is_new` says that the newest link has not been fitted yet.

    Each link's noise is read from its own residuals, so the loss tightens as the iteration converges.
    """
    nominal, sweeps = np.array(window.nominal), np.array(window.sweeps)
    linear = reprojection.linearise(state, nominal, sweeps, window.steps, rho)
    squared = (linear.residual[0] ** 2 + linear.residual[1] ** 2) / window.steps.spread
    counts = np.bincount(window.steps.keyframe)
    typical = [median(squared[part]) if part.start < part.stop else 0.0 for part in window.steps.links()]
    variance = np.maximum(NOISE_MARGIN**2 * np.array(typical) / np.log(4), (LEAST_NOISE_PX / focal_px) ** 2)
    weight = DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM * np.repeat(variance, counts) + squared) / window.steps.spread
    usual_px = math.sqrt(median(np.append(variance[: len(variance) - is_new], 0.0))) * focal_px
    sway = 1 - (RIGID_PX / max(usual_px, RIGID_PX)) ** 2
    alike = _design_effect(window.steps, linear.residual * np.sqrt(weight), len(weight) - is_new * counts[-1])
    worth = 1 / max(alike, 1 + (SHARED_BY - 1) * sway)
    return Fit(state, rho, linear, weight * worth, worth, math.sqrt(variance[-1]) * focal_px, sway)


def _design_effect(steps: Steps, whitened: np.ndarray, fitted: int) -> float:
    """Return the variance of a mean of the first `fitted` residuals, over that of independent ones.

    Neighbours err alike: in one ripple of a rolling shutter, or in one corner of a poor lens.
    """
    column, row = np.clip(steps.now[:, :fitted] / NEIGHBOURHOOD + 4, 0, 7).astype(int)
    cells, whitened = (steps.keyframe[:fitted] * 8 + row) * 8 + column, whitened[:, :fitted]
    together = sum(float((np.bincount(cells, axis) ** 2).sum()) for axis in whitened)
    return max(together / (float((whitened**2).sum()) + 1e-12), 1.0)


def optimise(
    window: Window,
    prior: Gaussian,
    start: np.ndarray,
    focal_px: float,
    knows_depth: bool = False,
    carry_over: Callable[[list[Gaussian], np.ndarray, np.ndarray], None] | None = None,
) -> Fitted:
    """Iterate from the state `start` and the window's own depths. `carry_over` is that of `Belief`."""
    mean, rho, visual = start, window.rho, len(start) - window.size
    newest = np.count_nonzero(window.steps.keyframe == len(window.nominal) - 2)
    at, noise_px = start, math.inf
    for iteration in range(MOST_ITERATIONS):
        if mean is not at and carry_over:
            carry_over([prior := prior.copy()], at, mean)
        at = mean
        fit = fit_at(window, mean[visual:], rho, focal_px, is_new=not iteration)
        reduced = reprojection.reduce(fit.state, window.steps, rho, fit.linear, fit.weight, fit.worth)
        if carry_over and not knows_depth:
            _keep_aloft(reduced, fit.state, window.looks_down)
        update = Update(prior, visual, reduced.information, reduced.pull, fit.state)
        step = update.mean - mean
        change = step[visual:]
        share = _trusted_share(fit.state, change, window.looks_down)
        mean = mean + share * step
        rho = np.clip(rho + share * reduced.rho_step(change), 0.3 * rho + 1e-9, 3 * rho + median(rho))
        is_settled = change.dot(reduced.information).dot(change) < SETTLED * newest
        is_settled &= fit.noise_px > STALLED * noise_px or (fit.is_close and knows_depth)  # the depths may still move
        noise_px = fit.noise_px
        if share == 1 and (is_settled or (fit.is_close and knows_depth)):
            break
    return Fitted(prior, replace(update.gaussian(), mean=mean), at, rho, fit)


def marginalise(window: Window, prior: Gaussian, fit: Fit, leaving: np.ndarray) -> Gaussian:
    """Return the prior with the steps that are `leaving` taken in for good."""
    landmarks, steps = window.steps.only(leaving).renumbered(len(fit.rho))
    linear = Linearised(*(part.compress(leaving, axis=-1) for part in fit.linear))
    reduced = reprojection.reduce(fit.state, steps, fit.rho[landmarks], linear, fit.weight[leaving], fit.worth)
    return Update(prior, len(prior.mean) - window.size, reduced.information, reduced.pull, fit.state).gaussian()


def _keep_aloft(reduced: reprojection.Reduced, state: np.ndarray, looks_down: bool) -> None:
    """Add the cost -ALOFT log(depth). Where nothing gives the scale, the smallest world would otherwise fit best."""
    h = np.zeros(len(state))
    if looks_down:
        keyframes_of(h)[-2, [2, GROUND]] = 1, -1
        h /= max(h.dot(state), LEAST_DEPTH_M)
    else:
        keyframes_of(h)[-2, RANGE] = 1
    reduced.information[:] += ALOFT * np.outer(h, h)
    reduced.pull[:] += ALOFT * h


def _trusted_share(state: np.ndarray, step: np.ndarray, looks_down: bool) -> float:
    """Return how much of a step to take so that the scene's depth changes by at most half at any keyframe."""
    keyframes, change = keyframes_of(state), keyframes_of(step)
    height = np.maximum(keyframes[:, 2] - keyframes[:, GROUND], LEAST_DEPTH_M)
    by_height = looks_down * (np.abs(change[:, 2] - change[:, GROUND]) / height).max()
    return float(0.5 / max(by_height, np.abs(change[:, RANGE]).max() / 2, 0.5))
