"""Estimates the tilt of a gimbal that records none, from the matches between keyframes.

A gimbal keeps the horizon level, so between two images the camera only moves, turns about the vertical, and perhaps
tilts. The fixes and the barometer say how steeply it moved, and the images in which direction of the view: that is the
tilt. Relief shifts a match along its epipolar line only, so a slope matters little.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import least_squares

from vio_nav.core import rotations
from vio_nav.estimation.window.agreement import SeenMotion, over_level_ground
from vio_nav.vision.geometry import level
from vio_nav.vision.tracker import Tracks

MATCH_SIGMA, RELIEF = 0.001, 0.2  # in focal lengths; and as a share of the parallax
FIRST_GUESSES = np.radians([0, 15, 30, 45, 60, 70])
LEAST_CHANGE, LINK_SIGMA, CREEP, UNKNOWN = np.radians([0.5, 2.0, 0.02, 45.0])
LENS_SHARE = 0.15  # of a turn, which a lens that is only roughly known makes look like a change of tilt
MOST_CHANGING = 0.3  # of the links: a camera that tilts more often is on no gimbal


class Leg(NamedTuple):
    """The motion and the matches from one keyframe to the next."""

    tracks: Tracks
    level_m: float
    climb_m: float
    climb_sigma_m: float


class _Fit(NamedTuple):
    values: np.ndarray  # tilt, its change, the turn to the left, and travel east, north and up in heights
    sigmas: np.ndarray
    cost: float


def body_attitude(tilt: float, heading: float = 0.0) -> np.ndarray:
    """Give R_wb of a body whose downward camera looks forward by `tilt`."""
    return rotations.exp(np.array([0, 0, heading])) @ rotations.exp(np.array([0, -tilt, 0]))


def camera_attitude(tilt: float, heading: float = 0.0) -> np.ndarray:
    return body_attitude(tilt, heading) @ rotations.BODY_FROM_DOWNWARD_CAMERA


def tilts(legs: Sequence[Leg | None]) -> np.ndarray:
    """Estimate the tilt from straight down at each keyframe. A leg of None stands for a break in the overlap."""
    fits = list(_free_fits(legs))
    values = np.array([fit.values[:3] if fit else (0, 0, 0) for fit in fits]).reshape(-1, 3)
    sigmas = np.array([fit.sigmas[:2] if fit else (math.inf, UNKNOWN) for fit in fits]).reshape(-1, 2)
    is_break = np.isinf(sigmas[:, 0])
    changing = np.abs(values[:, 1]) > np.maximum(LEAST_CHANGE, 4 * sigmas[:, 1]) + LENS_SHARE * np.abs(values[:, 2])
    if changing.sum() > MOST_CHANGING * np.sum(~is_break):
        changing[:] = is_break[:] = False
    steps = values[:, 1] * changing
    stiffness = 1 / np.where(changing, sigmas[:, 1] + 0.03 * np.abs(steps), np.where(is_break, UNKNOWN / 4, CREEP)) ** 2
    seen, variance = np.append(values[:, 0], 0.0), np.append(sigmas[:, 0] ** 2 + LINK_SIGMA**2, math.inf)
    weights, found = 1 / variance, np.zeros(len(seen))
    for _ in range(10 if len(legs) else 0):  # a chain of springs, with less weight each time for what does not fit
        diagonal = weights + np.append(stiffness, 0) + np.append(0, stiffness) + 1 / (len(seen) * UNKNOWN**2)
        pulls = weights * seen + np.append(0, stiffness * steps) - np.append(stiffness * steps, 0)
        found = solveh_banded([np.append(0, -stiffness), diagonal], pulls)
        weights = 1 / (variance + (seen - found) ** 2)
    return found


def motion(leg: Leg, tilt: float, next_tilt: float) -> SeenMotion | None:
    """Fit a leg's motion at known tilts. Unlike a similarity of the level images, its turn is not bent by a slope."""
    fit = _fit(leg, tilt, next_tilt - tilt, is_known=True)
    return fit and SeenMotion(-float(fit.values[2]), fit.values[3:6])


def _free_fits(legs: Sequence[Leg | None]) -> Iterator[_Fit | None]:
    """Fit each leg with its tilt free.

    Flat ground has two solutions, so each fit also starts from the last tilt that was well known.
    """
    last = 0.0
    for leg in legs:
        fit = leg and _fit(leg, last, 0.0, is_known=False)
        if leg:
            guess = FIRST_GUESSES[np.argmin([_misfit(leg, each) for each in FIRST_GUESSES])]
            if fit is None or abs(guess - fit.values[0]) > FIRST_GUESSES[1]:
                both = filter(None, (fit, _fit(leg, guess, 0.0, is_known=False)))
                fit = min(both, key=lambda each: each.cost, default=None)
        if fit and fit.sigmas[0] < 2 * LINK_SIGMA:
            last = float(fit.values[:2].sum())
        yield fit


def _misfit(leg: Leg, tilt: float) -> float:
    start = _first_guess(leg, tilt, 0.0)
    return math.inf if start is None else float(np.median(np.abs(_misses(start, leg, 0.0))))


def _first_guess(leg: Leg, tilt: float, change: float) -> np.ndarray | None:
    seen = over_level_ground(leg.tracks, camera_attitude(tilt), camera_attitude(tilt + change))
    return seen and np.array([tilt, change, -seen.turn, *seen.travel])


def _fit(leg: Leg, tilt: float, change: float, is_known: bool) -> _Fit | None:
    start = _first_guess(leg, tilt, change)
    if start is None:
        return None
    prior = np.array([CREEP, CREEP] if is_known else [UNKNOWN, UNKNOWN])

    def residuals(x: np.ndarray) -> np.ndarray:
        across, up = math.hypot(x[3], x[4]), x[5]
        steepness = (up * leg.level_m - across * leg.climb_m) / (
            math.hypot(across, up, MATCH_SIGMA) * leg.climb_sigma_m
        )
        return np.concatenate([_misses(x, leg, RELIEF), (x[:2] - [tilt, change]) / prior, [steepness]])

    found = least_squares(residuals, start, loss="soft_l1", x_scale=0.01, ftol=1e-4, max_nfev=30)
    covariance = np.linalg.pinv(found.jac.T @ found.jac) * max(2 * found.cost / len(leg.tracks.ids), 1.0)
    return _Fit(found.x, np.sqrt(np.abs(covariance.diagonal())), found.cost)


def _misses(x: np.ndarray, leg: Leg, relief: float) -> np.ndarray:
    """Give each match's residuals against level ground, in sigmas: across its epipolar line, and along it."""
    R_before, R_now = camera_attitude(x[0]), camera_attitude(x[0] + x[1], x[2])
    ground = np.column_stack([level(leg.tracks.before, R_before), -np.ones(len(leg.tracks.ids))])
    near, far = ((rays[:, :2] / rays[:, 2:]).dot([1, 1j]) for rays in ((ground - x[3:]) @ R_now, ground @ R_now))
    parallax, miss = near - far, leg.tracks.now.dot([1, 1j]) - near
    miss = miss * np.exp(-1j * np.angle(parallax))
    along = miss.real / np.hypot(MATCH_SIGMA, relief * np.abs(parallax))
    return np.nan_to_num(np.concatenate([miss.imag / MATCH_SIGMA, along]), nan=1.0)
