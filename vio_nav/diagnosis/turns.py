"""Measures the aircraft's rotation from three redundant sources: the images, the gyro and the attitude.

Travel moves the image too, and a gyro has a bias, but both change slowly. So what is compared is a second difference:
by how much the turn over one short span exceeds that over the span before.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core.samples import Attitude, RawImu
from vio_nav.vision.geometry import shared, warp
from vio_nav.vision.ground import Layers
from vio_nav.vision.tracker import Tracks

LONGEST_FRAME_S, FEWEST_TRACKS = 0.7, 8
FEWEST_FRAMES = 12
SPAN_S, MEMORY_S, LONGEST_GAP_S = 0.24, 30.0, 0.26
RIDGE = 1e-9 * np.eye(4)


class Step(NamedTuple):
    """The rotation that the images show from one frame to the next."""

    start_t: float
    t: float
    turn: np.ndarray  # about the camera's axes


class ImageSteps:
    """Measures the rotation between frames.

    It uses the tracks that both share, if there are enough: over trees, the dominant plane leaps between depths.
    """

    def __init__(self) -> None:
        self._last: tuple[float, Tracks] | None = None

    def step(self, t: float, tracks: Tracks) -> Step | None:
        last, self._last = self._last, (t, tracks)
        if last is None or not 0 < t - last[0] < LONGEST_FRAME_S:
            return None
        before, now = tracks.before, tracks.now
        if not last[1].is_keyframe:
            i, j = shared(last[1].ids, tracks.ids)
            before, now = last[1].now.take(i, 0), now.take(j, 0)
        if len(now) < FEWEST_TRACKS or Layers.TWO in (tracks.layers, last[1].layers):  # the filter chose those
            earlier = last[1]
            if not (tracks.linked and tracks.matches and (earlier.is_keyframe or (earlier.linked and earlier.matches))):
                return None
            before, now = tracks.before, warp(tracks.matches.homography, tracks.before)
            if earlier.matches and not earlier.is_keyframe:
                before = warp(earlier.matches.homography, before)
        return Step(last[0], t, _fitted_turn(before, now))


def _fitted_turn(before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Fit the flow of a small rotation and a zoom, in least squares."""
    (x, y), (u, v) = (before + now).T / 2, (now - before).T
    rows = np.concatenate([x * y, 1 + y * y, -1 - x * x, -x * y, y, -x, x, y, u, v]).reshape(5, -1)
    normal = rows[:4].dot(rows.T)
    return np.linalg.solve(normal[:, :4] + RIDGE, normal[:, 4])[:3]


class Angles:
    """The integral of one source's rate about the body's axes. Rows hold time, three angles and the gaps so far."""

    def __init__(self) -> None:
        self.rows = np.zeros((0, 5))

    def extend(self, starts: np.ndarray, ends: np.ndarray, turns: np.ndarray, longest_s: float) -> None:
        """Add the turns over successive intervals. Where one does not begin as the last ended, there is a gap."""
        near = ends - starts < longest_s
        starts, ends, turns = starts[near], ends[near], turns[near]
        if not len(ends):
            return
        rows = self.rows if len(self.rows) else np.array([[starts[0], 0, 0, 0, 0]])
        gaps = starts != np.append(rows[-1, 0], ends[:-1])
        added = np.column_stack([ends, rows[-1, 1:] + np.column_stack([turns, gaps]).cumsum(axis=0)])
        self.rows = np.concatenate([rows[rows[:, 0].searchsorted(ends[-1] - MEMORY_S) :], added])

    @property
    def mean_rate(self) -> float:
        """The size of the steady part of the rate, in rad/s."""
        change = self.rows[-1] - self.rows[0] if len(self.rows) > 1 else np.ones(1)
        return math.hypot(*change[1:4].tolist()) / float(change[0])

    def changes(self, times: np.ndarray) -> np.ndarray:
        """Return the second difference for each row of three times. It is NaN where the sensor has a gap."""
        if not len(self.rows):
            return np.full(times.shape, np.nan)
        t, *columns = self.rows.T
        first, middle, last = np.array([np.interp(times, t, each, np.nan, np.nan) for each in columns]).T
        ratio = (times[:, 2:] - times[:, 1:2]) / (times[:, 1:2] - times[:, :1])
        return np.where(last[:, 3:] == first[:, 3:], (last - middle - (middle - first) * ratio)[:, :3], np.nan)


class Changes(NamedTuple):
    """Each source's second differences (n, 3), at the same times, in the body frame that the settings give."""

    images: np.ndarray
    gyro: np.ndarray
    attitude: np.ndarray
    reversed_yaw: np.ndarray  # the attitude's, were its yaw negated
    interval_s: float  # between rows
    travel_rate: float  # rad/s, at which the image seems to turn steadily: the speed over the scene's distance


class Turns:
    """Integrates the rotation of each source. Samples are queued as they come, and `fold` processes them together."""

    def __init__(self, R_bc: np.ndarray) -> None:
        self._R_bc = R_bc
        self._images, self._gyro, self._attitude, self._reversed = Angles(), Angles(), Angles(), Angles()
        self._steps: list[Step] = []
        self._rates: list[tuple[float, ...]] = []
        self._quaternions: list[tuple[float, ...]] = []

    def add_step(self, step: Step) -> None:
        self._steps.append(step)

    def add_sample(self, sample: RawImu | Attitude) -> None:
        queue, values = (
            (self._rates, sample.rate) if isinstance(sample, RawImu) else (self._quaternions, sample.quat_xyzw)
        )
        if not queue or sample.t > queue[-1][0]:
            queue.append((sample.t, *values))
        elif sample.t < queue[-1][0] - MEMORY_S / 10:  # the last stamp was a stray
            queue.clear()

    def fold(self) -> None:
        if self._steps:
            starts, ends, turns = map(np.array, zip(*self._steps, strict=True))
            self._images.extend(starts, ends, turns.dot(self._R_bc.T), LONGEST_FRAME_S)
        if len(self._rates) > 1:
            table = np.array(self._rates)
            t, rates = table[:, 0], table[:, 1:]
            self._gyro.extend(t[:-1], t[1:], (rates[1:] + rates[:-1]) / 2 * np.diff(t)[:, None], LONGEST_GAP_S)
        if len(self._quaternions) > 1:
            table = np.array(self._quaternions)
            t, quaternions = table[:, 0], table[:, 1:]
            self._attitude.extend(t[:-1], t[1:], _turns(quaternions), LONGEST_GAP_S)
            self._reversed.extend(t[:-1], t[1:], _turns(_with_yaw_negated(quaternions)), LONGEST_GAP_S)
        del self._steps[:], self._rates[:-1], self._quaternions[:-1]

    def changes(self, offset_s: float) -> Changes:
        """Return each sensor's changes of rate, at the frames' stamps or else at even times.

        `offset_s` is from a stamp to its exposure.
        """
        t = self._images.rows[:, 0]
        if len(t) < FEWEST_FRAMES:
            t = self._gyro.rows[-1, 0] + np.arange(-MEMORY_S, 0, SPAN_S / 2) if len(self._gyro.rows) else t
        middle = t.searchsorted(t - SPAN_S, "right") - 1
        last = np.flatnonzero((middle >= 0) & (middle[middle] >= 0))
        times = t[np.column_stack([middle[middle[last]], middle[last], last])]
        gyro, attitude, negated = (
            each.changes(times + offset_s) for each in (self._gyro, self._attitude, self._reversed)
        )
        interval_s = float(np.median(np.diff(t))) if len(t) > 1 else 0.0
        return Changes(self._images.changes(times), gyro, attitude, negated, interval_s, self._images.mean_rate)


def _turns(quaternions: np.ndarray) -> np.ndarray:
    """Return the small rotation vectors in the body from each quaternion to the next."""
    before, after = quaternions[:-1], quaternions[1:]
    u, a, v, b = before[:, :3], before[:, 3:], after[:, :3], after[:, 3:]
    return 2 * np.sign((before * after).sum(axis=1, keepdims=True)) * (a * v - b * u - np.cross(u, v))


def _with_yaw_negated(quaternions: np.ndarray) -> np.ndarray:
    x, y, z, w = quaternions.T
    yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    c, s = np.cos(yaw), -np.sin(yaw)  # of half the turn by twice the yaw
    return np.column_stack([c * x - s * y, c * y + s * x, c * z + s * w, c * w - s * z])


class Relation(NamedTuple):
    """The linear fit of one source's changes to another's: `told` is about `gain * matrix @ reference`.

    The arrays are along the three principal directions of the motion, the strongest first.
    """

    matrix: np.ndarray  # orthogonal, but perhaps a reflection
    rotation: np.ndarray  # the nearest that is none
    gains: np.ndarray
    sizes: np.ndarray  # of what is told
    correlations: np.ndarray
    directions: np.ndarray  # rows, in the reference's axes
    seconds: float  # of evidence


def relation(reference: np.ndarray, told: np.ndarray, interval_s: float) -> Relation | None:
    pair = clipped(reference, told)
    if pair is None:
        return None
    a, b = pair
    U, strengths, V = np.linalg.svd(b.T.dot(a))
    powers_a, powers_b = ((each.dot(axes) ** 2).sum(axis=0) + 1e-18 for each, axes in ((a, V.T), (b, U)))
    rotation = (U * [1, 1, math.copysign(1, np.linalg.det(U.dot(V)))]).dot(V)
    correlations = strengths / np.sqrt(powers_a * powers_b)
    return Relation(
        U.dot(V), rotation, np.sqrt(powers_b / powers_a), np.sqrt(powers_b), correlations, V, len(a) * interval_s
    )


def clipped(*changes: np.ndarray) -> list[np.ndarray] | None:
    """Return the rows that all have, weighted so that no one jolt or false match decides. None if they are few."""
    known = np.isfinite(sum(changes, np.zeros(3)).sum(axis=1))
    if known.sum() < 8:
        return None
    sizes = np.linalg.norm([each[known] for each in changes], axis=2)
    excess = (sizes / (2 * np.percentile(sizes, 70, axis=1, keepdims=True) + 1e-12)).max(axis=0)
    return [each[known] / np.maximum(excess, 1.0)[:, None] for each in changes]
