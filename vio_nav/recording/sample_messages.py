"""Converts samples back to the messages of a bag that `run` reads with no settings."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Aiding, Attitude, Fix, Height, Inertial, MagneticField, Range, RawImu, Velocity
from vio_nav.core.settings import Settings
from vio_nav.messages import builders, roles
from vio_nav.messages.conversion import pressure_at
from vio_nav.recording.bag_writer import Entry
from vio_nav.synchronisation.history import History

ATTITUDE_WITHIN_S, LONGEST_WAIT_S = 0.3, 0.5
TOPICS = {role: role.topic(Settings()) for role in roles.roles_for(Settings())}
IDENTITY, ABSENT = (0.0, 0.0, 0.0, 1.0), np.array([-1.0, 0, 0])


def message_of(sample: Inertial) -> tuple[roles.Role, Any] | None:
    """Build the message that converts to this sample. None for a true Aiding, which the next fix implies."""
    stamp = round(sample.t * 1e9)
    match sample:
        case RawImu(_, rate, force):
            return roles.IMU, builders.imu(stamp, IDENTITY, ABSENT, (rate, force))
        case Attitude():
            return roles.IMU, _attitude(stamp, sample)
        case Velocity(_, vector, variance):
            return roles.VELOCITY, builders.velocity(stamp, vector, variance or 0.0)
        case Height(_, metres):
            return roles.PRESSURE, builders.pressure(stamp, pressure_at(metres))
        case Fix(_, place, variances):
            return roles.GNSS, builders.fix(stamp, place, variances or (0.0, 0.0, 0.0))
        case Aiding(_, False):
            return roles.GNSS, builders.fix(stamp, None)
        case MagneticField(_, tesla):
            return roles.MAGNETOMETER, builders.magnetic_field(stamp, tesla)
        case Range(_, metres):
            head = builders.header(stamp, "base_link")
            return roles.RANGE, builders.build("sensor_msgs/Range", head, 1, 0.0, 0.0, np.inf, metres)
    return None


def entries_of(samples: Iterable[Inertial]) -> Iterator[Entry]:
    """Convert samples, roughly in time order, to a bag's entries.

    An Imu holds a raw sample with the attitude at its time, or either alone.
    """
    history, waiting, imu_t = History(), list[RawImu](), -np.inf
    for sample in samples:
        stamp = round(sample.t * 1e9)
        if isinstance(sample, RawImu):
            waiting.append(sample)
            imu_t = sample.t
        elif isinstance(sample, Attitude):
            history.add(sample)
            history.forget_before(sample.t - 2 * LONGEST_WAIT_S)
            if sample.t - imu_t > LONGEST_WAIT_S:
                yield Entry(stamp, Settings.imu_topic, _attitude(stamp, sample))
        elif made := message_of(sample):
            yield Entry(stamp, TOPICS[made[0]], made[1])
        while waiting and waiting[0].t <= max(history.attitudes.newest, sample.t - LONGEST_WAIT_S):
            yield _imu(waiting.pop(0), history)
    yield from (_imu(raw, history) for raw in waiting)


def _imu(raw: RawImu, history: History) -> Entry:
    stamp, quaternion, variance = round(raw.t * 1e9), IDENTITY, ABSENT
    if history.attitudes.distance_to_sample(raw.t) < ATTITUDE_WITHIN_S:
        quaternion, variance = rotations.xyzw_from_matrix(history.attitude(raw.t)), np.zeros(3)
    return Entry(stamp, Settings.imu_topic, builders.imu(stamp, quaternion, variance, (raw.rate, raw.force)))


def _attitude(stamp: int, sample: Attitude) -> Any:
    return builders.imu(stamp, sample.quat_xyzw, np.array(sample.variance or [0.0] * 3))
