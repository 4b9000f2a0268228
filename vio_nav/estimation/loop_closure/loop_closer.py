"""Keeps keyframes, looks for them after each pose has gone out, and corrects the state before the next."""

import math
from contextlib import suppress

import numpy as np

from vio_nav.core.samples import Frame, Recognition
from vio_nav.estimation.event_log import EventLog
from vio_nav.estimation.events import LoopClosure, Step
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.loop_closure.memory import Memory, Seen
from vio_nav.estimation.loop_closure.search import BARRED_HEIGHTS, Claim, Match, Query, are_convincing
from vio_nav.estimation.method import DivergenceError, numerics
from vio_nav.estimation.window.smoother import Smoother
from vio_nav.estimation.window.visual_updater import UNKNOWN_DEPTH
from vio_nav.vision.recognition import Sight

GATE_SIGMAS, GATE_HEIGHTS = 4.0, 0.05
HELD_HEIGHTS = 3.0  # of travel after a recognition, in which the next needs no confirmation
PACE_HEIGHTS = 0.25  # of travel from a recognition to the next search: the error grows slowly
PACE_S, LOW_CPU_PACE_S = 0.7, 2.0


class LoopCloser:
    def __init__(self, log: EventLog, is_on: bool) -> None:
        self._log, self._is_on, self.is_low_cpu = log, is_on, False
        self.memory = Memory()
        self._seen: dict[float, Seen] = {}  # of the window's keyframes, by their times
        self._query: Query | None = None
        self._waiting: list[Match] = []  # for others to agree
        self._recognised_m = self._barred_m = self._asked_t = -math.inf

    @property
    def _filter(self) -> Filter:
        return self._log.solution.filter

    @property
    def _smoother(self) -> Smoother:
        return self._log.solution.smoother

    def forget_since(self, t: float) -> None:
        """Drop the old keyframes from this time on, and the matches that rest on them."""
        self.memory.forget_since(t)
        self._query, self._waiting = None, []

    def _follow_window(self) -> None:
        moves = self._log.solution.vision.scene_moves
        self._seen = {t: seen for t, seen in self._seen.items() if t in self._smoother.times and not moves}

    def take_keyframe(self, frame: Frame, clear: np.ndarray | None, is_photo: bool) -> None:
        """Keep the image of the smoother's newest keyframe, and remember the one that has left its window."""
        oldest, vision = self._smoother.marginalised, self._log.solution.vision
        if oldest and (seen := self._seen.get(oldest.t)) and oldest.depth_sigma < UNKNOWN_DEPTH:
            self.memory.add(seen, oldest)
        if self._is_on and not (self._filter.seeks_north or vision.complaint):
            self._seen[frame.t] = Seen(frame.image, frame.camera, clear, is_photo)
        self._follow_window()

    def search(self) -> None:
        """Look for old ground: for a few milliseconds on video, and to the end for a photo."""
        self._follow_window()
        self._query = query = self._query or self._new_query()
        while query and not query.is_done and query.t in self._seen:
            lens = self._filter.belief.posterior.mean[self._filter.camera.lens]
            keyframe = self._smoother.index_of(query.t)
            with suppress(DivergenceError), numerics():  # a match that will not compute is none
                query.step(self._smoother.pose(keyframe), self._smoother.sweep(keyframe), lens)
            if not query.is_photo:
                break

    def correct(self) -> Recognition | None:
        """Record the matches of a search that has ended. Call before a new keyframe is taken."""
        self._follow_window()
        query = self._query
        if query is None or not (query.is_done or query.t not in self._seen):
            return None
        self._log.record(Step())
        self._query, start = None, self._filter.nominal.position
        is_held = self._filter.flown_m - self._recognised_m < HELD_HEIGHTS * self._smoother.depth
        matches = self._sound(query)
        taken = [match for match in _best(matches) if is_held and self._close(match, False)]
        if matches and not taken:
            taken = [match for match in _best(self._confirmed(matches, query)) if self._close(match, True)]
        if not taken:
            return None
        self._recognised_m, self._waiting = self._filter.flown_m, []
        return Recognition(taken[-1].old.marginalised.t, math.dist(self._filter.nominal.position[:2], start[:2]))

    def _close(self, match: Match, is_confirmed: bool) -> bool:
        return bool(self._log.record(LoopClosure(match.t, match.old.marginalised, match.sighting, is_confirmed)))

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
        sigma_m = math.sqrt(self._filter.covariance.diagonal()[:2].max())
        pose, gate_m = smoother.pose(-1), GATE_SIGMAS * sigma_m + GATE_HEIGHTS * depth
        candidates = self.memory.around(pose.position, pose.R_wc, seen.camera, 3 * sigma_m, self._filter.flown_m)
        sight = Sight(seen.image, seen.camera, pose.R_wc, seen.clear)
        return Query(newest, sight, seen.is_photo, gate_m, candidates) if candidates else None

    def _sound(self, query: Query) -> list[Match]:
        """Return a keyframe's matches within the gate, unless they show that the ground repeats."""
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
    """Return the best match for each of our keyframes, in their order: the others have little to add."""
    by_worth = sorted(matches, key=lambda match: -2 * match.old.variance - match.noise_variance)
    return sorted({match.t: match for match in by_worth}.values(), key=lambda match: match.t)
