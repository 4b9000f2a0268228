"""The conversions read fields alone, so plain records serve where px4_msgs is absent."""

from types import SimpleNamespace

import numpy as np
import pytest

from vio_nav.autopilot.local_frame import GlobalPosition
from vio_nav.autopilot.px4 import Px4Inputs, other_version
from vio_nav.core.rotations import matrix_from_xyzw


def record(t, **fields):
    return SimpleNamespace(timestamp=round(t * 1e6), timestamp_sample=0, **fields)


def moving(speed):
    counters = dict.fromkeys(("vxy_reset_counter", "vz_reset_counter", "z_reset_counter"), 0)
    return record(1, vx=speed, vy=0.0, vz=0.0, evh=0.2, z_valid=False, **counters)


@pytest.mark.parametrize(("speed", "nose"), [(0.0, [1, 0, 0]), (5.0, [0, 1, 0])])
def test_a_reset_of_the_heading_is_taken_out_only_in_flight(speed, nose):
    """From north to east. On the ground, that is EKF2 finding north."""
    inputs, east = Px4Inputs(), [np.sqrt(0.5), 0, 0, np.sqrt(0.5)]
    inputs.attitude(record(1, q=[1, 0, 0, 0], quat_reset_counter=0))
    inputs.local_position(moving(speed))
    (after,) = inputs.attitude(record(2, q=east, delta_q_reset=east, quat_reset_counter=1))
    assert matrix_from_xyzw(after.quat_xyzw)[:, 0] == pytest.approx(nose, abs=1e-6)


def test_evh_is_of_both_axes_together():
    assert Px4Inputs().local_position(moving(5.0))[0].variance == pytest.approx(0.02)


def test_gnss_counts_as_lost_though_ekf2_s_flag_stays_up():
    inputs, place = Px4Inputs(), {"latitude_deg": 47.0, "longitude_deg": 8.0, "altitude_ellipsoid_m": 400.0}
    (fix,) = inputs.gnss(record(10, fix_type=3, eph=1.0, epv=2.0, **place))
    assert fix.place == (47, 8, 400) and fix.variance == (1, 1, 4)  # eph is of each axis
    assert [inputs.status_flags(record(t, cs_gnss_pos=True))[0].aided for t in (10.5, 11.5)] == [True, False]


def test_rates_and_accelerations():
    (imu,) = Px4Inputs().imu(record(1, gyro_rad=[0.1, 0.2, 0.3], accelerometer_m_s2=[1, 2, -9.8]))
    assert imu.rate == pytest.approx((0.1, -0.2, -0.3)) and imu.force == pytest.approx((1, -2, 9.8))


def test_the_magnetometer():
    (field,) = Px4Inputs().field(record(1, magnetometer_ga=[0.2, 0.1, 0.4]))
    assert field.tesla == pytest.approx((2e-5, -1e-5, -4e-5))


def test_a_topic_of_another_version_is_found():
    plain, versioned = "/a/fmu/out/vehicle_local_position", "/a/fmu/out/vehicle_local_position_v1"
    others = ["/b/fmu/out/vehicle_local_position", "/a/fmu/out/vehicle_local_position_groundtruth"]
    assert other_version(versioned, [*others, versioned, plain]) == plain
    assert other_version(plain, [*others, plain, versioned]) == versioned
    assert not other_version(versioned, [*others, versioned])


def test_the_real_messages_have_those_fields():
    msg, inputs = pytest.importorskip("px4_msgs.msg", reason="px4_msgs is not installed"), Px4Inputs()
    (imu,) = inputs.imu(msg.SensorCombined(accelerometer_m_s2=np.array([0, 0, -9.8], np.float32)))
    (fix,) = inputs.gnss(msg.SensorGps(fix_type=3, eph=1.0, epv=2.0, latitude_deg=47.0, longitude_deg=8.0))
    assert imu.force[2] == pytest.approx(9.8) and fix.place[:2] == (47, 8)
    assert inputs.status_flags(msg.EstimatorStatusFlags(cs_gnss_pos=True))[0].aided
    believed = msg.VehicleGlobalPosition(timestamp=10**6, lat=47.0, lon=8.0, alt=400.0, lat_lon_valid=True)
    assert inputs.global_position(believed) == [GlobalPosition(1.0, (47, 8, 400))]
