"""Makes a flight's samples directly, with no ROS messages and with blank frames."""

from collections.abc import Iterator

import numpy as np

from vio_nav.core.samples import Attitude, Fix, Frame, Height, MagneticField, RawImu, Sample, Velocity
from vio_nav.messages.conversion import FixReader
from vio_nav.simulation.truth import FlightTruth, stamp_ns_at

FRAME_DELAY_S = 0.03
BLANK = np.zeros((1, 1), np.uint8)


def unrendered_samples(flight: FlightTruth) -> list[Sample]:
    """Return what the flight's bag would be converted to, by stamp, with each frame FRAME_DELAY_S late."""
    frames = [Frame(stamp_ns_at(t), BLANK, flight.camera) for t in flight.frame_times.tolist()]
    samples = [*_velocity_and_height(flight), *_imu(flight), *_magnetometer(flight), *_gnss(flight), *frames]
    return sorted(samples, key=lambda sample: sample.t + FRAME_DELAY_S * isinstance(sample, Frame))


def _velocity_and_height(flight: FlightTruth) -> Iterator[Sample]:
    r, scenario = flight.readings, flight.scenario
    columns = r.t.tolist(), r.velocity.tolist(), r.velocity_variance.tolist(), r.altitude_m.tolist()
    for t, vector, variance, altitude_m in zip(*columns, strict=True):
        if t < scenario.velocity_ends_s:
            yield Velocity(_stamp(t), tuple(vector), variance or None)
        if scenario.has_baro:
            yield Height(_stamp(t), altitude_m)


def _imu(flight: FlightTruth) -> Iterator[Sample]:
    r = flight.readings
    times, attitudes = r.t, r.quat_xyzw
    if flight.scenario.imu_rate_hz:
        raw, attitudes = flight.imu_readings()
        times = raw.t
        for t, rate, force in zip(times.tolist(), raw.rates.tolist(), raw.forces.tolist(), strict=True):
            yield RawImu(_stamp(t), tuple(rate), tuple(force))
    if flight.scenario.imu_orientation:
        variance = tuple(r.attitude_variance.tolist()) if r.attitude_variance.all() else None
        for t, quaternion in zip(times.tolist(), attitudes.tolist(), strict=True):
            yield Attitude(_stamp(t), tuple(quaternion), variance)


def _magnetometer(flight: FlightTruth) -> Iterator[Sample]:
    if flight.scenario.magnetometer_rate_hz:
        times, fields = flight.magnetometer_readings()
        for t, tesla in zip(times.tolist(), fields.tolist(), strict=True):
            yield MagneticField(_stamp(t), tuple(tesla))


def _gnss(flight: FlightTruth) -> Iterator[Sample]:
    if flight.scenario.gnss_rate_hz:
        reader = FixReader()
        for t, place in flight.fixes():
            yield from reader.samples(_stamp(t), Fix(_stamp(t), place) if place else None)


def _stamp(t: float) -> float:
    return stamp_ns_at(t) / 1e9
