"""A stretch of linked keyframes with what the other sensors measured along it, and the IMU integrated over it."""

from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.method import Mount
from vio_nav.estimation.state import CameraPose
from vio_nav.synchronisation.alignment import Motion, TimedFrame
from vio_nav.synchronisation.history import ImuSpan
from vio_nav.vision.tracker import Tracks


class Belief(NamedTuple):
    """What the filter held of the aircraft at a keyframe. Each sigma is that of the least certain axis."""

    R_wb: np.ndarray
    tilt_sigma: float
    gyro_bias: np.ndarray
    gyro_bias_sigma: float
    speed_mps: float
    speed_sigma_mps: float
    ins_drift: np.ndarray  # the error of the INS's velocity
    ins_sigma_mps: float


class Calibration(NamedTuple):
    """The camera's, as of the last time that the scale was known: a smoother that runs on a guess bends it."""

    mount: Mount
    lens: np.ndarray  # zoom, radial term and readout time
    time_offset_s: float


class View(NamedTuple):
    """One keyframe of a stretch."""

    tracks: Tracks  # from the keyframe before
    motions: list[Motion]  # since then, the last being at this one
    shot: TimedFrame  # without its image
    pose: CameraPose  # by the filter
    rate: np.ndarray  # in the world
    calibration: Calibration
    belief: Belief

    @property
    def t(self) -> float:
        return self.motions[-1].t


class Preintegrated(NamedTuple):
    """The IMU's readings summed from the first view's stamp to each exposure, in the first view's world frame."""

    elapsed_s: np.ndarray  # (views,)
    R_wb: np.ndarray  # (views, 3, 3)
    travel: np.ndarray  # (views, 3) the double integral of the specific force
    turn_by_bias: np.ndarray  # (views, 3, 3) derivatives by the gyro's bias
    travel_by_bias: np.ndarray
    travel_by_force: np.ndarray  # and by the accelerometer's


def has_imu(views: list[View]) -> bool:
    return all(motion.imu is not None for view in views[1:] for motion in view.motions)


def preintegrated(views: list[View], gyro_bias: np.ndarray) -> Preintegrated:
    state = _Integral(0.0, views[0].belief.R_wb, np.zeros((3, 3)), np.zeros((3, 7)), np.zeros((3, 7)))
    exposed: list[_Integral] = []
    for view in views:
        spans = [motion.imu for motion in view.motions if motion.imu is not None] if exposed else []
        state = state.after(spans, gyro_bias)
        exposed.append(state.after(_to_exposure(view, views[0].calibration.time_offset_s), gyro_bias))
    elapsed_s, R_wb, turn_by_bias, _, travel = map(np.array, zip(*exposed, strict=True))
    return Preintegrated(elapsed_s, R_wb, travel[..., 0], turn_by_bias, travel[..., 1:4], travel[..., 4:])


def _to_exposure(view: View, offset_s: float) -> list[ImuSpan]:
    """Return the readings from the stamp to the exposure. Where the filter took another offset, the last is held."""
    spans = [] if view.shot.imu is None else [view.shot.imu]
    last, left_s = view.shot.imu or view.motions[-1].imu, offset_s - view.shot.offset_s * len(spans)
    if last is not None and left_s:
        spans.append(last._replace(dt=np.array([left_s]), rates=last.last_rate[None], forces=last.forces[-1:]))
    return spans


class _Integral(NamedTuple):
    """`velocity` and `travel` are (3, 7): the value, and its derivatives by the gyro's and the accelerometer's bias."""

    elapsed_s: float
    R_wb: np.ndarray
    turn_by_bias: np.ndarray
    velocity: np.ndarray
    travel: np.ndarray

    def after(self, spans: list[ImuSpan], gyro_bias: np.ndarray) -> "_Integral":
        if not spans:
            return self
        dt, rates, forces = (np.concatenate([span[part] for span in spans]) for part in range(3))
        attitudes, R_wb = rotations.integrated(self.R_wb, (rates - gyro_bias) * dt[:, None])
        turns = self.turn_by_bias - (attitudes * dt[:, None, None]).cumsum(axis=0)
        felt = attitudes @ forces[:, :, None]
        accelerations = np.concatenate([felt, np.cross(turns, felt, axis=1), -attitudes], axis=2)
        elapsed = dt.cumsum()
        left = elapsed[-1] - elapsed + dt / 2
        velocity = self.velocity + np.tensordot(dt, accelerations, 1)
        travel = self.travel + self.velocity * elapsed[-1] + np.tensordot(dt * left, accelerations, 1)
        return _Integral(self.elapsed_s + elapsed[-1], R_wb, turns[-1], velocity, travel)
