"""Records for how long GNSS, the INS velocity and the barometer were present in a run."""

import math
from collections.abc import Iterable, Iterator

from vio_nav.core.samples import Estimate, Height, Sample, Velocity
from vio_nav.estimation.sensors.gnss import AIDING_S

LONGEST_GAP_S, MOVING_MPS = 2.0, 1.0


class Presence:
    def __init__(self) -> None:
        self.ins_until_t = -math.inf  # the last frame up to which the velocity was unbroken
        self.has_barometer = False  # at the last frame
        self.with_gnss: list[tuple[float, float]] = []  # the spans of time in which fixes were used
        self._has_ins_ended = self._fuses_fixes = self._was_aided = False
        self._velocity_t = self._moving_t = self._height_t = -math.inf
        self._first_t: float | None = None

    def watching(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        for sample in samples:
            if isinstance(sample, Velocity):
                self._velocity_t = sample.t
                self._moving_t = sample.t if any(sample.vector[:2]) else self._moving_t
            elif isinstance(sample, Height):
                self._height_t = sample.t
            yield sample

    def add(self, estimate: Estimate) -> None:
        """Take a frame's estimate. In motion, a velocity of exactly zero counts as none: the autopilot is unaided."""
        t = estimate.t + estimate.clock_shift_s
        self._first_t = t if self._first_t is None else self._first_t
        heard_t = self._moving_t if math.hypot(*estimate.velocity[:2].tolist()) > MOVING_MPS else self._velocity_t
        self._has_ins_ended |= t - max(heard_t, self._first_t) > LONGEST_GAP_S
        if not self._has_ins_ended and t - heard_t < LONGEST_GAP_S / 4:
            self.ins_until_t = estimate.t
        self.has_barometer = t - self._height_t < LONGEST_GAP_S
        self._follow_gnss(estimate, is_start=t - self._first_t < AIDING_S)

    def _follow_gnss(self, estimate: Estimate, is_start: bool) -> None:
        """Extend `with_gnss`. A method that fuses no fixes still has them, so that all methods share one distance."""
        is_aided = bool(estimate.located and estimate.located.is_aided)
        self._fuses_fixes |= is_aided
        is_aided |= not self._fuses_fixes and estimate.gnss_offset_m is not None
        if self._was_aided:  # the last fix came AIDING_S before the aiding is seen to end
            start, end = self.with_gnss[-1]
            self.with_gnss[-1] = start, estimate.t if is_aided else max(start, min(end, estimate.t - AIDING_S))
        elif is_aided:
            self.with_gnss.append((-math.inf if is_start and not self.with_gnss else estimate.t, estimate.t))
        self._was_aided = is_aided
