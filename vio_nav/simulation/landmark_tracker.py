"""A stand-in for the feature tracker that projects true landmarks, so that a flight needs no images."""

from collections.abc import Callable
from typing import cast

import cv2
import numpy as np

from vio_nav.core.samples import Frame
from vio_nav.simulation.truth import START_S, FlightTruth
from vio_nav.vision.geometry import Link
from vio_nav.vision.tracker import Tracker, Tracks

LANDMARKS, FEWEST_LANDMARKS = 70, 15  # in a keyframe, and in a link
NOISE_PX = 0.15
KEYFRAME_SHIFT = 0.12  # the mean over both axes, in focal lengths
SKEW_SIGMA, BULGE_SIGMA = 0.002, 0.005  # what a calibration leaves: about half a pixel at the image's edge
RAYS_PER_LANDMARK = 4  # drawn in a built scene, since some meet the sky

Zoom = Callable[[float], float]  # the image's scale at a time from the start
Flow = Callable[[float], np.ndarray | float]  # the displacement (3,) of every landmark by then


class LandmarkTracker:
    """Has the interface of `Tracker`. It loses a landmark that leaves the image or is hidden, and never mismatches."""

    def __init__(self, flight: FlightTruth, lens: Zoom = lambda t: 1.0, flow: Flow = lambda t: 0.0) -> None:
        self.has_shading = self.is_low_cpu = self.wants_keyframe = False
        self.refined: Link | None = None
        self.keyframe_interval_s = 1.0
        self._flight, self._lens, self._flow = flight, lens, flow
        self._rng = np.random.default_rng(flight.scenario.seed)
        self._half_view = np.array([flight.camera.width, flight.camera.height]) / 2 / flight.camera.focal
        self._skew = np.eye(2) + self._rng.normal(0, SKEW_SIGMA, (2, 2))
        self._bulge = self._rng.normal(0, BULGE_SIGMA)
        self._next_id = 0
        self.forget()

    def forget(self) -> None:
        """Drop the keyframe, so that the next frame is matched with nothing."""
        self._key_t = -np.inf
        self._ids, self._points, self._in_key = np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 2))

    def hear(self, t: float) -> None:
        """Ignore a frame that was not decoded."""

    def renew(self) -> Tracks | None:
        """Return no deferred keyframe: `track` makes each at once."""
        return None

    def track(self, frame: Frame, *hints: object, **named_hints: object) -> Tracks:
        """Return the landmarks that the frame shares with the last keyframe. The truth needs no hints."""
        t, scenario, path = frame.t - START_S, self._flight.scenario, self._flight.path
        if scenario.blind_s[0] <= t < scenario.blind_s[1]:
            self.forget()
            return Tracks()
        exposed = np.array([t + scenario.time_offset_s])
        eye, R_wc = path.position(exposed)[0] - self._flow(t), path.attitude(exposed).as_matrix()[0] @ self._flight.R_bc
        now = self._projected(self._points, eye, R_wc, t)
        kept = (np.abs(now) < self._half_view).all(axis=1) & self._in_sight(eye, R_wc)
        tracks = (
            self._linked(now, kept, t) if kept.sum() >= FEWEST_LANDMARKS else Tracks(detected=now, is_keyframe=True)
        )
        if tracks.is_keyframe:
            fresh = self._new_landmarks(LANDMARKS - int(kept.sum()), eye, R_wc, t)
            self._ids = np.concatenate([self._ids[kept], self._next_id + np.arange(len(fresh))])
            self._points = np.concatenate([self._points[kept], fresh])
            self._in_key = np.concatenate([now[kept], self._projected(fresh, eye, R_wc, t)])
            self._next_id, self._key_t, self.wants_keyframe = self._next_id + len(fresh), t, False
        return tracks

    def _linked(self, now: np.ndarray, kept: np.ndarray, t: float) -> Tracks:
        tracks = Tracks(self._ids[kept], self._in_key[kept], now[kept], detected=now, inliers=int(kept.sum()))
        tracks.matches = Link(tracks.before, tracks.now, cv2.findHomography(tracks.before, tracks.now)[0])
        is_far = np.abs(tracks.now - tracks.before).mean() > KEYFRAME_SHIFT
        tracks.is_keyframe = bool(is_far or self.wants_keyframe or t - self._key_t > self.keyframe_interval_s)
        return tracks

    def _in_sight(self, eye: np.ndarray, R_wc: np.ndarray) -> np.ndarray:
        """Mark the landmarks that lie before the camera, with no face in between."""
        rays, structures = self._points - eye, self._flight.structures
        ahead = rays @ R_wc[:, 2] > 0
        return np.asarray(ahead if structures is None else ahead & np.isclose(structures.cast(eye, rays), 1))

    def _projected(self, points: np.ndarray, eye: np.ndarray, R_wc: np.ndarray, t: float) -> np.ndarray:
        """Project points (n, 3) to the image plane, with the calibration's errors and noise."""
        rays = (points - eye) @ R_wc
        noise = self._rng.normal(0, NOISE_PX / self._flight.camera.focal, (len(points), 2))
        plane = rays[:, :2] / rays[:, 2:]
        plane = plane @ self._skew * (1 + self._bulge * (plane**2).sum(axis=1, keepdims=True) ** 2)
        return np.asarray(self._lens(t) * plane / (1 + self._flight.scenario.focal_error) + noise)

    def _new_landmarks(self, count: int, eye: np.ndarray, R_wc: np.ndarray, t: float) -> np.ndarray:
        """Cast random rays for up to `count` landmarks. Over open terrain, each has a random elevation."""
        structures = self._flight.structures
        tries = count if structures is None else RAYS_PER_LANDMARK * count
        plane = self._rng.uniform(-1, 1, (tries, 2)) * self._half_view / self._lens(t)
        rays = np.column_stack([plane, np.ones(tries)]) @ R_wc.T
        if structures is None:
            reach = (self._rng.normal(0, self._flight.scenario.relief_m / 2, tries) - eye[2]) / rays[:, 2]
        else:
            reach = structures.cast(eye, rays)
        hit = np.isfinite(reach) & (reach > 0)
        return np.asarray(eye + rays[hit] * reach[hit, None])[:count]


def tracker_factory(
    flight: FlightTruth, lens: Zoom = lambda t: 1.0, flow: Flow = lambda t: 0.0
) -> Callable[..., Tracker]:
    """Return a value for `Estimator.new_tracker` that tracks this flight's landmarks."""
    return lambda *_, **__: cast(Tracker, LandmarkTracker(flight, lens, flow))
