"""A fault of the set-up is the one warning, with its true cause."""

import mishaps
import numpy as np
import pytest
from flying import START_S, flight_of, samples_of
from scipy.spatial.transform import Rotation

from vio_nav.core.errors import Notices
from vio_nav.core.rotations import swap_enu_ned_xyzw
from vio_nav.core.samples import Attitude, Frame, RawImu
from vio_nav.core.settings import Settings
from vio_nav.diagnosis.camera_faults import CameraFaults
from vio_nav.estimation.estimator import Estimator
from vio_nav.vision.geometry import Link

SAMPLES = samples_of(flight_of(mishaps.SCENARIO | {"legs": [[4, 9, 30, 0], [10, 9, 120, 0.8]]}))


def heard(*changes):
    """The warnings in the order that a log would have them, and those that a summary would."""
    told = {}
    notices = Notices(lambda kind, notice: notice.remedy and told.setdefault(kind, notice.cause))
    samples = SAMPLES
    for change in changes:
        samples = [changed for changed in map(change, samples) if changed]
    assert list(Estimator(Settings(start_heading_deg=60.0), notices).process(samples))
    notices.release()
    assert list(told) == [kind for kind, notice in notices.by_kind.items() if notice.remedy]
    return told


def of(kind, change):
    return lambda sample: change(sample) if isinstance(sample, kind) else sample


def imu(rates=1.0, forces=1.0, order=(0, 1, 2)):
    return of(RawImu, lambda s: RawImu(s.t, tuple(np.take(s.rate, order) * rates), tuple(np.multiply(s.force, forces))))


def quaternion(change):
    return of(Attitude, lambda s: s._replace(quat_xyzw=tuple(change(s.quat_xyzw))))


def inertial(keep):
    return of(RawImu | Attitude, lambda s: s if keep(round(s.t - START_S, 4)) else None)


NO_ATTITUDE, NO_GYRO = of(Attitude, lambda s: None), of(RawImu, lambda s: None)
MIRRORED = of(Frame, lambda s: s._replace(image=s.image[:, ::-1].copy()))
CLOCKWISE = quaternion(
    lambda q: Rotation.from_euler("xyz", Rotation.from_quat(q).as_euler("xyz") * [1, 1, -1]).as_quat()
)
FRD = imu(np.array([1, -1, -1]), [1, -1, -1])
FRAMES = [sample for sample in SAMPLES if isinstance(sample, Frame)]
BACKWARDS = {frame.stamp_ns: other.image for frame, other in zip(FRAMES, FRAMES[::-1], strict=True)}

FAULTS = {
    "mirrored": ([MIRRORED], "mirrored", "The image is mirrored:"),
    "flipped, raw": (
        [of(Frame, lambda s: s._replace(image=s.image[::-1].copy())), NO_ATTITUDE],
        "mirrored",
        "mirrored",
    ),
    "mirrored, and mostly not decoded": (
        [MIRRORED, of(Frame, lambda s: s._replace(image=None) if round((s.t - START_S) * 8) % 3 else s)],
        "mirrored",
        "mirrored",
    ),
    "degrees, raw": ([imu(57.3), NO_ATTITUDE], "imu", "degrees"),
    "halved": ([imu(0.5)], "imu", "scale is wrong"),
    "doubled, raw": ([imu(2.0), NO_ATTITUDE], "imu", "scale is wrong"),
    "one sign, raw": ([imu(np.array([-1, 1, 1])), NO_ATTITUDE], "imu", "about -x, y, z"),
    "two axes swapped": ([imu(order=(1, 0, 2))], "imu", "about y, x, z"),
    "g": ([imu(forces=1 / 9.81)], "imu", "its unit is g"),
    "force negated": ([imu(forces=-1)], "imu", "accelerometer does not point up"),
    "ned": ([FRD, quaternion(swap_enu_ned_xyzw)], "attitude_frame", "NED"),
    "clockwise": ([CLOCKWISE], "attitude_axes", "clockwise"),
    "clockwise, no gyro": ([CLOCKWISE, NO_GYRO], "attitude_axes", "clockwise"),
    "w first": ([quaternion(lambda q: np.roll(q, 1))], "attitude_axes", "orientation does not turn"),
    "2 Hz": ([inertial(lambda t: abs(t % 0.48) < 0.01 or abs(t % 0.48) > 0.47)], "imu_rate", "2.1 Hz"),
    "half in gaps": ([inertial(lambda t: t % 0.4 < 0.2)], "imu_timing", "gaps"),
    "microseconds": (
        [of(Frame, lambda s: s._replace(stamp_ns=s.stamp_ns - s.stamp_ns % 10**9 + s.stamp_ns % 10**9 // 1000))],
        "stamps",
        "images hold microseconds",
    ),
    "another video": ([of(Frame, lambda s: s._replace(image=BACKWARDS[s.stamp_ns]))], "unexplained", "no unit"),
}


SLOW = {"degrees, raw", "one sign, raw", "microseconds"}


@pytest.mark.parametrize("fault", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FAULTS])
def test_the_cause_is_the_only_warning(fault):
    changes, kind, words = FAULTS[fault]
    told = heard(*changes)
    assert list(told) == [kind] and words in told[kind]


@pytest.mark.parametrize("changes", [[], [NO_ATTITUDE], [NO_GYRO]], ids=["whole", "raw", "no gyro"])
def test_a_sound_set_up_gets_none(changes):
    assert not heard(*changes)


def test_one_dropout_is_not_bad_timing():
    assert "imu_timing" not in heard(inertial(lambda t: not 1 < t < 4))


def test_a_held_warning_is_told_once_it_is_released_and_other_kinds_at_once():
    told = []
    notices = Notices(lambda kind, notice: told.append((kind, notice.count)))
    notices.hold({"lens"})
    for kind in ("lens", "lens", "damaged"):
        notices.add(kind, "Cause.", "Remedy.")
    notices.release()
    assert told == [("damaged", 1), ("lens", 1)] and notices.count("lens") == 2


@pytest.mark.parametrize("is_shaken", [True, False], ids=["jello", "a current along the rows"])
def test_rows_that_move_as_one_are_jello_only_if_they_move_back(is_shaken):
    rng, notices, camera = np.random.default_rng(0), Notices(), FRAMES[0].camera
    faults, ground, travel = CameraFaults(notices), rng.uniform(-0.4, 0.4, (150, 2)), np.array([0.0, 0.01])
    seen = ground
    for link in range(1, 10):
        sideways = np.sin(20 * ground[:, 1] + rng.uniform(0, 7)) if is_shaken else link * (np.abs(ground[:, 1]) < 0.15)
        before, seen = seen, ground + link * travel + np.outer(sideways, [2.5 / camera.focal, 0])
        faults.add_matches(Link(before, seen, np.array([[1, 0, 0], [0, 1, travel[1]], [0, 0, 1]])), camera)
    assert bool(notices.count("ripple")) == is_shaken
