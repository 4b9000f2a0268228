"""Whether the tracks lie on fixed ground or on a surface that moves."""

import math
from enum import Enum
from typing import NamedTuple

from vio_nav.estimation.sensors.surface import FLUID_WALK, RIGID_WALK, SHEAR_WALK
from vio_nav.vision.ground import FEWEST_OF_A_MOTION, Layers
from vio_nav.vision.persistence import Persistence
from vio_nav.vision.tracker import Tracks

FADED, LASTING = 0.6, 0.85  # shares of the oldest tracks that still match
FADED_TESTS = 2  # in a row: one blurred image fails too
SAME_SPAN = 0.7  # of the time in which the surface faded: over less, it would pass for lasting
MOVING_SHARE = 0.25  # of the tracks: if as many were left out, something in the view moves
SPAN_KEPT = 0.97  # by each test: over some ground no track lasts as long
SECOND_MOTION_LASTS_S = 4.0
LEAD_S = 2.0  # by which the surface may have taken over before the first of those tests could tell
UNPROVEN_S = 22.0  # from the first link: what taught the heading so far may have been the layer all along
PROOF_S = 5.0  # for which a surface must keep its looks to count as ground again


class Kind(Enum):
    GROUND = "fixed ground"
    FLUID = "its pattern fades"
    LAYER = "it keeps its pattern, and drifts against the ground"


class Finding(NamedTuple):
    """What was taken for ground was this, from about that time on."""

    kind: Kind
    since_t: float


class Scene:
    def __init__(self) -> None:
        self.kind = Kind.GROUND
        self.finding: Finding | None = None
        self._faded, self._span_s = 0, 0.0
        self._first_t, self._since_t, self._is_lasting = math.inf, -math.inf, False
        self._is_proven = False  # what was taken for ground has been told from something else, or found out
        self._second_motion_t = self._split_t = self._held_until = self._suspect_t = -math.inf

    @property
    def moves(self) -> bool:
        return self.kind is not Kind.GROUND

    def walk(self, t: float) -> float:
        """Return the random walk of the surface's velocity. It is largest while something else is coming into view."""
        if self.kind is Kind.LAYER:
            return RIGID_WALK if t - self._since_t > SECOND_MOTION_LASTS_S and not self._faded else SHEAR_WALK
        return SHEAR_WALK if t - self._second_motion_t < SECOND_MOTION_LASTS_S or self._is_lasting else FLUID_WALK

    def take_for(self, kind: Kind, until_t: float) -> None:
        """Set the kind by what was found at `until_t`.

        A replay meets older findings again, and they undo no newer one.
        """
        if until_t >= self._held_until:
            self.kind, self._held_until, self.finding, self._is_proven = kind, until_t, None, True
            self._since_t = until_t  # up to then, it was still coming into view

    def take(self, tracks: Tracks, t: float, was_refused: bool, may_rest: bool) -> None:
        """Judge the scene by a keyframe's tracks.

        `was_refused` is said of the last link. `may_rest` is whether the surface's velocity could be zero.
        """
        test, layers, self._first_t = tracks.persistence, tracks.layers, min(self._first_t, t)
        if test:
            self._take_test(test)
        self._is_proven |= layers is Layers.TWO and self.kind is Kind.GROUND and not was_refused
        has_split = t - self._split_t < SECOND_MOTION_LASTS_S
        self._split_t = t if layers in (Layers.TWO, Layers.RIVALS) else self._split_t
        has_second_motion = t - self._second_motion_t < SECOND_MOTION_LASTS_S
        if layers is not Layers.ASTRAY and len(tracks.left_out) >= max(
            FEWEST_OF_A_MOTION, MOVING_SHARE * len(tracks.ids)
        ):
            self._second_motion_t = t
        if (test and test.share < LASTING) or layers in (Layers.ASTRAY, Layers.RIVALS) or t <= self._held_until:
            self._suspect_t = t
        if t <= self._held_until:
            return
        if test and test.share < FADED and self._faded >= FADED_TESTS:
            if self.kind is Kind.GROUND:
                self.finding = Finding(Kind.FLUID, t - 2 * self._span_s - LEAD_S)
            elif self.kind is Kind.LAYER:
                self.kind = Kind.FLUID
        elif self.kind is Kind.GROUND:
            # The prediction's test is coarse. Unless it has just split the view in two, the smoother must object too.
            is_astray = was_refused or (has_split and layers is not Layers.ONE)
            if has_second_motion and is_astray and layers is not Layers.TWO:
                self.kind, self._suspect_t, self._since_t = Kind.LAYER, t, t
                is_unproven = t - self._first_t < UNPROVEN_S and not self._is_proven
                self.finding = Finding(Kind.LAYER, -math.inf if is_unproven else t - SECOND_MOTION_LASTS_S - LEAD_S)
        elif (self.kind is Kind.LAYER and layers is Layers.TWO) or (may_rest and self._has_lasted(test, t)):
            self.kind = Kind.GROUND

    def _take_test(self, test: Persistence) -> None:
        """Count a test of persistence.

        Tracks that match over a shorter time than that in which others faded say nothing.
        """
        if test.share < FADED:
            self._faded, self._span_s = self._faded + 1, max(test.span_s, self._span_s)
        elif test.span_s > SAME_SPAN * self._span_s:
            self._faded = 0
        self._span_s, self._is_lasting = self._span_s * SPAN_KEPT, test.share > LASTING

    def _has_lasted(self, test: Persistence | None, t: float) -> bool:
        return test is not None and t - self._suspect_t > PROOF_S and test.span_s > SAME_SPAN * self._span_s
