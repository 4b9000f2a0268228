"""Heading, depth and scale from no prior: the travel that the camera sees, against that of another source.

    travel in metres = depth * exp(i heading error) * travel in heights

The smoother can only refine a guess that is near. So this runs at the start, and again whenever that guess is lost.
"""

import cmath
import math

import numpy as np

from vio_nav.estimation.earth import MapFix
from vio_nav.estimation.sensors.camera import KNOWN_DEPTH
from vio_nav.estimation.window import agreement
from vio_nav.estimation.window.depth_votes import DepthVotes
from vio_nav.estimation.window.smoother import Smoother

HEADING_SIGMA = math.radians(10)  # of a heading so found: enough to linearise at
LEAST_SHIFT, LEAST_TRAVEL_M = 0.15, 4.0  # of one stretch; the shift is in heights above the ground
LONGEST_STRETCH_S = 15.0
ONE_LINK = 0.6  # its largest share of a first stretch that is believed alone: one match may be a repeat off
FIX_AGE_S = 1.2
AGREEING = math.radians(20)  # two stretches with each other, and a right heading with them
VAGUE_DEPTH = 0.5  # a depth with a sigma of this share is set afresh from each move


class Initialiser:
    def __init__(self, timeout_s: float) -> None:
        self.heading_error: float | None = None  # by the last two stretches, if they agree
        self._votes = DepthVotes(timeout_s)
        self._start: tuple[float, complex] | None = None  # of the stretch: the time, and the place by the fixes
        self._shift, self._longest, self._last_error = 0j, 0.0, math.nan

    def take_fix(self, seen: agreement.SeenMotion | None, fix: MapFix | None, t: float, velocity: np.ndarray) -> None:
        """At each keyframe, with the last fix."""
        if fix is None or t - fix.t > FIX_AGE_S:
            self._start = None
            return
        place = complex(*(fix.point + velocity * (t - fix.t))[:2].tolist())
        if seen and self._start and t - self._start[0] < LONGEST_STRETCH_S:
            shift = complex(*seen.travel.tolist())
            self._shift, self._longest = self._shift + shift, max(self._longest, abs(shift))
            travel = place - self._start[1]
            if abs(self._shift) < LEAST_SHIFT or abs(travel) < LEAST_TRAVEL_M:
                return
            error = cmath.phase(travel / self._shift)
            apart = math.remainder(self._last_error - error, math.tau) if math.isfinite(self._last_error) else math.inf
            self.heading_error = error + apart / 2 if abs(apart) < AGREEING else None
            is_gross = math.isnan(self._last_error) and abs(error) > 3 * AGREEING  # too much to wait for a second
            if is_gross and self._longest < ONE_LINK * abs(self._shift):
                self.heading_error = error
            self._last_error = error
        self._start, self._shift, self._longest = (t, place), 0j, 0.0

    @property
    def is_idle(self) -> bool:
        """Whether the camera has seen next to no travel, so that the heading cannot matter."""
        return math.isnan(self._last_error) and abs(self._shift) < LEAST_SHIFT / 3

    def restart_heading(self) -> None:
        self.heading_error, self._start, self._last_error = None, None, math.nan

    def take_depth(
        self, smoother: Smoother, seen: agreement.SeenMotion, tilt_sigma: float, t: float, may_be_wrong: bool
    ) -> None:
        """From the move to the newest keyframe."""
        move = seen, *smoother.last_baseline(), tilt_sigma
        if depth := agreement.seen_depth(*move):
            is_outvoted = self._votes.outvotes(depth, smoother.depth, t)
            if smoother.depth_sigma > VAGUE_DEPTH or (may_be_wrong and is_outvoted):
                smoother.centre_ground(depth)
                return
        if smoother.depth_sigma > KNOWN_DEPTH and (furthest := agreement.furthest_depth(*move)) < smoother.depth / 2:
            smoother.centre_ground(depth or furthest / 2)
