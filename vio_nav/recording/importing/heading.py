"""Where the top of the image points, from the travel that the camera sees against that of the fixes."""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import offset
from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.core.samples import Attitude, Fix, Frame
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.synchronisation.history import History
from vio_nav.estimation.window.agreement import SeenMotion, seen_motion
from vio_nav.vision.tracker import Tracker

ASSUMED_VARIANCE = math.radians(5) ** 2, math.radians(5) ** 2, math.radians(10) ** 2
ENOUGH_SHIFT = 1.5  # in heights above the ground: later fixes are left for the estimator to be scored against


class _Move(NamedTuple):
    t: float
    key_t: float
    seen: SeenMotion | None  # from the keyframe
    is_keyframe: bool


def _moves(frames: Iterable[Frame], attitudes: History) -> Iterator[_Move]:
    tracker, key_t, R_key = Tracker(1.0, Stopwatch()), 0.0, np.eye(3)
    for frame in frames:
        R_wc = attitudes.attitude(frame.t) @ BODY_FROM_DOWNWARD_CAMERA
        tracks = tracker.track(frame, R_wc)
        yield _Move(frame.t, key_t, seen_motion(tracks, R_key, R_wc) if tracks.linked else None, tracks.is_keyframe)
        if tracks.is_keyframe:
            key_t, R_key = frame.t, R_wc


class _Track:
    def __init__(self, fixes: Sequence[Fix]) -> None:
        self._t, self._points = (
            [fix.t for fix in fixes],
            [complex(*offset(fixes[0].place, fix.place)[:2]) for fix in fixes],
        )

    def against(self, move: _Move) -> complex:
        """Its angle is that from the seen travel to the fixes'."""
        before, now = np.interp([move.key_t, move.t], self._t, self._points)
        return complex((now - before) * complex(*move.seen.travel).conjugate()) if move.seen else 0j


def quarter_turns(frames: Iterable[Frame], attitudes: Sequence[Attitude], fixes: Sequence[Fix]) -> int:
    history, track = History(), _Track(fixes)
    for attitude in attitudes:
        history.add(attitude)
    return round(cmath.phase(sum(map(track.against, _moves(frames, history)))) / (math.pi / 2))


def assumed_attitudes(frames: Iterable[Frame], fixes: Sequence[Fix], notices: Notices) -> list[Attitude]:
    """Level. The heading turns as the images do, and each unbroken run of them takes north from its first fixes."""
    notices.add(
        "assumed_attitude",
        "There is no attitude, so a level gimbal that looks straight down is assumed. North is taken from the fixes, "
        "at the start and after each break in the images' overlap.",
    )
    track, key_heading = _Track(fixes), 0.0
    runs: list[list[tuple[float, float]]] = [[]]
    norths, shift = [0j], 0.0
    for move in _moves(frames, History()):
        heading = key_heading - move.seen.turn if move.seen else runs[-1][-1][1] if runs[-1] else 0.0
        if move.is_keyframe and move.seen is None:
            runs, norths, shift = [*runs, []], [*norths, 0j], 0.0
        elif move.is_keyframe and move.seen and shift < ENOUGH_SHIFT:
            norths[-1] += track.against(move) * cmath.rect(1, -key_heading)
            shift += math.hypot(*move.seen.travel)
        runs[-1].append((move.t, heading))
        key_heading = heading if move.is_keyframe else key_heading
    found, turn = [], cmath.phase(next(filter(None, norths), 1))
    for run, north in zip(runs, norths, strict=True):
        turn = cmath.phase(north) if north else turn
        found += [
            Attitude(t, rotations.xyzw_from_matrix(rotations.exp(np.array([0, 0, heading + turn]))), ASSUMED_VARIANCE)
            for t, heading in run
        ]
    return found
