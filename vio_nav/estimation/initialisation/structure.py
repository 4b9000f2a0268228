"""Structure from motion over a stretch: the cameras' path up to scale, and the gyro bias that their rotations show.

It is the smoother's own fit of the tracks, with free positions and the scene at a depth of one.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.initialisation.stretch import View, has_imu, preintegrated
from vio_nav.estimation.sensors.camera import MOUNT_SIGMA
from vio_nav.estimation.sensors.scene_depth import are_on_ground
from vio_nav.estimation.state import GROUND, KEYFRAME_STATES, RANGE, ZOOM
from vio_nav.estimation.window import fitting
from vio_nav.estimation.window.landmarks import Window
from vio_nav.estimation.window.reprojection import LENS_STATES, keyframes_of
from vio_nav.vision.geometry import unit_rays

LEAST_BIAS_SIGMA, VAGUE_BIAS = 0.003, 0.01  # rad/s
SHAKE, TIMING_S = math.radians(0.05), 0.02  # of a camera against the gyro
INS_SIGMA, PHOTO_SIGMA = math.radians(0.3), math.radians(3.0)  # of an attitude, where there is no gyro
RELIEF = 0.15  # of the scene's depth from one keyframe to the next
LEAST_DEPTH, HEIGHT_GUESS = 0.1, 0.4  # in the unit; the latter is a share of the range
BIAS = slice(0, 3)  # the gyro's, before the visual state


class Structure(NamedTuple):
    """Lengths are in depths of the scene at the first view, which is the origin."""

    positions: np.ndarray  # (views, 3)
    covariance: np.ndarray  # of those, flattened
    height: float  # of the first view above the ground level
    range: float
    gyro_bias: np.ndarray
    gyro_bias_covariance: np.ndarray
    noise_px: float  # of the newest link


def structure_of(views: list[View]) -> Structure:
    """Fit the views, starting from no travel. Where the gyro's bias is vague, also start from the fit's mirror twin."""
    window, bias, focal_px = Window(), views[0].belief.gyro_bias, views[0].shot.frame.camera.focal
    nominal, prior = _prior(views, bias)
    for view, R_wc in zip(views, nominal, strict=True):
        window.nominal.append(R_wc)
        window.sweeps.append(np.append(np.zeros(3), view.rate))
        if view is not views[0]:
            window.link(view.tracks, view.shot.frame.camera, prior.mean[BIAS.stop : BIAS.stop + window.size])
    solution = fitting.optimise(window, prior, prior.mean, focal_px)
    if has_imu(views) and views[0].belief.gyro_bias_sigma > VAGUE_BIAS:
        twin = fitting.optimise(window, prior, _reversed(window, solution), focal_px)
        solution = min(solution, twin, key=lambda each: each.fit.cost)
    mean = solution.belief.mean
    places = keyframes_of(np.arange(BIAS.stop, len(mean)))
    P, positions, own = solution.belief.covariance, places[:, :3].ravel(), mean[places[0]]
    return Structure(
        mean[places[:, :3]],
        P[np.ix_(positions, positions)],
        max(-own[GROUND], LEAST_DEPTH),
        math.exp(own[RANGE]),
        bias + mean[BIAS],
        P[BIAS, BIAS],
        solution.fit.noise_px,
    )


def _reversed(window: Window, solution: fitting.Fitted) -> np.ndarray:
    """Swap near and far in the window, and return the state that goes with that.

    Sideways travel past a scene looks much like the opposite travel, plus a turn, past the scene turned inside out.
    """
    mean, rho = solution.belief.mean.copy(), solution.fit.linear.rho
    least, most = np.percentile(rho, [10, 90])
    window.steps = window.steps._replace(rho=np.maximum(least + most - rho, least / 2))
    keyframes, axes = keyframes_of(mean[BIAS.stop :]), np.array(window.nominal)[1:, :, 2]
    turns = np.cross(axes, np.diff(keyframes[:, :3], axis=0))
    keyframes[1:, :3] -= 2 * np.cross(turns, axes).cumsum(axis=0)
    keyframes[1:, 3:6] += (least + most) * turns.cumsum(axis=0)
    return mean


def _prior(views: list[View], bias: np.ndarray) -> tuple[list[np.ndarray], Gaussian]:
    """Return the cameras' nominal attitudes, and what is known before the tracks."""
    count, first = len(views), views[0]
    size = BIAS.stop + LENS_STATES + KEYFRAME_STATES * count
    places, mean = keyframes_of(np.arange(BIAS.stop, size)), np.zeros(size)
    mean[BIAS.stop : places[0, 0]], mean[places[:, ZOOM]] = first.calibration.lens[1:], first.calibration.lens[0]
    P = np.zeros((size, size))
    P[places[1:, :3], places[1:, :3]] = count**2
    # The state that most landmarks are tied to sets the unit, and the other is free.
    looks_down = are_on_ground(unit_rays(views[1].tracks.before, first.pose.R_wc)).mean() > 0.5
    mean[places[:, GROUND]], mean[places[:, RANGE]] = (
        (-1, -math.log(HEIGHT_GUESS)) if looks_down else (-HEIGHT_GUESS, 0)
    )
    for state, unit, is_free in (GROUND, mean[places[0, GROUND]], not looks_down), (RANGE, 1.0, looks_down):
        steps = np.minimum.outer(np.arange(count), np.arange(count))
        P[np.ix_(places[:, state], places[:, state])] = unit**2 * (is_free + RELIEF**2 * steps)
    turns = places[:, 3:6]
    if not has_imu(views):
        P[turns[1:], turns[1:]] = (PHOTO_SIGMA if views[-1].tracks.is_photo else INS_SIGMA) ** 2
        return [view.pose.R_wc for view in views], Gaussian(mean, P)
    integrals, by_bias = preintegrated(views, bias), np.zeros((size, 3))
    by_bias[BIAS], by_bias[turns] = np.eye(3), integrals.turn_by_bias
    P += by_bias.dot(by_bias.T) * math.hypot(2 * first.belief.gyro_bias_sigma, LEAST_BIAS_SIGMA) ** 2
    by_camera = np.zeros((size, 4))  # its time offset and its mount are not known yet either
    by_camera[turns, 0] = [TIMING_S * (view.rate - first.rate) for view in views]
    by_camera[turns, 1:] = MOUNT_SIGMA * (integrals.R_wb - integrals.R_wb[0])
    P += by_camera.dot(by_camera.T)
    P[turns[1:], turns[1:]] += SHAKE**2
    return list(integrals.R_wb @ first.calibration.mount.R_bc), Gaussian(mean, P)
