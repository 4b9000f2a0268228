"""An aircraft heads north-east, level, with its right wing 30 degrees down. Every value is worked out by hand."""

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from vio_nav.autopilot.boot_clock import BootClock
from vio_nav.autopilot.frames import to_ned, upper_triangle
from vio_nav.autopilot.mavlink_inputs import MavlinkInputs
from vio_nav.core.rotations import matrix_from_xyzw
from vio_nav.core.samples import Estimate, State

# In east, north and up. The left wing points north-west and 30 degrees up: cos 30 / sqrt 2 = 0.612372.
NOSE, LEFT_WING, ROOF = [0.707107, 0.707107, 0], [-0.612372, 0.612372, 0.5], [0.353553, -0.353553, 0.866025]
R_WB = np.array([NOSE, LEFT_WING, ROOF]).T
# Yaw 45, then roll 30: (cos 22.5 cos 15, cos 22.5 sin 15, sin 22.5 sin 15, sin 22.5 cos 15).
QUAT_WXYZ = [0.892399, 0.239118, 0.099046, 0.369644]
ESTIMATE = Estimate(
    stamp_ns=0,
    state=State.TRACKING,
    position=np.array([10.0, 20, 30]),
    R_wb=R_WB,
    velocity=np.array([10.0, 10, 2]),
    angular_velocity=np.array([0, 0, -0.2]),  # a turn to the right
    position_covariance=np.array([[1, 0.1, 0.2], [0.1, 4, 0.3], [0.2, 0.3, 9]]),
    attitude_covariance=np.diag([0.01, 0.02, 0.05]),
    velocity_covariance=np.diag([1.0, 1, 5]),
)


def test_pose_and_twist():
    ned = to_ned(ESTIMATE)
    assert ned.position == pytest.approx([20, 10, -30])
    assert ned.quat_wxyz == pytest.approx(QUAT_WXYZ, abs=1e-5)
    assert ned.velocity == pytest.approx([14.14214, -1, -1.73205], abs=1e-4)  # the climb is toward the high wing
    assert ned.angular_velocity == pytest.approx([0, 0.1, 0.173205], abs=1e-5)


def test_covariances():
    ned = to_ned(ESTIMATE)
    rows = [[4, 0.1, -0.3, 0, 0, 0], [1, -0.2, 0, 0, 0], [9, 0, 0, 0], [0.02, 0, 0], [0.01, 0], [0.05]]
    assert upper_triangle(ned.pose_covariance) == pytest.approx(np.concatenate(rows))
    # The vertical's extra 4 is shared as sin^2 30, sin 30 cos 30 and cos^2 30.
    np.testing.assert_allclose(ned.twist_covariance[:3, :3], [[1, 0, 0], [0, 2, 1.73205], [0, 1.73205, 4]], atol=1e-4)
    assert ned.body_attitude_variance == pytest.approx([0.015, 0.02375, 0.04125], abs=1e-6)


@pytest.mark.parametrize(
    "message",
    [
        mavlink.MAVLink_attitude_quaternion_message(0, *QUAT_WXYZ, 0, 0, 0),
        mavlink.MAVLink_attitude_message(0, np.radians(30), 0, np.radians(45), 0, 0, 0),
    ],
)
def test_the_autopilot_s_attitude(message):
    (sample,) = MavlinkInputs().samples(message, 5.0)
    np.testing.assert_allclose(matrix_from_xyzw(sample.quat_xyzw), R_WB, atol=1e-5)


def test_boot_time_is_mapped_through_jitter_and_a_restart():
    clock, rng = BootClock(), np.random.default_rng(0)
    for booted, boot_times in ((1000, np.arange(50, 60, 0.02)), (1070, np.arange(1, 10, 0.02))):
        stamps = [clock.local(t, booted + t + rng.uniform(0.001, 0.03)) for t in boot_times]
        assert (np.diff(stamps) > 0).all() and stamps[-1] == pytest.approx(booted + boot_times[-1], abs=0.003)
