"""A pose as the autopilots want it: north-east-down world, forward-right-down body, quaternion with w first."""

from typing import NamedTuple

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.rotations import ENU_FROM_NED, FLU_FROM_FRD
from vio_nav.core.samples import Estimate

UPPER_TRIANGLE = np.triu_indices(6)


class NedOdometry(NamedTuple):
    position: np.ndarray  # NED
    quat_wxyz: tuple[float, float, float, float]  # FRD to NED
    velocity: np.ndarray  # FRD
    angular_velocity: np.ndarray  # FRD
    pose_covariance: np.ndarray  # (6, 6) position, then rotation about the NED axes
    twist_covariance: np.ndarray  # (6, 6) in FRD
    body_attitude_variance: np.ndarray  # about the FRD axes


def to_ned(estimate: Estimate) -> NedOdometry:
    R_ned_frd = ENU_FROM_NED @ estimate.R_wb @ FLU_FROM_FRD
    frd_from_enu = FLU_FROM_FRD @ estimate.R_wb.T
    x, y, z, w = rotations.xyzw_from_matrix(R_ned_frd)
    return NedOdometry(
        position=ENU_FROM_NED @ estimate.position,
        quat_wxyz=(w, x, y, z),
        velocity=frd_from_enu @ estimate.velocity,
        angular_velocity=frd_from_enu @ estimate.angular_velocity,
        pose_covariance=estimate.pose_covariance(ENU_FROM_NED),
        twist_covariance=estimate.twist_covariance(frd_from_enu),
        body_attitude_variance=(frd_from_enu @ estimate.attitude_covariance @ frd_from_enu.T).diagonal(),
    )


def upper_triangle(covariance: np.ndarray) -> list[float]:
    """MAVLink's 21 numbers, row by row."""
    return covariance[UPPER_TRIANGLE].tolist()
