"""Each sensor's Jacobian, against differences of its own residual."""

from functools import cache

import numpy as np
import pytest
from derivatives import differences
from flying import FIELD, flight_of, samples_of
from scipy.spatial.transform import Rotation

from vio_nav.core import rotations
from vio_nav.core.errors import Notices
from vio_nav.core.samples import MapFix
from vio_nav.core.settings import Settings
from vio_nav.estimation.filter import Filter
from vio_nav.estimation.loop_closure.resection import reprojected
from vio_nav.estimation.sensors.attitude import InsAttitude
from vio_nav.estimation.sensors.barometer import Barometer
from vio_nav.estimation.sensors.camera import Exposure
from vio_nav.estimation.sensors.gnss import Gnss
from vio_nav.estimation.sensors.loop_closure import Relocalisation
from vio_nav.estimation.sensors.magnetometer import Magnetometer
from vio_nav.estimation.sensors.rangefinder import Rangefinder
from vio_nav.estimation.sensors.velocity import InsVelocity
from vio_nav.estimation.sensors.zero_velocity import ZeroVelocity
from vio_nav.estimation.state import ATTITUDE, MOTION, YAW, CameraPose, Transition
from vio_nav.synchronisation.alignment import Aligner


@cache
def last_step():
    """The first motion of a turning flight, and its last, with every input."""
    aligner, motions = Aligner(Notices(), needs_all=False), []
    for sample in samples_of(flight_of(FIELD | {"legs": [[1.5, 9, 0, 1], [1.5, 9, 40, 1]]})):
        aligner.add(sample)
        while step := aligner.pop(0.0):
            motions.append(step[0])
    fix = MapFix(motions[-1].t - 0.2, np.array([1.0, 2.0, 3.0]), np.array([2.0, 2.0, 4.0]), (0.3, -0.2, 0.8))
    return motions[-2], motions[-1]._replace(map_fix=fix, range_m=40.0, field=np.array([1e-5, 2e-5, -4e-5]))


def a_filter():
    state = Filter(first := last_step()[0]._replace(dt=0.0), Settings(camera_position_m=(0.3, -0.1, -0.2)))
    state.advance(first)
    return state


def moved(now, change):
    return now._replace(x=now.x + change, R_wb=rotations.exp(change[ATTITUDE]) @ now.R_wb)


@pytest.mark.parametrize("kind", [InsAttitude, Gnss, InsVelocity, Barometer, Rangefinder, ZeroVelocity, Magnetometer])
def test_a_measurement_s_derivative(kind):
    def measured(change):
        state = a_filter()
        state.zero_velocity._quiet_s, state.zero_velocity._is_quiet = 9.0, lambda motion: True
        sensor = next(each for each in state._sensors if isinstance(each, kind))
        motion = last_step()[1]
        state.magnetometer.begin(state.belief, motion.field, motion.R_wb)
        now = state.nominal._replace(R_wb=motion.R_wb)
        covariance = 1e-6 * np.eye(state.size)
        if kind is ZeroVelocity:  # nothing may say that it is aloft, or moving
            state.zero_velocity.take_view(sees_motion=False, is_blank=False)
            covariance = 1e4 * np.eye(state.size)
        found = sensor.measure(motion, moved(now, change), covariance)
        return np.concatenate([each.residual for each in found]), np.concatenate([each.H for each in found])

    zero = np.zeros(a_filter().size)
    H, numeric = measured(zero)[1], -differences(lambda change: measured(change)[0], zero).T
    # A standstill is told in the body, so that it gives no north. A range's tilt is taken as known.
    chosen = np.arange(len(zero)) != YAW if kind is ZeroVelocity else np.ones(len(zero), bool)
    chosen[ATTITUDE] &= kind is not Rangefinder
    assert np.abs(H).max() >= 1
    np.testing.assert_allclose(H[:, chosen], numeric[:, chosen], atol=2e-3)


def test_the_imu_s_transition():
    state, motion = a_filter(), last_step()[1]
    now, step = state.nominal, Transition(state.size, motion.dt)
    end = state.imu.carry(step, motion.imu, now).R_wb

    def carried(change):
        start = moved(now, change)
        R_wb, travel, delta_v, _ = state.imu.integrate(motion.imu, start)
        return np.r_[start.position + travel, start.velocity + delta_v, Rotation.from_matrix(R_wb @ end.T).as_rotvec()]

    numeric = differences(carried, np.zeros(state.size), 1e-4).T
    np.testing.assert_allclose(step.F[MOTION], numeric, rtol=0.03, atol=0.01)


def test_a_keyframe_s_derivative_by_the_state():
    state, rate = a_filter(), np.array([0.1, -0.2, 0.3])

    def exposure(now):
        late_s = state.camera.time_offset_s(now.x)
        R_wb = rotations.exp(rate * late_s) @ now.R_wb
        return Exposure(late_s, now.position + late_s * now.velocity, now.velocity, R_wb, rate)

    clone = state.camera.clone(exposure(state.nominal), state.nominal.x, False)

    def keyframe(change):
        now = moved(state.nominal, change)
        pose = state.camera.pose(exposure(now), now.x)
        return np.r_[
            pose.position,
            rotations.log(pose.R_wc @ clone.nominal.T),
            now.x[[state.camera.zoom, state.scene.ground, state.scene.range]],
        ]

    np.testing.assert_allclose(clone.J, differences(keyframe, np.zeros(state.size), 1e-4).T, atol=1e-3)


def pose_at(change):
    return CameraPose(np.add(change[:3], [4, 5, 60]), rotations.exp(change[3:]) @ rotations.BODY_FROM_DOWNWARD_CAMERA)


def test_the_derivative_of_a_sighting_of_old_ground():
    state = a_filter()
    sighting = Relocalisation(pose_at(np.zeros(6)), np.eye(6), np.array([20.0, -10, 3]))

    def measured(x):
        return state.loop_closure.measurement(sighting, pose_at(x[-7:-1]), state.size, x)

    zero = np.zeros(state.size + 7)
    np.testing.assert_allclose(measured(zero)[1], -differences(lambda x: measured(x)[0], zero, 1e-4).T, atol=1e-4)


def test_the_derivative_of_a_resection():
    points, seen = np.random.default_rng(0).uniform(-20, 20, (2, 5, 3))
    J = reprojected(points, seen[:, :2], pose_at(np.zeros(6)))[1]
    numeric = differences(lambda change: reprojected(points, seen[:, :2], pose_at(change))[0], np.zeros(6))
    np.testing.assert_allclose(J, numeric.transpose(1, 2, 0), atol=1e-6)
