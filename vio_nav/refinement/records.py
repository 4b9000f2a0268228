"""What the estimator knew at each step, as data. Times are on its own steady clock, and vectors in its world frame."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vio_nav.core.rotations import Quaternion

KEPT = np.array([0, 1, 2, 5])  # of a keyframe's states in the estimator: east, north, height and yaw
YAW = 3  # among those


class Moment(NamedTuple):
    """The filter after one motion."""

    t: float
    east: float  # the travel since the last one. Only the height has corrections in it
    north: float
    up: float
    velocity_variance: float  # of the worst axis
    quat_xyzw: Quaternion


class Window(NamedTuple):
    """The joint Gaussian of the keyframes in the estimator's window."""

    times: tuple[float, ...]
    mean: np.ndarray  # of the kept states of each in turn
    covariance: np.ndarray


class Odometry(NamedTuple):
    """A Gaussian factor on keyframes: A x = b + unit noise, where x holds the states of each in turn."""

    times: tuple[float, ...]
    A: np.ndarray
    b: np.ndarray


class Node(NamedTuple):
    """A keyframe as it was taken."""

    t: float
    nominal: np.ndarray  # R_wc, from which its yaw counts
    yaw: float  # as first estimated
    lever: np.ndarray  # from the body to the camera
    offset_s: float  # from t to its exposure
    jitter_variance: float  # of its position about the body's at that time
    is_joined: bool  # it has shared a window with the last one
    shift: np.ndarray  # (2,) the travel since the last one that the window does not hold,
    shift_covariance: np.ndarray  # and its covariance
    leaving: Odometry | None  # on the keyframes that it pushed out of the window


class TakenFix(NamedTuple):
    """A fix that the estimator believed."""

    t: float  # at which it was taken up
    fix_t: float
    point: np.ndarray  # on the map, less the bias that was found. A height that was not believed is NaN
    sigma: np.ndarray
    bias_variance: np.ndarray


class Closure(NamedTuple):
    """A keyframe's pose by an old one that saw the same ground."""

    t: float  # at which it was taken up
    new_t: float
    old_t: float
    baseline: np.ndarray
    new_R_wc: np.ndarray  # if the old one's attitude were `old_R_wc`
    old_R_wc: np.ndarray
    covariance: np.ndarray  # (3, 3) of east, north and yaw


class Inflation(NamedTuple):
    """An unknown horizontal step that the estimator allowed for."""

    t: float
    covariance: np.ndarray  # (2, 2)
    is_drift: bool  # it stands for drift since the last fix, rather than for a step now


@dataclass
class History:
    """One solution's past, in time order."""

    moments: list[Moment] = field(default_factory=list)
    nodes: list[Node] = field(default_factory=list)
    fixes: list[TakenFix] = field(default_factory=list)
    closures: list[Closure] = field(default_factory=list)
    inflations: list[Inflation] = field(default_factory=list)
    window: Window | None = None  # after the last keyframe

    def until(self, t: float, window: Window) -> "History":
        """Return a copy that ends at t, for a replay that begins there with this window."""

        def cut(rows: list[Any]) -> list[Any]:
            return rows[: bisect_right(rows, t, key=lambda row: row.t)]

        nodes = cut(self.nodes) if window.times else []
        return History(cut(self.moments), nodes, cut(self.fixes), cut(self.closures), cut(self.inflations), window)
