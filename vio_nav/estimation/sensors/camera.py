"""What is not known about the camera, and how each keyframe follows from the state."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.camera import Camera
from vio_nav.core.settings import Settings
from vio_nav.estimation.belief import Belief
from vio_nav.estimation.method import Mount, Uncertain
from vio_nav.estimation.sensors.scene_depth import SceneDepth
from vio_nav.estimation.sensors.sensor import Sensor
from vio_nav.estimation.state import (
    ATTITUDE,
    EYE,
    GROUND,
    KEYFRAME_STATES,
    POSITION,
    RANGE,
    VELOCITY,
    ZOOM,
    CameraPose,
    Layout,
    Nominal,
    Transition,
)
from vio_nav.synchronisation.alignment import Motion

MOUNT_SIGMA, TIME_OFFSET_SIGMA_S = math.radians(2.0), 0.05
TIME_OFFSET_WALK = 0.0003**2  # a second: clocks are steered
LARGEST_TIME_OFFSET_S = 0.3  # beyond the one that was configured, or found from the rocking
FOCAL_SIGMA, RADIAL_SIGMA, READOUT_SIGMA_S = 0.03, 0.01, 0.02
GIVEN_SHARE = 0.5  # of the sigma of the focal length or the readout time, where a setting gives it
UNCALIBRATED_RADIAL_SIGMA = 0.15
SHEAR_SIGMA = 0.002  # of the aspect ratio, and of the skew: what a calibration leaves
SHAKE = math.radians(0.02)  # of the camera against the INS, from one image to the next
BREATHING = 2e-4, 0.05  # the least and the most sigma of the focal length from one image to the next, as it focuses
VIDEO_JITTER_S, PHOTO_JITTER_S = 0.002, 0.2  # of an exposure about its stamp
PHOTO_JITTER_M = 0.5


class Exposure(NamedTuple):
    """The body's motion when an image was taken, `offset_s` after the state's time."""

    offset_s: float
    position: np.ndarray
    velocity: np.ndarray
    R_wb: np.ndarray
    rate: np.ndarray


class Clone(NamedTuple):
    """A keyframe's states as J x + shift + noise."""

    J: np.ndarray
    shift: np.ndarray
    noise: np.ndarray  # covariance
    nominal: np.ndarray  # R_wc, from which its rotation state counts
    sweep: np.ndarray  # velocity and rate while the rows were read


class CameraErrors(Sensor):
    def __init__(self, layout: Layout, settings: Settings, scene: SceneDepth) -> None:
        self._mount, self.given_offset_s = Mount.of(settings), settings.time_offset_s
        self._scene, self._has_lens = scene, False
        self._breathing = BREATHING[0]
        self._turn = layout.add([MOUNT_SIGMA] * 3)  # body rotation from the configured camera to the true one
        self.zoom = layout.add_one(
            FOCAL_SIGMA * (1.0 if settings.focal_scale == 1 else GIVEN_SHARE), 1 / settings.focal_scale - 1
        )
        self._given_readout_s = settings.readout_s
        self._time_offset = layout.add_one(TIME_OFFSET_SIGMA_S, settings.time_offset_s)

    def add_lens(self, layout: Layout) -> None:
        """Add the radial term, readout time, aspect and skew. They come last, next to the keyframes' states."""
        sigmas = [RADIAL_SIGMA, READOUT_SIGMA_S * (GIVEN_SHARE if self._given_readout_s else 1.0), *[SHEAR_SIGMA] * 2]
        self.shared = layout.add(sigmas, [0.0, self._given_readout_s, 0.0, 0.0])
        self.lens = np.r_[self.zoom, self.shared]

    @property
    def biases(self) -> dict[str, slice]:
        return {"camera": self._turn, "zoom": slice(self.zoom, self.zoom + 1)}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.walk[self._time_offset] = TIME_OFFSET_WALK * step.dt

    def learnt_offset_s(self, x: np.ndarray) -> float:
        """Beyond the limit of `time_offset_s` it runs away, which shows that the limit is in the way."""
        return float(x[self._time_offset])

    def time_offset_s(self, x: np.ndarray) -> float:
        learnt = self.learnt_offset_s(x) - self.given_offset_s
        return self.given_offset_s + max(-LARGEST_TIME_OFFSET_S, min(learnt, LARGEST_TIME_OFFSET_S))

    def take_lens(self, belief: Belief, camera: Camera) -> None:
        """Loosen the radial term of a lens that is given with no distortion: it was most likely never calibrated."""
        if not (any(camera.distortion) or self._has_lens):
            belief.inflate_states(self.lens[1:2], UNCALIBRATED_RADIAL_SIGMA)
        self._has_lens = True

    def learn_breathing(self, change: float, variance: float, prior_variance: float) -> None:
        """Scale the breathing by how far the tracks have moved one keyframe's focal length, to this variance."""
        if prior_variance > variance:
            excess = min(change**2 / (prior_variance - variance), 10.0) - 2.0
            self._breathing = min(max(self._breathing * math.exp(excess / 8), BREATHING[0]), BREATHING[1])

    def set_time_offset(self, belief: Belief, offset_s: float) -> None:
        belief.move(self._time_offset, offset_s - belief.posterior.mean[self._time_offset])
        belief.inflate_states(slice(self._time_offset, self._time_offset + 1), TIME_OFFSET_SIGMA_S)
        self.given_offset_s = offset_s

    def mount(self, x: np.ndarray) -> Mount:
        """Return the mount as it has been learnt."""
        return Mount(rotations.exp(x[self._turn]).dot(self._mount.R_bc), self._mount.position)

    def pose(self, exposure: Exposure, x: np.ndarray) -> CameraPose:
        R_wb = exposure.R_wb
        R_wc = R_wb.dot(self.mount(x).R_bc)
        return CameraPose(exposure.position + R_wb.dot(self._mount.position), R_wc)

    def clone(self, exposure: Exposure, x: np.ndarray, is_photo: bool) -> Clone:
        camera, J = self.pose(exposure, x), np.zeros((KEYFRAME_STATES, len(x)))
        by_turn = rotations.skew(exposure.position - camera.position)
        rates = np.concatenate([exposure.velocity + by_turn.dot(exposure.rate), exposure.rate, np.zeros(3)])
        J[:3, POSITION], J[:3, VELOCITY], J[3:6, ATTITUDE] = EYE, exposure.offset_s * EYE, EYE
        J[:3, ATTITUDE] = by_turn
        copied = [self.zoom, self._scene.ground, self._scene.range]
        J[[ZOOM, GROUND, RANGE], copied] = 1
        J[3:6, self._turn], J[:, self._time_offset] = exposure.R_wb, rates
        mean = np.concatenate([camera.position, np.zeros(3), x[copied]])
        jitter_s, jitter_m = (PHOTO_JITTER_S, PHOTO_JITTER_M) if is_photo else (VIDEO_JITTER_S, 0.0)
        noise = np.outer(rates, rates) * jitter_s**2 + np.diag(
            [jitter_m**2] * 3 + [SHAKE**2] * 3 + [self._breathing**2, 0, 0]
        )
        return Clone(J, mean - J.dot(x), noise, camera.R_wc, rates[:6])

    def calibration(self, x: np.ndarray, sigma: np.ndarray) -> dict[str, Uncertain]:
        rpy = rotations.rpy_from_matrix(self.mount(x).R_bc @ rotations.BODY_FROM_DOWNWARD_CAMERA.T)
        (zoom, _, readout_s, *_), (zoom_sigma, _, readout_sigma, *_) = x[self.lens].tolist(), sigma[self.lens].tolist()
        return {
            "mount_rpy_deg": Uncertain(np.degrees(rpy).tolist(), np.degrees(sigma[self._turn]).tolist()),
            "time_offset_s": Uncertain(float(x[self._time_offset]), float(sigma[self._time_offset])),
            "focal_scale": Uncertain(1 / (1 + zoom), zoom_sigma),
            "readout_s": Uncertain(readout_s, readout_sigma),
        }
