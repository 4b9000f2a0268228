"""A video's place in a log, from the rocking that both show. It also gives the camera's mount and its focal length."""

import math
from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.signal import correlate

from vio_nav.core import rotations
from vio_nav.core.errors import InputError
from vio_nav.core.samples import Attitude, Frame, Inertial, RawImu
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.timeline.rocking import ImageTurns
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.tracker import Tracker

GRID_S, FINE_S = 0.02, 0.002
LEAST_GYRO_HZ, FEWEST_CHANGES = 15.0, 50
RIVAL_S, LEAST_LEAD, LEAST_CORRELATION = 1.0, 1.35, 0.35  # of the best offset over any that is this far from it
PARTS, LEAST_SIGMA_S = 4, 0.003
LONGEST_LOG_S = 6 * 3600.0


class Match(NamedTuple):
    offset_s: float  # from the video's clock to the log's
    sigma_s: float
    correlation: float
    R_bc: np.ndarray
    zoom: float  # the true focal length over the one assumed


class Angles(NamedTuple):
    """The integral of the body's rate."""

    t: np.ndarray
    angles: np.ndarray

    def changes(self, stamps: np.ndarray) -> np.ndarray:
        """Of the turn from one interval to the next, for rows of three stamps."""
        before, middle, after = np.array([np.interp(stamps, self.t, axis) for axis in self.angles.T]).T
        ratio = (stamps[:, 2:] - stamps[:, 1:2]) / (stamps[:, 1:2] - stamps[:, :1])
        return np.asarray(after - middle - (middle - before) * ratio)


def angles_of(samples: Iterable[Inertial]) -> Angles:
    """By the gyro, or where that was logged too seldom by the attitude."""
    rates, turns, last = array("d"), array("d"), None
    for sample in samples:
        if isinstance(sample, RawImu):
            rates.extend((sample.t, *sample.rate))
        elif isinstance(sample, Attitude):
            R = rotations.matrix_from_xyzw(sample.quat_xyzw)
            turns.extend((sample.t, *rotations.log((R if last is None else last).T @ R)))
            last = R
    gyro, attitude = (np.array(each).reshape(-1, 4) for each in (rates, turns))
    if len(gyro) > 2 and (len(attitude) < 2 or np.median(np.diff(gyro[:, 0])) < 1 / LEAST_GYRO_HZ):
        steps = np.diff(gyro[:, :1], axis=0).clip(0, 0.5) * (gyro[1:, 1:] + gyro[:-1, 1:]) / 2
        attitude = np.column_stack([gyro[1:, 0], steps])
    if len(attitude) < 2 or not 0 < attitude[-1, 0] - attitude[0, 0] < LONGEST_LOG_S:
        raise InputError("The log has no unbroken record of the gyro or the attitude. Log those, and give one flight.")
    return Angles(attitude[:, 0], attitude[:, 1:].cumsum(axis=0))


def image_changes(frames: Iterable[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of three stamps, and the change of the image's turn over each, in the camera's axes."""
    tracker, turns, rows = Tracker(1.0, Stopwatch(), FixedParts()), ImageTurns(), array("d")
    for frame in frames:
        if change := turns.change(frame.t, tracker.track(frame, np.eye(3))):
            rows.extend((*change[0], *change[1]))
    table = np.array(rows).reshape(-1, 6)
    return table[:, :3], table[:, 3:]


def match(stamps: np.ndarray, seen: np.ndarray, log: Angles) -> Match:
    if len(seen) < FEWEST_CHANGES:
        raise InputError(
            "Too little of the video shows textured ground to find its time in the log. Is it the right video?"
        )
    offsets, scores = _scores(stamps, _tamed(seen), log)
    rough = offsets[scores.argmax()]
    offset_s, correlation = _refined(stamps, seen, log, rough)
    if correlation < LEAST_CORRELATION or scores.max() < LEAST_LEAD * scores[np.abs(offsets - rough) > RIVAL_S].max():
        raise InputError(
            "The video and the log are not of the same flight: at no offset does the image turn as the gyro does (the "
            f"best correlation is {correlation:.2f}). If they are, the camera is on a gimbal, or the video is "
            "stabilised."
        )
    inside = np.flatnonzero((stamps[:, 0] + offset_s > log.t[0]) & (stamps[:, 2] + offset_s < log.t[-1]))
    energy = (_tamed(seen)[inside] ** 2).sum(axis=1).cumsum()
    parts = np.split(inside, np.searchsorted(energy, energy[-1] * np.arange(1, PARTS) / PARTS))
    spread = np.std([_refined(stamps[part], seen[part], log, offset_s)[0] for part in parts if len(part)], ddof=1)
    felt, seen = log.changes(stamps[inside] + offset_s), seen[inside]
    R_bc = _best_turn(_tamed(felt).T @ _tamed(seen))
    across = (felt @ R_bc)[:, :2]
    strong = np.linalg.norm(across, axis=1) > np.percentile(np.linalg.norm(across, axis=1), 80)
    zoom = float(np.median((seen[strong, :2] * across[strong]).sum(axis=1) / (across[strong] ** 2).sum(axis=1)))
    return Match(offset_s, max(float(spread) / math.sqrt(PARTS), LEAST_SIGMA_S), correlation, R_bc, zoom)


def _tamed(changes: np.ndarray) -> np.ndarray:
    """So that no one jolt decides."""
    size = np.linalg.norm(changes, axis=1, keepdims=True)
    return np.asarray(changes / np.maximum(size, max(np.percentile(size, 90), 1e-9)))


def _best_turn(moments: np.ndarray) -> np.ndarray:
    U, _, V = np.linalg.svd(moments)
    return np.asarray((U * [1, 1, np.linalg.det(U @ V)]) @ V)


def _scores(stamps: np.ndarray, seen: np.ndarray, log: Angles) -> tuple[np.ndarray, np.ndarray]:
    """For every offset on a grid, a correlation that does not depend on how the camera is turned."""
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
