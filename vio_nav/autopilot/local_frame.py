"""Our position in the autopilot's own local frame, and the gentle path by which corrections reach it.

The autopilot reports its position both in metres and in degrees. Each such pair ties its frame to the Earth right where
the aircraft is, whatever its origin and projection, and whatever it fuses: so the pair is never an echo of the feed.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place, offset
from vio_nav.core.samples import Estimate

PAIRED_WITHIN_S, FRESH_S = 0.15, 1.0
NEW_FRAME_M, NEW_FRAME_PAIRS = 5.0, 3  # this many pairs this far from the earlier ones: the autopilot moved its origin
# While both have GNSS we lean toward its reading of the fixes, so that nothing jumps at the switch. Not all the way:
# it may be following us already.
LEAN_SHARE, LEAN_TIME_S, LEAN_FADES_S, MOST_LEAN_M = 0.8, 2.0, 60.0, 3.0
# A correction comes no faster than 0.3 m/s plus its size in 10 s.
FOLLOW_TIME_S, FOLLOW_MPS, CATCH_UP_S = 0.5, 0.3, 10.0


class LocalPosition(NamedTuple):
    t: float
    enu: tuple[float, float, float]


class GlobalPosition(NamedTuple):
    t: float
    place: Place


class LocalFrame:
    def __init__(self) -> None:
        self.changes = 0  # of the frame, since something was sent in it
        self.is_anchored = False
        self._local: LocalPosition | None = None
        self._pair: tuple[float, np.ndarray, Place] | None = None
        self._strange_pairs = 0
        self._offset, self._lean = np.zeros(3), np.zeros(2)  # from odom to the local frame, and a part of that
        self._last: Estimate | None = None
        self._sent: tuple[float, np.ndarray, np.ndarray] | None = None  # time, position and velocity
        self._has_sent = False

    def add(self, sample: LocalPosition | GlobalPosition) -> None:
        if isinstance(sample, LocalPosition):
            self._local = sample
            return
        local = self._local
        if local is None or abs(sample.t - local.t) > PAIRED_WITHIN_S:
            return
        point = np.array(local.enu) + (self._last.velocity * (sample.t - local.t) if self._last else 0.0)
        if self._pair and math.hypot(*(self._pair[1] + offset(self._pair[2], sample.place) - point)[:2]) > NEW_FRAME_M:
            self._strange_pairs += 1
            if self._strange_pairs < NEW_FRAME_PAIRS:
                return
            self.is_anchored = False
        self._pair, self._strange_pairs = (sample.t, point, sample.place), 0

    def update(self, estimate: Estimate) -> None:
        last, self._last = self._last, estimate
        dt = min(max(estimate.t - last.t, 0.0), FRESH_S) if last else 0.0
        if last and last.resets != estimate.resets:
            self._offset = self._offset + last.position + last.velocity * dt - estimate.position
        if self._local and abs(estimate.t - self._local.t) < FRESH_S:
            by_autopilot = self._local.enu + estimate.velocity * (estimate.t - self._local.t) - estimate.position
            axes = slice(2, 3) if self._has_sent or self.is_anchored else slice(0, 3)
            self._offset[axes] = by_autopilot[axes]
        if self._pair and estimate.place and estimate.located:
            self._anchor(estimate, estimate.place, estimate.located.is_aided, dt)

    def pause(self) -> None:
        self._sent = None

    def position(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """What to send for this carried estimate, and how far that still lags."""
        target = position = estimate.position + self._offset
        if self._sent:
            t, before, velocity = self._sent
            dt = min(max(estimate.t - t, 0.0), FRESH_S)
            position = before + (velocity + estimate.velocity) * (dt / 2)
            size = math.hypot(*(target - position).tolist())
            speed = min(size / FOLLOW_TIME_S, FOLLOW_MPS + size / CATCH_UP_S)
            position = position + (target - position) * min(speed * dt / max(size, 1e-9), 1.0)
        self._sent, self._has_sent = (estimate.t, position, estimate.velocity), True
        return position, target - position

    def _anchor(self, estimate: Estimate, place: Place, is_aided: bool, dt: float) -> None:
        assert self._pair is not None
        t, point, paired = self._pair
        ahead = offset(paired, place)[:2]
        if is_aided and abs(estimate.t - t) < FRESH_S:
            wanted = LEAN_SHARE * (estimate.velocity[:2] * (estimate.t - t) - ahead)
            wanted *= min(1.0, MOST_LEAN_M / max(math.hypot(*wanted), 1e-9))
            self._lean -= (wanted - self._lean) * math.expm1(-dt / LEAN_TIME_S)
        else:
            self._lean *= math.exp(-dt / LEAN_FADES_S)
        wanted = point[:2] + ahead + self._lean - estimate.position[:2]
        if not self.is_anchored and math.hypot(*(wanted - self._offset[:2])) > NEW_FRAME_M:
            self.changes, self._sent = self.changes + self._has_sent, None
        self._offset[:2], self.is_anchored = wanted, True
