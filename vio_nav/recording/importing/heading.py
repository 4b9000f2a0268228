"""Where the top of the image points, from the travel that the camera sees against that of the fixes."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.geodesy import offset
from vio_nav.core.rotations import BODY_FROM_DOWNWARD_CAMERA
from vio_nav.core.samples import Attitude, Fix, Frame, Height
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.estimation.window.agreement import SeenMotion, over_level_ground
from vio_nav.recording.importing import gimbal_tilt
from vio_nav.synchronisation.history import History
from vio_nav.vision.tracker import Tracker, Tracks

ASSUMED_VARIANCE = math.radians(5) ** 2, math.radians(5) ** 2, math.radians(10) ** 2
ENOUGH_SHIFT = 1.5  # in heights above the ground: later fixes are left for the estimator to be scored against
SLOWEST_MPS, CLIMB_SIGMA_M, KEPT_TRACKS = 0.5, 0.3, 100
LEAST_TILT_DEG, MOST_TILT_DEG = 8.0, 65.0  # the estimator learns less by itself


class _Move(NamedTuple):
    t: float
    key_t: float
    tracks: Tracks  # from the keyframe; a few of them


def _moves(frames: Iterable[Frame], attitudes: History) -> Iterator[_Move]:
    tracker, key_t = Tracker(1.0, Stopwatch()), 0.0
    for frame in frames:
        tracks = tracker.track(frame, attitudes.attitude(frame.t) @ BODY_FROM_DOWNWARD_CAMERA)
        some = slice(None, None, len(tracks.ids) // KEPT_TRACKS + 1)
        kept = (each[some].copy() for each in (tracks.ids, tracks.before, tracks.now))
        yield _Move(frame.t, key_t, Tracks(next(kept), next(kept), next(kept), is_keyframe=tracks.is_keyframe))
        key_t = frame.t if tracks.is_keyframe else key_t


class _Track:
    def __init__(self, fixes: Sequence[Fix], heights: Sequence[Height] = ()) -> None:
        self._t = np.array([fix.t for fix in fixes])
        self._reach_s = 0.75 * float(np.median(np.diff(self._t))) if len(fixes) > 1 else math.inf
        self._points = np.array([complex(*offset(fixes[0].place, fix.place)[:2]) for fix in fixes])
        self._heights = np.array(heights).reshape(-1, 2).T

    def covers(self, move: _Move) -> bool:
        """Tell whether both ends of the move have a fix near them."""
        return all(np.abs(self._t - t).min() < self._reach_s for t in (move.key_t, move.t))

    def travel(self, move: _Move) -> complex:
        before, now = np.interp([move.key_t, move.t], self._t, self._points)
        return complex(now - before)

    def against(self, move: _Move, seen: SeenMotion | None) -> complex:
        """Its angle is that from the seen travel to the fixes'."""
        return self.travel(move) * complex(*seen.travel[:2]).conjugate() if seen and self.covers(move) else 0j

    def leg(self, move: _Move) -> gimbal_tilt.Leg:
        """With no barometer it is taken for roughly level."""
        level_m = abs(self.travel(move))
        if not self._heights.size:
            return gimbal_tilt.Leg(move.tracks, level_m, 0.0, CLIMB_SIGMA_M + 0.2 * level_m)
        before, now = np.interp([move.key_t, move.t], *self._heights).tolist()
        return gimbal_tilt.Leg(move.tracks, level_m, now - before, CLIMB_SIGMA_M + 0.1 * abs(now - before))


def quarter_turns(frames: Iterable[Frame], attitudes: Sequence[Attitude], fixes: Sequence[Fix]) -> int:
    history, track, turn = History(), _Track(fixes), 0j
    for attitude in attitudes:
        history.add(attitude)
    for move in _moves(frames, history):
        R_key, R_wc = (history.attitude(t) @ BODY_FROM_DOWNWARD_CAMERA for t in (move.key_t, move.t))
        turn += track.against(move, over_level_ground(move.tracks, R_key, R_wc) if move.tracks.linked else None)
    return round(cmath.phase(turn) / (math.pi / 2))


def assumed_attitudes(
    frames: Iterable[Frame], fixes: Sequence[Fix], heights: Sequence[Height], notices: Notices
) -> list[Attitude]:
    """A level gimbal's. Its heading turns as the images do, and each unbroken run takes north from its first fixes."""
    track, moves = _Track(fixes, heights), list(_moves(frames, History()))
    tilt_at = _tilts(moves, track, notices)
    runs: list[list[tuple[float, float]]] = [[]]
    norths, shift, key_heading = [0j], 0.0, 0.0
    for move in moves:
        seen, is_keyframe = _seen(move, track, tilt_at(move.key_t), tilt_at(move.t)), move.tracks.is_keyframe
        heading = key_heading - seen.turn if seen else runs[-1][-1][1] if runs[-1] else 0.0
        if is_keyframe and seen is None:
            runs, norths, shift = [*runs, []], [*norths, 0j], 0.0
        elif is_keyframe and seen and shift < ENOUGH_SHIFT and track.covers(move):
            norths[-1] += track.against(move, seen) * cmath.rect(1, -key_heading)
            shift += math.hypot(*seen.travel[:2]) * (abs(track.travel(move)) > SLOWEST_MPS * (move.t - move.key_t))
        runs[-1].append((move.t, heading))
        key_heading = heading if is_keyframe else key_heading
    found, turn = [], cmath.phase(next(filter(None, norths), 1))
    for run, north in zip(runs, norths, strict=True):
        turn = cmath.phase(north) if north else turn
        for t, heading in run:
            R_wb = gimbal_tilt.body_attitude(tilt_at(t), heading + turn)
            found.append(Attitude(t, rotations.xyzw_from_matrix(R_wb), ASSUMED_VARIANCE))
    return found


def _tilts(moves: list[_Move], track: _Track, notices: Notices) -> Callable[[float], float]:
    keys = [move for move in moves if move.tracks.is_keyframe]
    tilts = gimbal_tilt.tilts([track.leg(move) if move.tracks.linked else None for move in keys[1:]])
    low, high = np.degrees([tilts.min(), tilts.max()]).tolist()
    is_down = max(-low, high) < LEAST_TILT_DEG
    span = f"{np.degrees(np.median(tilts)):.0f}" if high - low < LEAST_TILT_DEG / 2 else f"{low:.0f} to {high:.0f}"
    notices.add(
        "assumed_attitude",
        "There is no attitude, so a level gimbal is assumed. By the images and the fixes it looks "
        + ("straight down. " if is_down else f"{span} degrees forward of straight down. ")
        + "North is taken from the fixes, at the start and after each break in the images' overlap.",
    )
    if high > MOST_TILT_DEG:
        cause = f"The camera looks up to {high:.0f} degrees forward, where little of the ground is near enough to use."
        notices.add("oblique", cause, f"Tilt it to within {MOST_TILT_DEG:.0f} degrees of straight down.")
    times = np.array([move.t for move in keys])
    return lambda t: 0.0 if is_down else float(np.interp(t, times, tilts))


def _seen(move: _Move, track: _Track, key_tilt: float, tilt: float) -> SeenMotion | None:
    if not move.tracks.linked:
        return None
    if move.tracks.is_keyframe and tilt:
        return gimbal_tilt.motion(track.leg(move), key_tilt, tilt)
    return over_level_ground(move.tracks, gimbal_tilt.camera_attitude(key_tilt), gimbal_tilt.camera_attitude(tilt))
