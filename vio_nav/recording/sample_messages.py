"""Samples back into the messages of a bag that `run` reads with no settings."""

from collections.abc import Iterable, Iterator

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Aiding, Attitude, Fix, Height, Inertial, RawImu, Velocity
from vio_nav.core.settings import Settings
from vio_nav.estimation.synchronisation.history import History
from vio_nav.messages import builders
from vio_nav.messages.conversion import pressure_at
from vio_nav.recording.bag_writer import Entry

ATTITUDE_WITHIN_S, LONGEST_WAIT_S = 0.3, 0.5


def entries_of(samples: Iterable[Inertial]) -> Iterator[Entry]:
    """`samples` are roughly in time order. An Imu holds a raw sample with the attitude at its time, or either alone."""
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
                yield Entry(
                    stamp,
                    Settings.imu_topic,
                    builders.imu(stamp, sample.quat_xyzw, np.array(sample.variance or [0.0] * 3)),
                )
        elif isinstance(sample, Velocity):
            yield Entry(stamp, Settings.velocity_topic, builders.velocity(stamp, sample.vector, sample.variance or 0.0))
        elif isinstance(sample, Height):
            yield Entry(stamp, Settings.pressure_topic, builders.pressure(stamp, pressure_at(sample.metres)))
        elif isinstance(sample, Fix):
            yield Entry(
                stamp, Settings.gnss_topic, builders.fix(stamp, sample.place, sample.variance or (0.0, 0.0, 0.0))
            )
        elif isinstance(sample, Aiding) and not sample.aided:
            yield Entry(stamp, Settings.gnss_topic, builders.fix(stamp, None))
        while waiting and waiting[0].t <= max(history.attitudes.newest, sample.t - LONGEST_WAIT_S):
            yield _imu(waiting.pop(0), history)
    yield from (_imu(raw, history) for raw in waiting)


def _imu(raw: RawImu, history: History) -> Entry:
    stamp, quaternion, variance = round(raw.t * 1e9), (0.0, 0.0, 0.0, 1.0), np.array([-1.0, 0, 0])
    if history.attitudes.distance_to_sample(raw.t) < ATTITUDE_WITHIN_S:
        quaternion, variance = rotations.xyzw_from_matrix(history.attitude(raw.t)), np.zeros(3)
    return Entry(stamp, Settings.imu_topic, builders.imu(stamp, quaternion, variance, (raw.rate, raw.force)))
