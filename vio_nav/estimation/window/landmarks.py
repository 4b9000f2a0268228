"""The tracks that the smoother still holds: their steps between keyframes, and each landmark's depth."""

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.estimation.state import KEYFRAME_STATES
from vio_nav.estimation.window.reprojection import LENS_STATES, Steps
from vio_nav.vision.geometry import median, shared
from vio_nav.vision.tracker import Tracks

ECHO = 0.45  # one half if a match erred by the noise of its two images alone
EVEN_SHARE = 0.3  # of a typical match's variance is alike for all, whatever their patches suggest
STAGGER = 4  # links over which the cuts of long tracks are spread


class Window:
    def __init__(self) -> None:
        no_points = np.zeros((2, 0))
        self.steps = Steps(
            np.zeros(0, int), np.zeros(0, int), no_points, no_points, no_points, np.zeros(0), np.zeros(0)
        )
        self.nominal: list[np.ndarray] = []  # of each keyframe: see `Clone`
        self.sweeps: list[np.ndarray] = []
        self.ids = np.zeros(0, int)  # of the landmarks, ascending
        self.rho = np.zeros(0)
        self.top = 0.0  # the height below which rho is the inverse depth

    @property
    def size(self) -> int:
        """Of the visual state."""
        return LENS_STATES + KEYFRAME_STATES * len(self.nominal)

    def link(self, keyframe: int, tracks: Tracks, camera: Camera, top: float, ground: float) -> None:
        """Add steps from `keyframe` to the next. New landmarks start at the level `ground`."""
        old, ids = self.steps, np.array(sorted({*self.ids.tolist(), *tracks.ids.tolist()}), int)
        known = np.searchsorted(ids, self.ids)
        rho = np.full(len(ids), 1 / (top - ground))
        rho[known] = self.rho / np.maximum(1 + self.rho * (top - self.top), 0.05)
        self.ids, self.rho, self.top = ids, rho, top
        rows = camera.to_pixels(np.array([tracks.before, tracks.now]))[..., 1] / camera.height - 0.5
        turn = self.nominal[keyframe].T.dot(self.nominal[keyframe + 1])
        echo = 0.0 if tracks.is_photo else ECHO * max(turn[0, 0] + turn[1, 1], 0.0) / 2
        rows *= not tracks.is_photo  # whose rates are not known
        spread = tracks.variances / max(median(tracks.variances), 1e-9)
        self.steps = Steps(
            np.concatenate([old.keyframe, np.full(len(tracks.ids), keyframe)]),
            np.concatenate([known[old.landmark], np.searchsorted(ids, tracks.ids)]),
            np.concatenate([old.before, tracks.before.T], axis=1),
            np.concatenate([old.now, tracks.now.T], axis=1),
            np.concatenate([old.rows, rows], axis=1),
            np.concatenate([old.echo, np.full(len(tracks.ids), echo)]),
            np.concatenate([old.spread, (spread + EVEN_SHARE) / (1 + EVEN_SHARE)]),
        )

    def bridged(self, keyframe: int, tracks: Tracks) -> Tracks:
        """`tracks` extended back to `keyframe`, skipping the keyframe in between."""
        steps = self.steps.only(self.steps.keyframe == keyframe)
        i, j = shared(tracks.ids, self.ids[steps.landmark])
        return Tracks(tracks.ids[i], steps.before.T[j], tracks.now[i], is_photo=tracks.is_photo)

    def unlink(self, *keyframes: int) -> None:
        """Drop the steps from these. Their landmarks stay until the next `release`."""
        self.steps = self.steps.only(~np.isin(self.steps.keyframe, keyframes))

    def leaving(self, links: int) -> np.ndarray:
        """The steps that must go with the oldest keyframe: those of every track that it sees.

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
        self.steps = steps._replace(keyframe=steps.keyframe - 1)
        self.ids, self.rho = self.ids[kept], self.rho[kept]
