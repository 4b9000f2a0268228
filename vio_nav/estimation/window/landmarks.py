"""The tracks that the smoother still holds: their steps between keyframes, and each landmark's inverse range."""

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.estimation.sensors.scene_depth import are_on_ground, expected_rho
from vio_nav.estimation.state import GROUND, KEYFRAME_STATES, RANGE, ZOOM
from vio_nav.estimation.window.reprojection import LENS_STATES, Linearised, Steps, cross, keyframes_of, undistorted
from vio_nav.vision.geometry import median, shared, unit_rays
from vio_nav.vision.tracker import Tracks

OVERLAP = 0.45  # minus the correlation of two steps' errors: one half if a match erred by its two images' noise alone
EVEN_SHARE = 0.3  # of a typical match's variance is alike for all, whatever their patches suggest
STAGGER = 4  # links over which the cuts of long tracks are spread
LEAST_MISS = 0.002  # rad, of a ray from where the predicted motion puts it
WIDEST_RATIO = 20.0  # of a new landmark's first range to the expected one


class Window:
    def __init__(self) -> None:
        no_points, none = np.zeros((2, 0)), np.zeros(0)
        self.steps = Steps(np.zeros(0, int), np.zeros(0, int), no_points, no_points, no_points, none, none, none)
        self.nominal: list[np.ndarray] = []  # of each keyframe: see `Clone`
        self.sweeps: list[np.ndarray] = []
        self.ids = np.zeros(0, int)  # of the landmarks, ascending
        self.looks_down = True  # most of the newest link's rays meet the ground

    @property
    def size(self) -> int:
        """The length of the visual state."""
        return LENS_STATES + KEYFRAME_STATES * len(self.nominal)

    @property
    def rho(self) -> np.ndarray:
        """Each landmark's inverse range from its anchor."""
        return np.append(self.steps.rho, 1.0)[self.steps.anchors(len(self.ids))]

    def set_rho(self, rho: np.ndarray, linearised_at: np.ndarray, linear: Linearised) -> None:
        """Keep the landmarks' inverse ranges at every step, since any step may become an anchor."""
        self.steps = self.steps._replace(rho=linear.rho * (rho / linearised_at)[self.steps.landmark])

    def points(self, state: np.ndarray) -> np.ndarray:
        """Return the (n, 3) landmarks in the world at the visual `state`, less those too far away to be placed."""
        anchors = self.steps.anchors(len(self.ids))
        if not len(anchors := anchors[anchors >= 0]):
            return np.zeros((0, 3))
        anchors, found = anchors[self.steps.rho[anchors] > median(self.steps.rho[anchors]) / WIDEST_RATIO], []
        for keyframe, (own, nominal) in enumerate(zip(keyframes_of(state), self.nominal, strict=True)):
            part = anchors[self.steps.keyframe[anchors] == keyframe]
            seen = undistorted(self.steps.before.T[part], np.append(own[ZOOM], state[:LENS_STATES]))
            found.append(own[:3] + (unit_rays(seen, rotations.exp(own[3:6]).dot(nominal)) / self.steps.rho[part]).T)
        return np.concatenate(found)

    def link(self, tracks: Tracks, camera: Camera, state: np.ndarray) -> None:
        """Add steps between the two newest keyframes. New landmarks are triangulated at the visual `state`."""
        old, ids = self.steps, np.array(sorted({*self.ids.tolist(), *tracks.ids.tolist()}), int)
        known, self.ids, count = np.searchsorted(ids, self.ids), ids, len(tracks.ids)
        rows = camera.row_shares(np.array([tracks.before, tracks.now]))
        turn = self.nominal[-2].T.dot(self.nominal[-1])
        overlap = 0.0 if tracks.is_photo else OVERLAP * max(turn[0, 0] + turn[1, 1], 0.0) / 2
        rows *= not tracks.is_photo  # whose rates are not known
        spread = tracks.variances / max(median(tracks.variances), 1e-9)
        new = Steps(
            np.full(count, len(self.nominal) - 2),
            np.searchsorted(ids, tracks.ids),
            tracks.before.T,
            tracks.now.T,
            rows,
            np.full(count, overlap),
            (spread + EVEN_SHARE) / (1 + EVEN_SHARE),
            self._triangulated(tracks, state),
        )
        old = old._replace(landmark=known[old.landmark])
        self.steps = Steps(*(np.concatenate(pair, axis=-1) for pair in zip(old, new, strict=True)))

    def _triangulated(self, tracks: Tracks, state: np.ndarray) -> np.ndarray:
        """Return inverse ranges: by the parallax where that exceeds the prediction's error, else those expected."""
        start, end = keyframes = keyframes_of(state)[-2:]
        before, now = (
            unit_rays(
                undistorted(points, np.append(own[ZOOM], state[:LENS_STATES])), rotations.exp(own[3:6]).dot(nominal)
            )
            for points, own, nominal in zip((tracks.before, tracks.now), keyframes, self.nominal[-2:], strict=True)
        )
        self.looks_down = bool(are_on_ground(before).mean() > 0.5)
        expected = expected_rho(before, start[2] - start[GROUND], start[RANGE])
        by_rho, miss = cross(now, start[:3] - end[:3]), cross(now, before)  # miss + rho by_rho = 0
        strength, pull = np.add.reduce(by_rho * by_rho) + 1e-18, -np.add.reduce(by_rho * miss)
        unexplained = median(np.add.reduce(miss * miss) - pull**2 / strength)
        prior = (LEAST_MISS**2 + 4 * unexplained) / (expected / 2) ** 2
        return np.clip((pull + prior * expected) / (strength + prior), expected / WIDEST_RATIO, expected * WIDEST_RATIO)

    def bridged(self, keyframe: int, tracks: Tracks) -> Tracks:
        """Extend `tracks` back to `keyframe`, skipping the keyframe in between."""
        steps = self.steps.only(self.steps.keyframe == keyframe)
        i, j = shared(tracks.ids, self.ids[steps.landmark])
        return Tracks(tracks.ids[i], steps.before.T[j], tracks.now[i], is_photo=tracks.is_photo)

    def unlink(self, *keyframes: int) -> None:
        """Drop the steps from these keyframes. Their landmarks stay until the next `release`."""
        self.steps = self.steps.only(~np.isin(self.steps.keyframe, keyframes))

    def leaving(self, links: int) -> np.ndarray:
        """Mark the steps that must go with the oldest keyframe: those of every track that it sees.

        A track that is still alive keeps its last few steps. Were all cut at one keyframe, the scale would break there.
        """
        steps = self.steps
        seen = np.zeros(len(self.ids), bool)
        seen[steps.landmark[steps.keyframe == 0]] = True
        alive = np.zeros(len(self.ids), bool)
        alive[steps.landmark[steps.keyframe == links - 1]] = True
        cut = np.where(alive, np.maximum(links - 1 - self.ids % STAGGER, 1), links)
        return seen[steps.landmark] & (steps.keyframe < cut[steps.landmark])

    def release(self, leaving: np.ndarray) -> None:
        """Drop these steps and the oldest keyframe."""
        kept, steps = self.steps.only(~leaving).renumbered(len(self.ids))
        self.steps, self.ids = steps._replace(keyframe=steps.keyframe - 1), self.ids[kept]
