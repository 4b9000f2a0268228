"""Keeps keyframes, looks for them after each pose has gone out, and corrects the state before the next."""

import math
from contextlib import suppress

import numpy as np

from vio_nav.core.samples import Frame, Recognition
from vio_nav.estimation.loop_closure.correction import Correction
from vio_nav.estimation.loop_closure.memory import Memory, Seen
from vio_nav.estimation.loop_closure.search import BARRED_HEIGHTS, Claim, Match, Query, are_convincing
from vio_nav.estimation.method import DivergenceError, numerics
from vio_nav.estimation.window.visual_updater import UNKNOWN_DEPTH, VisualUpdater
from vio_nav.vision.recognition import Sight

GATE_SIGMAS, GATE_HEIGHTS = 4.0, 0.05
HELD_HEIGHTS = 3.0  # of travel after a recognition, in which the next needs no confirmation
PACE_HEIGHTS = 0.25  # of travel from a recognition to the next search: the error grows slowly
PACE_S, LOW_CPU_PACE_S = 0.7, 2.0


class LoopCloser:
    def __init__(self, vision: VisualUpdater, is_on: bool) -> None:
        self._is_on, self.is_low_cpu = is_on, False
        self.forget(vision)

    def forget(self, vision: VisualUpdater) -> None:
        """The places that were kept have turned out wrong."""
        self.memory, self._anchors = Memory(), max(vision.filter.gnss.anchors, 1)
        self._start(vision)

    def _start(self, vision: VisualUpdater) -> None:
        """Also after a roll-back, which replaces the solution and puts its window's keyframes under suspicion."""
        self._vision, self._filter, self._smoother = vision, vision.filter, vision.smoother
        self._correction = Correction(vision)
        self._seen: dict[float, Seen] = {}  # of the window's keyframes, by their times
        self._query: Query | None = None
        self._waiting: list[Match] = []  # for others to agree
        self._recognised_m = self._barred_m = self._asked_t = -math.inf

    def _follow(self, vision: VisualUpdater) -> None:
        if vision.filter.gnss.anchors > self._anchors:
            self.forget(vision)
        elif vision is not self._vision or (vision.scene.moves and self._seen):
            self._start(vision)

    def take_keyframe(self, vision: VisualUpdater, frame: Frame, clear: np.ndarray | None, is_photo: bool) -> None:
        """The smoother's newest."""
        self._follow(vision)
        oldest = self._smoother.marginalised
        if oldest and (seen := self._seen.get(oldest.t)) and oldest.depth_sigma < UNKNOWN_DEPTH:
            self.memory.add(seen, oldest)
        self._seen = {each: seen for each, seen in self._seen.items() if each in self._smoother.times}
        is_suspect = vision.complaint or vision.scene.moves or vision.monitor.is_faulty
        if self._is_on and self._filter.knows_north and not is_suspect:
            self._seen[frame.t] = Seen(frame.image, frame.camera, clear, self._filter.flown_m, is_photo)

    def search(self, vision: VisualUpdater) -> None:
        """A few milliseconds of it on video, and all of it for a photo."""
        self._follow(vision)
        self._query = query = self._query or self._new_query()
        while query and not query.is_done and query.t in self._seen:
            lens = self._filter.belief.posterior.mean[self._filter.camera.lens]
            keyframe = self._smoother.index_of(query.t)
            with suppress(DivergenceError), numerics():  # a match that will not compute is none
                query.step(self._smoother.pose(keyframe), self._smoother.velocity(keyframe), lens)
            if not query.is_photo:
                break

    def correct(self, vision: VisualUpdater) -> Recognition | None:
        """By a search that has ended. Call before a new keyframe is taken."""
        self._follow(vision)
        query = self._query
        if query is None or not (query.is_done or query.t not in self._seen):
            return None
        self._filter.catch_up()
        self._query, start = None, self._filter.nominal.position
        is_held = self._filter.flown_m - self._recognised_m < HELD_HEIGHTS * self._smoother.depth
        matches = self._sound(query)
        taken = [match for match in _best(matches) if is_held and self._correction.apply(match, False)]
        if matches and not taken:
            taken = [match for match in _best(self._confirmed(matches, query)) if self._correction.apply(match, True)]
        if not taken:
            return None
        self._recognised_m, self._waiting = self._filter.flown_m, []
        return Recognition(taken[-1].old.marginalised.t, math.dist(self._filter.nominal.position[:2], start[:2]))

    def _new_query(self) -> Query | None:
        smoother, depth = self._smoother, self._smoother.depth
        newest = smoother.times[-1] if smoother.times else -math.inf
        seen = self._seen.get(newest)
        if (
            seen is None
            or newest < self._asked_t + (LOW_CPU_PACE_S if self.is_low_cpu else PACE_S)
            or self._filter.gnss.is_aiding(self._filter.inputs.t)
        ):
            return None
        self._asked_t = newest
        if self._filter.flown_m < max(self._barred_m, self._recognised_m + PACE_HEIGHTS * depth * (not seen.is_photo)):
            return None
        sigma_m = self._vision.nis.ratio * math.sqrt(self._filter.covariance.diagonal()[:2].max())
        pose, gate_m = smoother.pose(-1), GATE_SIGMAS * sigma_m + GATE_HEIGHTS * depth
        candidates = self.memory.around(pose.position, pose.R_wc, seen.camera, 3 * sigma_m, self._filter.flown_m)
        sight = Sight(seen.image, seen.camera, pose.R_wc, seen.clear)
        return Query(newest, sight, seen.is_photo, gate_m, candidates) if candidates else None

    def _sound(self, query: Query) -> list[Match]:
        """Its matches within the gate, unless they show that the ground repeats."""
        claims = self._claims(query.matches)
        if query.repeats or not all(claim.agrees_with(claims[0]) for claim in claims):
            self._waiting, self._barred_m = [], self._filter.flown_m + BARRED_HEIGHTS * self._smoother.depth
            return []
        return [claim.match for claim in claims if math.hypot(*claim.correction) < query.gate_m]

    def _confirmed(self, matches: list[Match], query: Query) -> list[Match]:
        claims, index_of = self._claims(self._waiting + matches), self._smoother.index_of
        travels = (self._smoother.travel_variance(index_of(claim.match.t), index_of(query.t)) for claim in claims)
        if not all(claim.agrees_with(claims[-1], travel) for claim, travel in zip(claims, travels, strict=True)):
            claims = claims[-len(matches) :]
        self._waiting = [claim.match for claim in claims]
        return self._waiting if are_convincing(claims, query) else []

    def _claims(self, matches: list[Match]) -> list[Claim]:
        smoother, claims = self._smoother, []
        for match in matches:
            if match.t in self._seen:
                position = smoother.keyframes[smoother.index_of(match.t), :2]
                claims.append(Claim(match, position, match.sighting.pose.position[:2] - position))
        return claims


def _best(matches: list[Match]) -> list[Match]:
    """One for each of our keyframes, in their order: its others have little to add."""
    by_worth = sorted(matches, key=lambda match: -2 * match.old.variance - match.noise_variance)
    return sorted({match.t: match for match in by_worth}.values(), key=lambda match: match.t)
