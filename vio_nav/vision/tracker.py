"""Tracks features: every frame is matched with the last keyframe, and some frames become keyframes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from vio_nav.core.samples import Frame
from vio_nav.core.stopwatch import Stopwatch
from vio_nav.vision import geometry, ground
from vio_nav.vision.features import (
    GRID_CELLS,
    QUICK,
    STEERED,
    THOROUGH,
    Effort,
    View,
    match,
    nearest,
    spread,
)
from vio_nav.vision.fixed_parts import FixedParts
from vio_nav.vision.geometry import FEWEST_MATCHES, Link
from vio_nav.vision.ground import Layers, Matches, Prediction
from vio_nav.vision.persistence import Persistence, PersistenceTest
from vio_nav.vision.recognition import repeats
from vio_nav.vision.refinement import RADIUS_PX, refine

KEYFRAME_PARALLAX = 0.15  # of the image's shorter side
KEYFRAME_MATCHES = 25  # below this the link is renewed before it breaks
PHOTO_INTERVAL_S = 0.75  # frames further apart than this are photos, not video
RETRY_INTERVAL_S = 0.45  # between thorough searches on video, which cost several frames' time
LOW_CPU_RETRY_INTERVAL_S = 2.0
VIDEO_INTERVAL_S, VIDEO_FRAMES, VIDEO_LASTS_S = 0.3, 5, 30.0  # so many frames this close make a video, for so long
TIMEOUT_S = 0.6  # for which an unmatched keyframe is kept, to ride out a few bad frames
LONGEST_LINK_S = 3.0  # on video; a longer one spans a blind spell
TRACKS = {STEERED: 250, QUICK: 150, THOROUGH: 400}
FRAME_TRACKS, FEWEST_TRACKS = 20, 8
SPACING_PX = 8.0
SAME_FEATURE_PX = 4.0
EPIPOLAR_PX = 1.0
STILL_PX = 0.4


def _no_points() -> np.ndarray:
    return np.zeros((0, 2))


@dataclass
class Tracks:
    """The landmarks that a frame shares with the last keyframe, in image-plane coordinates."""

    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # ascending
    before: np.ndarray = field(default_factory=_no_points)
    now: np.ndarray = field(default_factory=_no_points)
    detected: np.ndarray = field(default_factory=_no_points)  # pixels of all the frame's ORB features
    inliers: int = 0  # ORB matches that passed the geometric check
    matches: Link | None = None  # those
    is_keyframe: bool = False
    is_photo: bool = False  # the frame came long after the one before it
    variance: np.ndarray | None = None  # of each match, as its patch suggests
    left_out: np.ndarray = field(default_factory=_no_points)  # points of this frame that move over the ground
    layers: Layers = Layers.ONE
    persistence: Persistence | None = None

    @property
    def variances(self) -> np.ndarray:
        return np.ones(len(self.ids)) if self.variance is None else self.variance

    @property
    def linked(self) -> bool:
        return len(self.ids) > 0


class _Look(NamedTuple):
    t: float
    view: View
    R_wc: np.ndarray
    effort: Effort
    is_photo: bool
    predict: Callable[[], Prediction | None]

    @property
    def detected(self) -> np.ndarray:
        return self.view.features(self.effort).pixels

    @property
    def is_textured(self) -> bool:
        return len(self.detected) >= 2 * FEWEST_MATCHES


@dataclass
class _Keyframe:
    t: float
    view: View
    R_wc: np.ndarray
    tracks: Tracks


class Tracker:
    """Matches each frame with the last keyframe, and selects new keyframes."""

    def __init__(self, keyframe_interval_s: float, stopwatch: Stopwatch, fixed: FixedParts | None = None) -> None:
        """Create a tracker.

        `fixed` selects the way of `fused`: fixed parts left out, steered descriptors, only keyframes refined.
        """
        self._fixed, self.is_low_cpu = fixed, False
        self.keyframe_interval_s = keyframe_interval_s
        self._stopwatch = stopwatch
        self._key: _Keyframe | None = None
        self._due: tuple[_Look, Link] | None = None
        self._next_id, self._is_long_shot = 0, False
        self.refined: Link | None = None  # a keyframe's matches, before their geometry was checked
        self._heard_t = self._frame_t = self._linked_t = self._searched_t = self._video_t = -np.inf
        self._quick_frames, self._persistence = 0, PersistenceTest()
        self.wants_keyframe = False  # set it to have the next frame made one
        self._view: View | None = None

    def forget(self) -> None:
        """Drop the keyframe, so that the next frame is matched with nothing."""
        self._key = self._due = None

    @property
    def has_shading(self) -> bool:
        """Whether the last image shows anything at all, however blurred."""
        return self._view is not None and self._view.has_shading

    def track(
        self,
        frame: Frame,
        R_wc: np.ndarray,
        may_wait: bool = False,
        predict: Callable[[], Prediction | None] = lambda: None,
    ) -> Tracks:
        """Match a frame with the last keyframe, and return its tracks.

        `R_wc` steers descriptors and tells rotation from parallax. If it is wrong, a thorough search matches. With
        `may_wait`, a frame that is due to become a keyframe is tracked like any other, and `renew` makes it one.
        `predict` is asked at a keyframe where fixed ground must show.
        """
        if self._key and self._key.view.camera != frame.camera:
            self._key = None
        key, self.refined, self._due = self._key, None, None
        look = self._look(frame, R_wc, predict)
        link = self._matched(key, look.view, look.effort) if key and look.is_textured else None
        if key and link:
            with self._stopwatch.stage("refinement"):
                is_due = self._is_due(key, look, link)
                waits = is_due and may_wait and look.effort is not THOROUGH
                tracks = self._locate_few(key, look.view, link) if waits or not is_due else Tracks()
                if not (tracks.linked or is_due) and key.tracks.layers is Layers.TWO:
                    tracks = self._locate_ground(key, look)
            if tracks.linked:
                tracks.inliers, tracks.matches, tracks.detected = len(link.now), link, look.detected
                if waits:
                    self._due = look, link
                else:
                    self._linked_t = look.t
                return tracks
        return self._renewed(look, link)

    def hear(self, t: float) -> None:
        """Note a frame's time, to tell video from photos. The frame need not be decoded."""
        self._quick_frames = self._quick_frames + 1 if t - self._heard_t < VIDEO_INTERVAL_S else 0
        self._heard_t = t
        if self._fixed and self._quick_frames >= VIDEO_FRAMES:
            self._video_t = t

    def renew(self) -> Tracks | None:
        """Make the last frame a keyframe if that was deferred, and return its new tracks."""
        due, self._due = self._due, None
        return self._renewed(*due) if due else None

    def _look(self, frame: Frame, R_wc: np.ndarray, predict: Callable[[], Prediction | None]) -> _Look:
        t, is_photo = frame.t, self._is_photo(frame.t)
        self._frame_t = t
        self._is_long_shot = bool(self._fixed and not is_photo and t - self._linked_t > LONGEST_LINK_S)
        is_photo = is_photo and self._key is not None
        effort = THOROUGH if is_photo else STEERED if self._fixed else QUICK
        with self._stopwatch.stage("features"):
            if self._fixed and self._key is None:
                self._fixed.begin(frame.camera)
            view = View(frame.image, frame.camera, self._fixed.clear if self._fixed else None, self._steering_deg(R_wc))
            view.features(effort)
        self._view = view
        return _Look(t, view, R_wc, effort, is_photo, predict)

    def _steering_deg(self, R_wc: np.ndarray) -> float:
        """Return the descriptors' angle: the keyframe's, less the camera's roll about its own axis since then."""
        if self._key is None:
            return 0.0
        turn = R_wc.T.dot(self._key.R_wc)
        return (
            self._key.view.angle_deg + math.degrees(math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
        ) % 360

    def _renewed(self, look: _Look, link: Link | None) -> Tracks:
        """Make the frame a keyframe, unless it is unmatched and the last one is worth keeping."""
        key, (t, view, R_wc, effort, is_photo, _), tracks = self._key, look, Tracks()
        if key and look.is_textured:
            tracks = self._carried_on(key, look, link, effort)
            retry_s = LOW_CPU_RETRY_INTERVAL_S if self.is_low_cpu else RETRY_INTERVAL_S
            if not tracks.linked and effort is not THOROUGH and t - self._searched_t > retry_s:
                self._searched_t = t
                tracks = self._carried_on(key, look, self._matched(key, view, THOROUGH), THOROUGH)
        if not tracks.linked:
            tracks.is_keyframe = look.is_textured and (key is None or t - self._linked_t > TIMEOUT_S)
        if tracks.is_keyframe:
            if self._fixed and key and not is_photo:
                moved = tracks.matches.homography if tracks.matches and tracks.linked else R_wc.T @ key.R_wc
                with self._stopwatch.stage("features"):
                    self._fixed.learn(key.view, view, moved)
                with self._stopwatch.stage("refinement"):
                    tracks.persistence = self._persistence.take(t, view, tracks.ids, tracks.now, moved)
            self._key, self._linked_t, self.wants_keyframe = _Keyframe(t, view, R_wc, tracks), t, False
        tracks.detected, tracks.is_photo = tracks.detected if tracks.inliers else look.detected, is_photo
        return tracks

    def _is_photo(self, t: float) -> bool:
        """Tell whether the frame at t is a photo.

        A gap in a video makes none: photos cost so much that one spell of dropped frames would cause the next.
        """
        self.hear(t)
        return t - self._frame_t > PHOTO_INTERVAL_S and t - self._video_t > VIDEO_LASTS_S

    def _matched(self, key: _Keyframe, view: View, effort: Effort) -> Link | None:
        with self._stopwatch.stage("matching"):
            before, now = key.view.features(effort), view.features(effort)
            i, j = match(before, now, effort.ratio)
            verify = geometry.verify_moving_first if self._fixed else geometry.verify
            tolerance = effort.tolerance_px / view.camera.focal
            link = verify(before.plane[i], now.plane[j], tolerance)
        return None if link and self._is_long_shot and repeats(before, now, link.homography, tolerance) else link

    def _is_due(self, key: _Keyframe, look: _Look, link: Link) -> bool:
        if look.effort is THOROUGH or len(link.now) < KEYFRAME_MATCHES or look.t - key.t > self.keyframe_interval_s:
            return True
        if self.wants_keyframe:
            return True
        parallax = geometry.parallax(link.before, link.now, look.R_wc.T @ key.R_wc)
        return parallax > KEYFRAME_PARALLAX * look.view.camera.span

    def _carried_on(self, key: _Keyframe, look: _Look, link: Link | None, effort: Effort) -> Tracks:
        if link is None:
            return Tracks()
        with self._stopwatch.stage("refinement"):
            tracks = self._locate_all(key, look, link, effort)
            if self._fixed and tracks.is_keyframe:
                tracks = _without_fixed(tracks, link.homography, look.R_wc.T @ key.R_wc, look.view.camera.focal)
        tracks.inliers, tracks.matches, tracks.detected = len(link.now), link, look.view.features(effort).pixels
        return tracks

    def _locate_few(self, key: _Keyframe, view: View, link: Link) -> Tracks:
        """Locate, between keyframes, only the tracks that ORB itself has matched."""
        if not key.tracks.linked:  # a first keyframe has no tracks yet
            key.tracks = self._started(link.before)
        distance, track = nearest(link.before, key.tracks.now)
        near = (distance < SAME_FEATURE_PX / view.camera.focal).nonzero()[0]
        partners = np.full(len(key.tracks.ids), -1)
        partners[track[near]] = near
        chosen = (partners >= 0).nonzero()[0]
        if len(chosen) < FEWEST_TRACKS:
            return Tracks()
        if self._fixed:  # a smoother holds the position, and many rough matches serve as well as a few fine ones
            points, partners = key.tracks.now.take(chosen, 0), partners[chosen]
            own, beside = geometry.warp(link.homography, np.array([points, link.before.take(partners, 0)]))
            return Tracks(key.tracks.ids[chosen], points, link.now.take(partners, 0) + own - beside)
        chosen = chosen[:: max(1, round(len(chosen) / FRAME_TRACKS))]
        points = key.tracks.now[chosen]
        found, good, _ = refine(key.view, view, points, _predict(link, points), link.homography, coarse=False)
        return (
            Tracks(key.tracks.ids[chosen][good], points[good], found[good]) if good.sum() >= FEWEST_TRACKS else Tracks()
        )

    def _locate_ground(self, key: _Keyframe, look: _Look) -> Tracks:
        """Locate the ground's tracks from the prediction, between keyframes, where ORB has matched what moves."""
        if (prediction := look.predict()) is None:
            return Tracks()
        ids, points, H = key.tracks.ids[: 2 * FRAME_TRACKS], key.tracks.now[: 2 * FRAME_TRACKS], prediction.homography
        found, good, _ = refine(key.view, look.view, points, geometry.warp(H, points), H, coarse=True)
        return (
            Tracks(ids[good], points[good], found[good], layers=Layers.TWO) if good.sum() >= FEWEST_TRACKS else Tracks()
        )

    def _locate_all(self, key: _Keyframe, look: _Look, link: Link, effort: Effort) -> Tracks:
        """Locate every track in a new keyframe, matched by ORB this time or not, and start more in the gaps."""
        view, camera, old = look.view, look.view.camera, key.tracks
        candidates = np.concatenate([link.before, key.view.corners(effort)])
        candidates = candidates[nearest(candidates, old.now)[0] > SPACING_PX / camera.focal]
        cells = np.floor(candidates * camera.focal / SPACING_PX) @ [1, 4096]
        fresh = self._started(candidates[np.sort(np.unique(cells, return_index=True)[1])])
        ids, points = np.concatenate([old.ids, fresh.ids]), np.concatenate([old.now, fresh.now])

        guesses = _predict(link, points)
        pixels = camera.to_pixels(guesses)
        visible = np.flatnonzero(camera.contains(pixels, RADIUS_PX))
        if self._fixed:
            visible = visible[self._fixed.are_clear(pixels[visible])]
        older_first = -visible.astype(float)
        order = spread(pixels[visible], older_first, max(view.image.shape) / GRID_CELLS)
        chosen = np.sort(visible[order[: TRACKS[effort]]])
        ids, points = ids[chosen], points[chosen]

        matches = Matches(*refine(key.view, view, points, guesses[chosen], link.homography, coarse=True))
        self.refined = Link(points[matches.good], matches.found[matches.good], link.homography)
        left_out, layers = _no_points(), Layers.ONE
        if len(points) and not look.is_photo and (prediction := look.predict()):
            matches, left_out, layers = ground.select((key.view, view), points, matches, prediction)
        found, good, variance = matches
        if good.sum() >= FEWEST_MATCHES:
            good[good] = geometry.epipolar_inliers(points[good], found[good], EPIPOLAR_PX / camera.focal)
        if good.sum() < FEWEST_MATCHES:
            return Tracks()
        tracks = Tracks(ids[good], points[good], found[good], is_keyframe=True, variance=variance[good])
        return replace(tracks, left_out=left_out, layers=layers)

    def _started(self, points: np.ndarray) -> Tracks:
        self._next_id += len(points)
        return Tracks(np.arange(self._next_id - len(points), self._next_id), points, points)


def _without_fixed(tracks: Tracks, homography: np.ndarray, turn: np.ndarray, focal: float) -> Tracks:
    """Drop the tracks that stayed put, though the rest of the view or the camera's `turn` should have moved them."""
    before = tracks.before
    fixed = np.hypot(*(tracks.now - before).T) < STILL_PX / focal
    if fixed.any():
        by_view, by_turn = (np.hypot(*(geometry.warp(H, before) - before).T) for H in (homography, turn))
        fixed &= np.maximum(by_view, by_turn) > 3 * STILL_PX / focal
    if not fixed.any():
        return tracks
    kept = ~fixed
    if kept.sum() < max(FEWEST_MATCHES, len(kept) / 4):
        return Tracks()
    return replace(
        tracks, ids=tracks.ids[kept], before=before[kept], now=tracks.now[kept], variance=tracks.variances[kept]
    )


def _predict(link: Link, points: np.ndarray) -> np.ndarray:
    """Predict where keyframe points now lie: on the dominant surface, plus the parallax of the nearest match."""
    if not len(points):
        return points
    parallax = link.now - geometry.warp(link.homography, link.before)
    return geometry.warp(link.homography, points) + parallax[nearest(points, link.before)[1]]
