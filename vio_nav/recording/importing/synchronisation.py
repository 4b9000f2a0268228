"""Synchronises a video with a log by the rocking that both show. That also gives the mount and the focal length."""

import math
from array import array
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate
from scipy.stats import linregress

from vio_nav.core import rotations
from vio_nav.core.errors import InputError
from vio_nav.core.samples import Attitude, Inertial, RawImu

GRID_S, FINE_S = 0.02, 0.002
LEAST_GYRO_HZ, FEWEST_CHANGES = 15.0, 50
RIVAL_S, LEAST_LEAD, LEAST_CORRELATION = 1.0, 1.35, 0.35  # of the best offset over any that is this far from it
PARTS, LEAST_SIGMA_S = 6, 0.003
LEAST_DRIFT_S = 0.02  # over the video, of one clock against the other
DOWNWARD, SQUARE_WITHIN = rotations.BODY_FROM_DOWNWARD_CAMERA, (math.radians(4), math.radians(15))
ZOOM_SMOOTHED_S, ZOOM_SLOWEST_S = 0.07, 0.3
LONGEST_LOG_S = 6 * 3600.0


class Match(NamedTuple):
    offset_s: float  # the log's time at the video's zero
    pace: float  # the log's seconds in one of the video's
    sigma_s: float
    correlation: float
    R_bc: np.ndarray
    zoom: float  # the true focal length over the one assumed


class Angles(NamedTuple):
    """The integral of the body's rate."""

    t: np.ndarray
    angles: np.ndarray
    smoothed_s: float  # the sigma of the Gaussian that it has been through
    is_gyro: bool

    def changes(self, stamps: np.ndarray) -> np.ndarray:
        """Give the change of the turn from one interval to the next, for rows of three stamps."""
        before, middle, after = np.array([np.interp(stamps, self.t, axis) for axis in self.angles.T]).T
        ratio = (stamps[:, 2:] - stamps[:, 1:2]) / (stamps[:, 1:2] - stamps[:, :1])
        return np.asarray(after - middle - (middle - before) * ratio)


def angles_of(samples: Iterable[Inertial]) -> Angles:
    """Integrate the body's rate from the gyro, or from the attitude where the gyro was logged too seldom."""
    rates, turns, last = array("d"), array("d"), None
    for sample in samples:
        if isinstance(sample, RawImu):
            rates.extend((sample.t, *sample.rate))
        elif isinstance(sample, Attitude):
            R = rotations.matrix_from_xyzw(sample.quat_xyzw)
            turns.extend((sample.t, *rotations.log((R if last is None else last).T @ R)))
            last = R
    gyro, attitude = (np.array(each).reshape(-1, 4) for each in (rates, turns))
    is_gyro = len(gyro) > 2 and (len(attitude) < 2 or np.median(np.diff(gyro[:, 0])) < 1 / LEAST_GYRO_HZ)
    if is_gyro:
        steps = np.diff(gyro[:, :1], axis=0).clip(0, 0.5) * (gyro[1:, 1:] + gyro[:-1, 1:]) / 2
        attitude = np.column_stack([gyro[1:, 0], steps])
    if len(attitude) < 2 or not 1 < np.ptp(attitude[:, 0]) < LONGEST_LOG_S:
        raise InputError("The log has no unbroken record of the gyro or the attitude. Log those, and give one flight.")
    t, first = np.unique(attitude[:, 0], return_index=True)
    angles, interval_s = attitude[:, 1:].cumsum(axis=0)[first], float(np.median(np.diff(t)))
    if interval_s < GRID_S:
        return Angles(t, angles, 0.0, bool(is_gyro))
    # Sparse samples are less noisy half way between them, which unsmoothed would draw the offset there.
    grid, smoothed_s = np.arange(t[0], t[-1], GRID_S / 2), 0.6 * interval_s
    angles = gaussian_filter1d(CubicSpline(t, angles)(grid), smoothed_s / (GRID_S / 2), axis=0, mode="nearest")
    return Angles(grid, angles, smoothed_s, bool(is_gyro))


def match(stamps: np.ndarray, seen: np.ndarray, log: Angles) -> Match:
    """Find the video's time offset in the log. `stamps` and `seen` are as `image_changes` gives them."""
    if len(seen) < FEWEST_CHANGES:
        raise InputError(
            "Too little of the video shows textured ground to find its time in the log. Is it the right video?"
        )
    offsets, scores = _scores(stamps, _tamed(seen), log)
    rough = offsets[scores.argmax()]
    offset_s, correlation = _refined(stamps, seen, log, rough)
    rival = scores[np.abs(offsets - rough) > RIVAL_S].max(initial=0.0)
    inside = (stamps[:, 0] + offset_s > log.t[0]) & (stamps[:, 2] + offset_s < log.t[-1])
    if correlation < LEAST_CORRELATION or inside.sum() < FEWEST_CHANGES or scores.max() < LEAST_LEAD * rival:
        raise InputError(
            "The video and the log are not of the same flight: at no offset does the image turn as the gyro does (the "
            f"best correlation is {correlation:.2f}). If they are, the camera is on a gimbal, or the video is "
            "stabilised."
        )
    stamps, seen = stamps[inside], seen[inside]
    offset_s, pace, sigma_s = _by_parts(stamps, seen, log, offset_s)
    felt = log.changes(offset_s + pace * stamps)
    R_bc = _mount(_tamed(felt), _tamed(seen))
    zoom = _zoom(seen, felt @ R_bc, float(np.median(np.diff(stamps, axis=1))), log.smoothed_s)
    return Match(offset_s, pace, max(sigma_s, LEAST_SIGMA_S), correlation, R_bc, zoom)


def _by_parts(stamps: np.ndarray, seen: np.ndarray, log: Angles, offset_s: float) -> tuple[float, float, float]:
    """Estimate the offset, the pace and the offset's sigma, from how the offsets of the video's parts differ."""
    energy = (_tamed(seen) ** 2).sum(axis=1).cumsum()
    parts = np.split(np.arange(len(seen)), np.searchsorted(energy, energy[-1] * np.arange(1, PARTS) / PARTS))
    t, offsets = np.array(
        [(stamps[part].mean(), _refined(stamps[part], seen[part], log, offset_s)[0]) for part in parts if len(part)]
    ).T
    if len(t) == PARTS:
        line = linregress(t, offsets - offset_s)
        if abs(line.slope) > max(3 * line.stderr, LEAST_DRIFT_S / np.ptp(stamps)):
            return offset_s + line.intercept, 1 + line.slope, line.intercept_stderr
    return offset_s, 1.0, math.sqrt(np.mean((offsets - offset_s) ** 2) / max(len(t) - 1, 1))


def _mount(felt: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Estimate the mount. It is straight down and square to the body, unless the video's parts agree on another."""
    R_bc = _best_turn(felt.T @ seen)
    parts = [_best_turn(felt[part].T @ seen[part]) for part in np.array_split(np.arange(len(seen)), PARTS)]
    sigma = math.sqrt(np.mean([_angle(part, R_bc) ** 2 for part in parts]) / (PARTS - 1))
    square = min(
        (rotations.exp(np.array([0, 0, n * math.pi / 2])) @ DOWNWARD for n in range(4)), key=partial(_angle, R_bc)
    )
    return square if _angle(square, R_bc) < np.clip(3 * sigma, *SQUARE_WITHIN) else R_bc


def _angle(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(rotations.log(a @ b.T)))


def _zoom(seen: np.ndarray, felt: np.ndarray, interval_s: float, smoothed_s: float) -> float:
    """Estimate the focal length's scale from the strongest rocking, in one band of frequencies.

    What is faster a sparse log does not show whole. What is slower comes with an acceleration that moves the image too.
    """
    seen = gaussian_filter1d(seen[:, :2], math.hypot(ZOOM_SMOOTHED_S, smoothed_s) / interval_s, axis=0)
    felt = gaussian_filter1d(felt[:, :2], ZOOM_SMOOTHED_S / interval_s, axis=0)
    seen, felt = (each - gaussian_filter1d(each, ZOOM_SLOWEST_S / interval_s, axis=0) for each in (seen, felt))
    size = np.linalg.norm(felt, axis=1) * np.linalg.norm(seen, axis=1)
    strong = size > np.percentile(size, 85)
    return float(np.median((seen * felt)[strong].sum(axis=1) / (felt**2)[strong].sum(axis=1)))


def _tamed(changes: np.ndarray) -> np.ndarray:
    """Limit the largest changes, so that no one jolt decides."""
    size = np.linalg.norm(changes, axis=1, keepdims=True)
    return np.asarray(changes / np.maximum(size, max(np.percentile(size, 90), 1e-9)))


def _best_turn(moments: np.ndarray) -> np.ndarray:
    U, _, V = np.linalg.svd(moments)
    return np.asarray((U * [1, 1, np.linalg.det(U @ V)]) @ V)


def _scores(stamps: np.ndarray, seen: np.ndarray, log: Angles) -> tuple[np.ndarray, np.ndarray]:
    """Correlate the video with the log at every offset on a grid, in a way that does not depend on the mount."""
    interval = np.median(np.diff(stamps, axis=1))
    t = np.arange(log.t[0], log.t[-1], GRID_S)
    felt = _tamed(log.changes(t[:, None] + interval * np.array([-1, 0, 1])))
    cells = np.round((stamps[:, 1] - stamps[0, 1]) / GRID_S).astype(int)
    spikes, present = np.zeros((cells.max() + 1, 3)), np.zeros(cells.max() + 1)
    spikes[cells], present[cells] = seen, 1
    shared = sum(correlate(a, b, method="fft") ** 2 for a in felt.T for b in spikes.T)
    power = correlate((felt**2).sum(axis=1), present, method="fft")
    offsets = t[0] - stamps[0, 1] + GRID_S * (np.arange(len(power)) - len(present) + 1)
    return offsets, np.sqrt(shared / np.maximum(power, 0.2 * power.max() + 1e-12))


def _refined(stamps: np.ndarray, seen: np.ndarray, log: Angles, about_s: float) -> tuple[float, float]:
    offsets, seen, found = about_s + np.arange(-4 * GRID_S, 4 * GRID_S, FINE_S), _tamed(seen), []
    for offset_s in offsets:
        felt = _tamed(log.changes(stamps + offset_s))
        moments, size = felt.T @ seen, np.linalg.norm(felt) * np.linalg.norm(seen[felt.any(axis=1)])
        found.append(np.vdot(_best_turn(moments), moments) / (size + 1e-12))
    return float(offsets[np.argmax(found)]), float(max(found))
