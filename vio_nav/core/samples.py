"""The estimator's input samples and its output. SI units, radians, world ENU, body FLU."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.geodesy import Place
from vio_nav.core.rotations import Quaternion

Vector = tuple[float, float, float]
ANGULAR_VELOCITY_SIGMA = 0.05  # rad/s, assumed: the rate is differenced from attitudes, not estimated


class Attitude(NamedTuple):
    t: float
    quat_xyzw: Quaternion  # body to world, of unit length
    variance: Vector | None = None  # about the world axes


class RawImu(NamedTuple):
    t: float
    rate: Vector  # in the body
    force: Vector  # specific force in the body: 9.8 m/s^2 upward at rest


class Velocity(NamedTuple):
    t: float
    vector: Vector
    variance: float | None = None  # of one horizontal axis
    in_body: bool = False


class Height(NamedTuple):
    t: float
    metres: float  # above any fixed level


class Range(NamedTuple):
    t: float
    metres: float  # to the ground, down along the body


class MagneticField(NamedTuple):
    t: float
    tesla: Vector  # in the body


class Aiding(NamedTuple):
    t: float
    aided: bool  # whether GNSS still corrects the INS


class Fix(NamedTuple):
    t: float
    place: Place
    variance: Vector | None = None  # east, north and up


class Frame(NamedTuple):
    stamp_ns: int
    image: Any  # (height, width) uint8, or None for a frame that was not decoded and gets a predicted pose
    camera: Camera

    @property
    def t(self) -> float:
        return self.stamp_ns / 1e9


Inertial = Attitude | RawImu | Velocity | Height | Range | MagneticField | Aiding | Fix
Sample = Inertial | Frame


class Located(NamedTuple):
    """A position in the map frame: metres east, north and up from the first place known."""

    point: np.ndarray
    covariance: np.ndarray
    is_aided: bool  # fixes are being taken


class MapFix(NamedTuple):
    """A GNSS fix in the map frame."""

    t: float
    point: np.ndarray  # its height is NaN where the receiver gave none
    sigma: np.ndarray
    antenna: Vector = (0.0, 0.0, 0.0)  # in the body, whose place the fix gives


class Recognition(NamedTuple):
    """A loop closure: the recognition of ground that was seen before."""

    seen_t: float  # when that was
    correction_m: float


class State(str, Enum):
    STARTING = "starting"  # the first frame: nothing to match it with
    TRACKING = "tracking"
    DEAD_RECKONING = "dead_reckoning"  # no usable vision
    CONTRADICTED = "contradicted"  # vision and the INS disagree
    STALE_INPUT = "stale_input"  # an input that the method needs is held from an old sample


@dataclass
class Estimate:
    """The body's motion at one frame's stamp. Vectors and covariances are in the world frame."""

    stamp_ns: int
    state: State
    position: np.ndarray
    R_wb: np.ndarray
    velocity: np.ndarray
    angular_velocity: np.ndarray
    position_covariance: np.ndarray
    attitude_covariance: np.ndarray
    velocity_covariance: np.ndarray
    ins_position: np.ndarray = field(default_factory=lambda: np.zeros(3))  # by the INS and barometer alone
    ins_velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    features: int = 0
    inliers: int = 0
    solver_iterations: int = 0
    processing_s: float = 0.0
    resets: int = 0
    learning_scale: bool = False  # from a velocity that will stop being independent once this estimate is fused
    loop_closed: bool = False  # the velocity input is taken for an echo of this estimate, and not used
    is_inertial: bool = False  # rates and accelerations carry the estimate
    acceleration: np.ndarray = field(default_factory=lambda: np.zeros(3))  # the mean since the last frame
    is_standing: bool = False  # on the ground
    depth: float | None = None  # of the ground below, where it is known
    clock_shift_s: float = 0.0  # by which the inertial stamps have stepped ahead of this one's clock
    located: Located | None = None
    place: Place | None = None  # its altitude is NaN while unknown
    recognition: Recognition | None = None  # one that this estimate is the first to have
    recognitions: int = 0  # so far
    gnss_offset_m: float | None = None  # horizontally, to the latest fix, while fixes are withheld or excluded
    excluded: tuple[str, ...] = ()  # the sources that are taken for faulty
    moving_scene: bool = False  # the camera tracks water or cloud, which steadies the estimate but does not hold it
    gyro_bias: Vector = (0.0, 0.0, 0.0)  # in the body: what the IMU reads beyond the truth
    force_bias: Vector = (0.0, 0.0, 0.0)

    @property
    def t(self) -> float:
        return self.stamp_ns / 1e9

    def pose_covariance(self, R: np.ndarray) -> np.ndarray:
        """Give the (6, 6) covariance of position and attitude, rotated from the world's axes by R."""
        return _turned_blocks(R, self.position_covariance, self.attitude_covariance)

    def twist_covariance(self, R: np.ndarray) -> np.ndarray:
        """Give the (6, 6) covariance of velocity and angular velocity, rotated from the world's axes by R."""
        return _turned_blocks(R, self.velocity_covariance, ANGULAR_VELOCITY_SIGMA**2 * np.eye(3))

    @property
    def horizontal_sigma(self) -> float:
        return float(max(self.position_covariance[0, 0], self.position_covariance[1, 1])) ** 0.5


def _turned_blocks(R: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.zeros((6, 6))
    both[:3, :3], both[3:, 3:] = R @ first @ R.T, R @ second @ R.T  # `dot` would hand Python's lock to another thread
    return both
