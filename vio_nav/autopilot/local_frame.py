"""The tie between `odom` and the autopilot's own local frame.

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


class LocalPosition(NamedTuple):
    t: float
    enu: tuple[float, float, float]


class GlobalPosition(NamedTuple):
    t: float
    place: Place


class LocalFrame:
    def __init__(self) -> None:
        self.offset = np.zeros(3)  # from odom to the local frame
        self.changes = 0  # of the frame, since something was sent in it
        self.has_fix = False  # the autopilot's receiver has had one, so the autopilot has a frame or is about to
        self._local: LocalPosition | None = None
        self._pair: tuple[float, np.ndarray, Place] | None = None
        self._strange_pairs = 0
        self._lean = np.zeros(2)  # a part of the offset
        self._forgotten = np.zeros(3)  # the variance that resets of the estimator have taken out of its covariance
        self._last: Estimate | None = None
        self._has_local = self._has_global = False  # the former as of the last estimate
        self._is_tied = False  # by the autopilot's local position at least
        self._is_anchored = False  # by a place on Earth
        self._has_sent = self._is_settled = False  # at all, and while tied

    @property
    def missing(self) -> type | None:
        """The kind of sample without which nothing may be sent.

        An autopilot with no GNSS has no frame until it is fed, and then takes ours. One that knows a place on Earth
        but no local position is taken for such only on the ground, where its origin has just been set.
        """
        if self._is_anchored or self._is_settled:
            return None
        if self._is_tied:
            return GlobalPosition if self.has_fix and self._pair is None else None
        is_under_way = self._has_global and not (self._has_sent or (self._last and self._last.is_standing))
        return LocalPosition if self.has_fix or self._has_local or is_under_way else None

    def add(self, sample: LocalPosition | GlobalPosition) -> None:
        if isinstance(sample, LocalPosition):
            self._local = sample
            return
        local, self._has_global = self._local, True
        if local is None or abs(sample.t - local.t) > PAIRED_WITHIN_S:
            return
        point = np.array(local.enu) + (self._last.velocity * (sample.t - local.t) if self._last else 0.0)
        if self._pair and math.hypot(*(self._pair[1] + offset(self._pair[2], sample.place) - point)[:2]) > NEW_FRAME_M:
            self._strange_pairs += 1
            if self._strange_pairs < NEW_FRAME_PAIRS:
                return
            self._is_anchored = False
        self._pair, self._strange_pairs = (sample.t, point, sample.place), 0

    def update(self, estimate: Estimate) -> None:
        last, self._last = self._last, estimate
        dt = min(max(estimate.t - last.t, 0.0), FRESH_S) if last else 0.0
        if last and last.resets != estimate.resets:
            self.offset = self.offset + last.position + last.velocity * dt - estimate.position
            self._forgotten = np.maximum(self.covariance(last) - estimate.position_covariance, 0.0).diagonal()
        self._has_local = self._local is not None
        if self._local and abs(estimate.t - self._local.t) < FRESH_S:
            by_autopilot = self._local.enu + estimate.velocity * (estimate.t - self._local.t) - estimate.position
            self.offset[2] = by_autopilot[2]
            if not (self._is_settled or self._is_anchored):
                self._tie(by_autopilot[:2])
        if self._pair and estimate.place and estimate.located:
            self._anchor(estimate, estimate.place, estimate.located.is_aided, dt)

    def covariance(self, estimate: Estimate) -> np.ndarray:
        """Of the position in this frame."""
        if estimate.located and self._is_anchored:
            return estimate.located.covariance
        return estimate.position_covariance + np.diag(self._forgotten)

    def note_sent(self) -> None:
        """From now on the autopilot's local position may be an echo."""
        self._has_sent, self._is_settled = True, self._is_tied

    def _tie(self, horizontal: np.ndarray) -> None:
        if not self._is_anchored and math.hypot(*(horizontal - self.offset[:2])) > NEW_FRAME_M:
            self.changes += self._has_sent
        self.offset[:2], self._is_tied = horizontal, True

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
        self._tie(point[:2] + ahead + self._lean - estimate.position[:2])
        self._is_anchored = True
