"""The simulator's true pose, and what the downward camera sees from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.geodesy import Place, offset
from vio_nav.core.settings import Settings
from vio_nav.estimation.method import Mount
from vio_nav.evaluation.rehearsal.scenarios import HOME, Scenario
from vio_nav.simulation.flight import JPEG_QUALITY, PIXEL_NOISE
from vio_nav.simulation.ground import HAZE, Ground, ray_mesh
from vio_nav.simulation.scenery import Scenery
from vio_nav.simulation.truth import DISTORTION

CAMERA = Camera(640, 480, 440.0, 440.0, 319.5, 239.5, "plumb_bob", DISTORTION)
PIXELS, NOISE_STRIDE = CAMERA.width * CAMERA.height, 117_361  # coprime, so that no image repeats like a frozen one
RELIEF_M, STANDING_M = 4.0, 0.15
MOUNT_ERROR = np.radians([0.6, -0.5, 0.8])
SMOOTHING_S = 0.1  # the true position comes in whole centimetres, which close to the ground is many pixels


class TrueState(NamedTuple):
    t: float  # since the firmware's boot
    place: Place
    velocity_ned: Sequence[float]
    quat_wxyz: Sequence[float]  # FRD to NED


class Scene:
    def __init__(self, scenario: Scenario, settings: Settings, seed: int) -> None:
        rng, height_m = np.random.default_rng(seed), scenario.height_m
        self._ground = Ground(1.1 * height_m / CAMERA.focal, height_m, RELIEF_M, rng, Scenery(scenario.river))
        self._mesh, self._mount = ray_mesh(CAMERA), Mount.of(settings)
        self._noise = PIXEL_NOISE * rng.standard_normal(2 * PIXELS, np.float32)
        self._noise_at, self.t = 0, 0.0
        self.position, self.quat_xyzw, self.flown_m = np.zeros(3), (0.0, 0.0, 0.0, 1.0), 0.0

    def follow(self, state: TrueState) -> None:
        (north, east, down), (w, x, y, z) = state.velocity_ned, state.quat_wxyz
        dt, self.t = state.t - self.t, state.t
        reported, carried = offset(HOME, state.place), self.position + dt * np.array([east, north, -down])
        self.position = carried + (reported - carried) * min(dt / SMOOTHING_S, 1.0)
        self.quat_xyzw = rotations.swap_enu_ned_xyzw((x, y, z, w))
        self.flown_m += dt * math.hypot(east, north)

    def jpeg(self, is_blind: bool) -> np.ndarray:
        R_wb = rotations.matrix_from_xyzw(self.quat_xyzw)
        eye = self.position + R_wb @ self._mount.position + [0, 0, self._ground.elevation(np.zeros(2))]
        eye[2] = max(eye[2], self._ground.elevation(eye[:2])) + STANDING_M
        R_wc = R_wb @ rotations.exp(MOUNT_ERROR) @ self._mount.R_bc
        self._noise_at = (self._noise_at + NOISE_STRIDE) % PIXELS
        image = HAZE if is_blind else self._ground.render(self._mesh, CAMERA, eye, R_wc, t=self.t)
        grey = cv2.convertScaleAbs(image + self._noise[self._noise_at :][:PIXELS].reshape(CAMERA.height, -1))
        return np.asarray(cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1])
