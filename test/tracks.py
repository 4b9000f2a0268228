"""Flights with no rendering: a stand-in for the tracker projects landmarks, so a minute takes about a second."""

import json
from contextlib import contextmanager
from functools import cache
from unittest import mock

import cv2
import numpy as np
from flying import BASE, FIELD, START_S, samples_of, scored

from vio_nav.core import rotations
from vio_nav.core.samples import Frame
from vio_nav.core.settings import Settings
from vio_nav.estimation import estimator as estimator_module
from vio_nav.estimation.estimator import Estimator
from vio_nav.simulation.flight import START_NS, SimulatedFlight
from vio_nav.simulation.scenario import scenario_from
from vio_nav.vision.geometry import Link
from vio_nav.vision.tracker import Tracks

LANDMARKS, NOISE_PX, KEYFRAME_SHIFT = 70, 0.15, 0.12
IMAGE = np.zeros((1, 1), np.uint8)
QUICK = FIELD | {"camera.rate_hz": 5, "ins.rate_hz": 20, "gnss.rate_hz": 2.5, "ins.coast_s": 5}


class _Unrendered(SimulatedFlight):
    def _visual(self, on_frame):
        return iter(())


class TrueTracker:
    """`lens(t)` may scale the image, as a zoom does, and `flow(t)` displace the landmarks, as a current does."""

    has_shading, refined, is_low_cpu, wants_keyframe, keyframe_interval_s = False, None, False, False, 1.0

    def __init__(self, flight, lens=lambda t: 1.0, flow=lambda t: 0.0):
        self._flight, self._lens, self._flow = flight, lens, flow
        self._rng = np.random.default_rng(flight.scenario.seed)
        mount = np.radians(flight.scenario.mount_error_deg)
        self._R_bc = rotations.matrix_from_rpy(mount) @ rotations.BODY_FROM_DOWNWARD_CAMERA
        self._half = np.array([flight.camera.width, flight.camera.height]) / 2 / flight.camera.focal
        # What a calibration leaves, and the estimator does not model: half a pixel at the image's edge.
        self._skew, self._bulge = np.eye(2) + self._rng.normal(0, 0.002, (2, 2)), self._rng.normal(0, 0.005)
        self._next_id = 0
        self.forget()

    def forget(self):
        self._key_t, self._ids, self._points, self._seen = None, np.zeros(0, int), np.zeros((0, 3)), np.zeros((0, 2))

    def hear(self, t):
        pass

    def renew(self):
        return None

    def track(self, frame, R_wc, may_wait, predict):
        t, scenario = frame.t - START_S, self._flight.scenario
        if scenario.blind_s[0] <= t < scenario.blind_s[1]:
            self.forget()
            return Tracks()
        exposed = np.array([t + scenario.time_offset_s])
        eye = self._flight.path.position(exposed)[0] - self._flow(t)
        R = self._flight.path.attitude(exposed).as_matrix()[0] @ self._R_bc
        now = self._projected(self._points, eye, R, t)
        kept = (np.abs(now) < self._half).all(axis=1)
        tracks = Tracks(self._ids[kept], self._seen[kept], now[kept], detected=now, inliers=int(kept.sum()))
        if kept.sum() < 15:
            tracks = Tracks(detected=now, is_keyframe=True)
        else:
            tracks.matches = Link(tracks.before, tracks.now, cv2.findHomography(tracks.before, tracks.now)[0])
            is_far = np.abs(tracks.now - tracks.before).mean() > KEYFRAME_SHIFT
            tracks.is_keyframe = is_far or self.wants_keyframe or t - self._key_t > self.keyframe_interval_s
        if tracks.is_keyframe:
            fresh = self._landmarks(LANDMARKS - kept.sum(), eye, R, t)
            self._ids = np.concatenate([self._ids[kept], self._next_id + np.arange(len(fresh))])
            self._points = np.concatenate([self._points[kept], fresh])
            self._seen = np.concatenate([now[kept], self._projected(fresh, eye, R, t)])
            self._next_id, self._key_t, self.wants_keyframe = self._next_id + len(fresh), t, False
        return tracks

    def _projected(self, points, eye, R, t):
        rays = (points - eye) @ R
        noise = self._rng.normal(0, NOISE_PX / self._flight.camera.focal, (len(points), 2))
        plane = rays[:, :2] / rays[:, 2:]
        plane = plane @ self._skew * (1 + self._bulge * (plane**2).sum(axis=1, keepdims=True) ** 2)
        return self._lens(t) * plane / (1 + self._flight.scenario.focal_error) + noise

    def _landmarks(self, count, eye, R, t):
        plane = self._rng.uniform(-1, 1, (count, 2)) * self._half / self._lens(t)
        rays = np.column_stack([plane, np.ones(count)]) @ R.T
        heights = self._rng.normal(0, self._flight.scenario.relief_m / 2, count)
        return eye + rays * ((heights - eye[2]) / rays[:, 2])[:, None]


@cache
def _flight_and_samples(changes):
    flight = _Unrendered(scenario_from(BASE | QUICK | {"camera.readout_s": 0} | json.loads(changes)))
    frames = [Frame(START_NS + round(t * 1e9), IMAGE, flight.camera) for t in flight.frame_times]
    return flight, sorted([*samples_of(flight), *frames], key=lambda each: each.t + 0.03 * isinstance(each, Frame))


@contextmanager
def tracked(changes=None, **scene):
    """The flight and its samples. Estimators that start within it get their tracks from the truth."""
    flight, samples = _flight_and_samples(json.dumps(changes or {}))
    with mock.patch.object(estimator_module, "Tracker", lambda *_: TrueTracker(flight, **scene)):
        yield flight, samples


def fly_tracks(changes=None, change=lambda t, sample: sample, settings=None, **scene):
    """`change` may return a sample, None, or a list of samples."""
    with tracked(changes, **scene) as (flight, samples):
        estimator = Estimator(Settings(recognition=False, **(settings or {})))
        changed = (change(sample.t - START_S, sample) for sample in samples)
        flat = (one for each in changed if each for one in (each if isinstance(each, list) else [each]))
        flown = scored(flight, estimator, list(estimator.process(flat)))
    return flight, flown
