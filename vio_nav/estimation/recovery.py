"""The one recovery: go back to a sound state, change what was wrong, and work through the inputs since then again.

A slow fault shows only after it has bent the state, and so does a surface that moves. Going back takes that harm away.
Position, velocity, scale, calibration and their covariance are never lost.
"""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.method import DivergenceError, numerics
from vio_nav.estimation.synchronisation.alignment import Motion, TimedFrame
from vio_nav.estimation.window.visual_updater import VisualUpdater
from vio_nav.vision.tracker import Tracks

INTERVAL_S = 2.0  # between checkpoints
CHECKPOINTS = 12

Change = Callable[[VisualUpdater], object]


class _Keyframe(NamedTuple):
    tracks: Tracks
    shot: TimedFrame


_Event = Motion | _Keyframe | Change


def _play(solution: VisualUpdater, event: _Event) -> object:
    if isinstance(event, Motion):
        return solution.filter.advance(event)
    if isinstance(event, _Keyframe):
        solution.add(*event)
        return None
    return event(solution)


class _Stretch(NamedTuple):
    t: float
    checkpoint: bytes  # it never leaves the process
    events: list[_Event]


class Recovery:
    """It owns the solution. Whatever is to outlast a roll-back goes through it; a loop closure is found again."""

    def __init__(self, solution: VisualUpdater) -> None:
        self.solution = solution
        self._stretches: list[_Stretch] = []
        self._checkpoint()

    def advance(self, motion: Motion) -> np.ndarray:
        """Returns the travel."""
        return np.asarray(self._record(motion))

    def add_keyframe(self, tracks: Tracks, shot: TimedFrame) -> None:
        self._record(_Keyframe(tracks, shot._replace(frame=shot.frame._replace(image=None))))

    def apply(self, change: Change) -> None:
        """From now on."""
        self._record(lambda solution: (solution.filter.catch_up(), change(solution)))

    def note(self, change: Change) -> None:
        """The same for a change that leaves the belief alone."""
        self._record(change)

    def revoke(self, changes: Sequence[Change]) -> None:
        """The next roll-back will not make these again."""
        for stretch in self._stretches:
            stretch.events[:] = [event for event in stretch.events if not any(event is each for each in changes)]

    def roll_back(self, t: float, change: Change | None = None) -> None:
        """To the last checkpoint before t, or the oldest. The change is made there."""
        first, events = self._since(t)
        start = self._stretches[first]._replace(events=[])
        self.solution, self._stretches[first:] = pickle.loads(start.checkpoint), [start]
        events = [change, *events] if change else events
        for i, event in enumerate(events):
            try:
                self._record(event)
            except Exception:  # the inputs are kept for `recover`
                self._stretches[-1].events.extend(events[i + 1 :])
                raise

    def replayed(self, t: float, change: Change, void: Sequence[Change]) -> VisualUpdater:
        """What a roll-back would give, were the `void` changes revoked. The solution stays as it is."""
        first, events = self._since(t)
        solution: VisualUpdater = pickle.loads(self._stretches[first].checkpoint)
        for event in change, *events:
            if not any(event is each for each in void):
                _play(solution, event)
        return solution

    def recover(self) -> bool:
        """After a failure: from ever older checkpoints, without the images since. False if that is not enough."""
        now = max([self._stretches[-1].t, *(each.t for each in self._stretches[-1].events if isinstance(each, Motion))])
        for t in [stretch.t for stretch in reversed(self._stretches)]:
            for stretch in self._stretches:
                stretch.events[:] = [e for e in stretch.events if stretch.t < t or not isinstance(e, _Keyframe)]
            with suppress(DivergenceError), numerics():
                self.roll_back(t, lambda solution: solution.drop_links(now))
                if self.solution.filter.is_sound:
                    return True
        return False

    @property
    def _is_due(self) -> bool:
        return self.solution.filter.inputs.t - self._stretches[-1].t >= INTERVAL_S

    def _record(self, event: _Event) -> object:
        state = self.solution.filter
        if isinstance(event, Motion) and state.is_current and self._is_due and state.is_sound:
            self._checkpoint()
        self._stretches[-1].events.append(event)
        return _play(self.solution, event)

    def _since(self, t: float) -> tuple[int, list[_Event]]:
        first = max([0, *(i for i, stretch in enumerate(self._stretches) if stretch.t <= t)])
        return first, [event for stretch in self._stretches[first:] for event in stretch.events]

    def _checkpoint(self) -> None:
        self._stretches.append(_Stretch(self.solution.filter.inputs.t, pickle.dumps(self.solution), []))
        del self._stretches[:-CHECKPOINTS]
