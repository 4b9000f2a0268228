import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from vio_nav.autopilot.boot_clock import BootClock
from vio_nav.autopilot.local_frame import GlobalPosition, LocalPosition
from vio_nav.autopilot.mavlink_inputs import REQUESTED_HZ, MavlinkInputs
from vio_nav.core.rotations import matrix_from_xyzw
from vio_nav.core.samples import Aiding, Attitude, Fix, Height, MagneticField, RawImu, Velocity

GLOBAL = mavlink.MAVLink_global_position_int_message(0, 470_000_000, 80_000_000, 400_000, 0, 300, 400, -50, 0)


def heard(message, inputs=None):
    return {type(sample): sample for sample in (inputs or MavlinkInputs()).samples(message, 5.0)}


@pytest.mark.parametrize(
    "message",
    [
        mavlink.MAVLink_highres_imu_message(0, 0, 0.980665, -9.80665, 0.1, 0.2, 0.3, *[0] * 7, 0b111111),
        mavlink.MAVLink_scaled_imu_message(0, 0, 100, -1000, 100, 200, 300, 0, 0, 0),
        mavlink.MAVLink_raw_imu_message(0, 0, 100, -1000, 100, 200, 300, 0, 0, 0),
    ],
)
def test_rates_and_accelerations(message):
    imu = heard(message)[RawImu]
    assert imu.rate == pytest.approx((0.1, -0.2, -0.3)) and imu.force == pytest.approx((0, -0.980665, 9.80665))


@pytest.mark.parametrize(
    "message",
    [
        mavlink.MAVLink_highres_imu_message(0, *[0] * 6, 0.2, 0.1, 0.4, *[0] * 4, 0b111 << 6),
        mavlink.MAVLink_highres_imu_message(0, *[0] * 6, 2e5, 1e5, 4e5, *[0] * 4, 0xFFFF),  # as ArduPilot 4.6 fills it
        mavlink.MAVLink_scaled_imu_message(0, *[0] * 6, 200, 100, 400),
        mavlink.MAVLink_raw_imu_message(0, *[0] * 6, 200, 100, 400),
    ],
)
def test_the_magnetometer_in_tesla_and_once_a_reading(message):
    inputs = MavlinkInputs()
    inputs.clock.local(0.0, 5.0)
    if message.get_type() == "HIGHRES_IMU":
        message.abs_pressure = 1000.0
    assert heard(message, inputs)[MagneticField].tesla == pytest.approx((2e-5, -1e-5, -4e-5))
    assert MagneticField not in heard(message, inputs)


def test_replies_that_lay_unread_do_not_shift_the_clock():
    """The autopilot booted at 100 s. Each reply waits for 0.15 s, and some messages do not."""
    clock = BootClock()
    for k in range(500):
        boot_s = k / 50
        if k % 50 == 0:
            clock.reply(100 + boot_s, boot_s, 100.15 + boot_s)
        clock.local(boot_s, 100 + boot_s + 0.03 * (k % 5))
    assert clock.peek(0.0) == pytest.approx(100, abs=0.002)


def test_the_imu_of_a_trimmed_ardupilot_agrees_with_its_attitude():
    """The board is rolled and pitched against the airframe, and the attitude is the airframe's."""
    inputs, airframe = MavlinkInputs(), Rotation.from_euler("xyz", [0.3, -0.2, 1.0])
    board = airframe * Rotation.from_euler("xyz", [0.05, -0.12, 0])
    for name, value in ((b"AHRS_TRIM_X", 0.05), (b"AHRS_TRIM_Y", -0.12)):
        heard(mavlink.MAVLink_param_value_message(name, value, 9, 2, 0), inputs)
    force, field = board.inv().apply([[0, 0, -9.8], [0.2, 0, 0.4]])
    found = heard(mavlink.MAVLink_highres_imu_message(0, *force, 0, 0, 0, *field, *[0] * 4, 0x1FF), inputs)
    found |= heard(mavlink.MAVLink_attitude_quaternion_message(0, *np.roll(airframe.as_quat(), 1), 0, 0, 0), inputs)
    R_wb = matrix_from_xyzw(found[Attitude].quat_xyzw)
    assert R_wb @ found[RawImu].force == pytest.approx([0, 0, 9.8], abs=1e-6)
    assert R_wb @ found[MagneticField].tesla == pytest.approx([0, 2e-5, -4e-5], abs=1e-10)


@pytest.mark.parametrize(
    ("kind", "is_read"),
    [
        (mavlink.MAV_TYPE_QUADROTOR, True),
        (mavlink.MAV_TYPE_FIXED_WING, False),
        (mavlink.MAV_TYPE_VTOL_TILTROTOR, False),
    ],
)
def test_arduplane_s_trimmed_attitude_never_stands_in_for_the_quaternion(kind, is_read):
    inputs = MavlinkInputs()
    heard(mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, 0, 0, 0, 3), inputs)
    assert (Attitude in heard(mavlink.MAVLink_attitude_message(0, 0, 0.1, 0, 0, 0, 0), inputs)) == is_read


@pytest.mark.parametrize("pressure", [898.75, 89875.0])  # the standard atmosphere at 1000 m
def test_the_stand_by_pressure_in_either_unit(pressure):
    imu = mavlink.MAVLink_highres_imu_message(0, *[0] * 9, pressure, 0, 0, 0, 1 << 9)
    assert heard(imu)[Height].metres == pytest.approx(1000, abs=0.5)


def test_the_global_velocity_serves_only_an_autopilot_that_never_sent_a_local_one():
    inputs = MavlinkInputs()
    assert heard(GLOBAL, inputs)[Velocity].vector == pytest.approx((4, 3, 0.5))
    local = heard(mavlink.MAVLink_local_position_ned_message(0, 1, 2, -3, 3, 4, 0), inputs)
    assert local[LocalPosition].enu == (2, 1, 3)
    assert heard(GLOBAL, inputs) == {GlobalPosition: GlobalPosition(5.0, (47, 8, 400))}


def test_the_receiver_s_fix_and_its_loss():
    def receiver(fix_type, over_ellipsoid=448_000):
        return mavlink.MAVLink_gps_raw_int_message(
            0, fix_type, 470_000_000, 80_000_000, 400_000, *[0] * 5, over_ellipsoid, 1500, 3000
        )

    fix = heard(receiver(3))[Fix]
    assert fix.place == (47, 8, 448) and fix.variance == pytest.approx((2.25, 2.25, 9))
    over_sea = heard(receiver(3, 0))[Fix]
    assert over_sea.place == (47, 8, 400) and over_sea.variance[2] > 30**2
    assert heard(receiver(1)) == {Aiding: Aiding(5.0, False)}


def test_a_plane_that_denies_more_than_40_hz_is_asked_for_less():
    inputs, rates = MavlinkInputs(), {}
    messages = {
        "ATTITUDE_QUATERNION": mavlink.MAVLink_attitude_quaternion_message(0, 1, 0, 0, 0, 0, 0, 0),
        "HIGHRES_IMU": mavlink.MAVLink_highres_imu_message(0, 0, 0, -9.8, *[0] * 10, 0b111111),
    }
    for start in (0, 3, 6, 9):
        asked = inputs.requests(start, is_new=start == 0)
        rates |= {name: rate for name, rate in asked.items() if rate <= 40}
        for name in messages.keys() & rates.keys():
            for now in np.arange(start, start + 3, 1 / rates[name]):
                inputs.samples(messages[name], now)
    assert [rates[name] for name in messages] == [40, 40] and not asked.keys() & messages.keys()


def test_a_stand_by_is_asked_for_when_the_usual_message_does_not_come():
    inputs = MavlinkInputs()
    assert inputs.requests(0.0, is_new=True) == REQUESTED_HZ
    assert inputs.requests(3.0, is_new=False).keys() >= {"ATTITUDE", "SCALED_IMU"}
