"""The log of events, which alone changes the solution. It has checkpoints, so that the recent past can be amended.

A slow fault shows only after it has bent the state. Putting the remedy into the log at the fault's onset, and replaying
from there, takes that harm away. A replay runs beside the live solution, a little for each frame, and then replaces it.
"""

import math
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from vio_nav.estimation.events import DropLinks, Keyframe
from vio_nav.estimation.method import DivergenceError, numerics
from vio_nav.estimation.solution import Solution
from vio_nav.synchronisation.alignment import Motion

INTERVAL_S, CHECKPOINTS = 2.0, 14
KEYFRAME_COST = 12  # in motions
LEAST_BUDGET, BUDGET_PER_S = 36, 360  # of a replay for each frame, in motions, and for each second between frames


class Change(Protocol):
    def apply(self, solution: Solution) -> object:
        """Make the change, on a filter that has stepped to the time of its last inputs."""


Event = Motion | Change


class Observer(Protocol):
    """Reads the solution around each event, and changes nothing. It hears of an event again in each replay."""

    def before(self, solution: Solution, event: Event) -> None: ...

    def after(self, solution: Solution, event: Event, result: object) -> None: ...


class _Checkpoint(NamedTuple):
    t: float
    played: int  # the count of the events before it
    solution: bytes  # it never leaves the process


class EventLog:
    def __init__(self, solution: Solution, observer: Observer | None = None) -> None:
        self.solution, self._observer = solution, observer
        self.amended_t = math.inf  # the earliest time that was amended; whoever has used that clears it
        self._events: list[Event] = []
        self._checkpoints = [_Checkpoint(solution.filter.inputs.t, 0, pickle.dumps(solution))]
        self._replay: Solution | None = None
        self._replayed = 0  # the count of the events that it has had

    @property
    def is_replaying(self) -> bool:
        return self._replay is not None

    @property
    def is_sound(self) -> bool:
        return all(each.filter.is_sound for each in (self.solution, self._replay) if each)

    def advance(self, motion: Motion) -> np.ndarray:
        """Record a motion, and return the travel."""
        return np.asarray(self.record(motion))

    def record(self, event: Event) -> object:
        """Append an event and play it. Returns what that returns."""
        if self._replay is None and isinstance(event, Motion):
            self._keep_checkpoint(self.solution, len(self._events))
            self._forget_oldest()
        self._events.append(event)
        return self._play(self.solution, event)

    def amend(
        self, changes: Sequence[tuple[float, Change]], is_void: Callable[[Event], bool] = lambda event: False
    ) -> None:
        """Put each change after the motion that ends at its time, or first, and remove later events that are void.

        It takes effect once `replay` has caught up.
        """
        since = min(t for t, _ in changes)
        for t, change in changes:
            ends = [i + 1 for i, each in enumerate(self._events) if isinstance(each, Motion) and each.t <= t]
            self._events.insert(ends[-1] if ends else 0, change)
        self._rewind(since)
        first = self._checkpoints[-1].played
        kept = [change for _, change in changes]
        self._events[first:] = [e for e in self._events[first:] if any(e is each for each in kept) or not is_void(e)]

    def replay(self, elapsed_s: float) -> None:
        """Go on with a replay for as long as a frame allows. Only stamps count, so a run repeats at any speed."""
        budget = max(LEAST_BUDGET, BUDGET_PER_S * elapsed_s)
        while self._replay and budget > 0:
            if self._replayed == len(self._events):
                self.solution, self._replay = self._replay, None
                return
            event = self._events[self._replayed]
            if isinstance(event, Motion):
                self._keep_checkpoint(self._replay, self._replayed)
            self._replayed += 1
            budget -= KEYFRAME_COST if isinstance(event, Keyframe) else 1
            self._play(self._replay, event)

    def recover(self) -> bool:
        """Replay at once from ever older checkpoints, without the images since. Returns whether that worked."""
        now = max([self._checkpoints[-1].t, *(each.t for each in self._events if isinstance(each, Motion))])
        for t in [checkpoint.t for checkpoint in reversed(self._checkpoints)]:
            self._rewind(math.nextafter(t, math.inf))
            first = self._checkpoints[-1].played
            self._events[first:] = [DropLinks(now), *(e for e in self._events[first:] if not isinstance(e, Keyframe))]
            with suppress(DivergenceError), numerics():
                self.replay(math.inf)
                if self.solution.filter.is_sound:
                    return True
        return False

    def _rewind(self, t: float) -> None:
        """Begin a replay at the last checkpoint before t, or at the oldest."""
        self._checkpoints[1:] = [each for each in self._checkpoints[1:] if each.t < t]
        _, self._replayed, stored = self._checkpoints[-1]
        self._replay, self.amended_t = pickle.loads(stored), min(self.amended_t, t)

    def _keep_checkpoint(self, solution: Solution, played: int) -> None:
        state = solution.filter
        if state.inputs.t - self._checkpoints[-1].t >= INTERVAL_S and state.is_current and state.is_sound:
            self._checkpoints.append(_Checkpoint(state.inputs.t, played, pickle.dumps(solution)))

    def _forget_oldest(self) -> None:
        if len(self._checkpoints) > CHECKPOINTS:
            gone = self._checkpoints[-CHECKPOINTS].played
            self._checkpoints = [each._replace(played=each.played - gone) for each in self._checkpoints[-CHECKPOINTS:]]
            del self._events[:gone]

    def _play(self, solution: Solution, event: Event) -> object:
        if not isinstance(event, Motion):
            solution.catch_up()
        if self._observer:
            self._observer.before(solution, event)
        result = solution.advance(event) if isinstance(event, Motion) else event.apply(solution)
        if self._observer:
            self._observer.after(solution, event, result)
        return result
