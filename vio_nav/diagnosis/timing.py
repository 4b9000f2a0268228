"""Checks that the inputs' stamps are plausible, and that their rates suffice."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from vio_nav.core.samples import Attitude, Fix, Frame, Height, RawImu, Sample, Velocity
from vio_nav.diagnosis.finding import Finding

NAMES = {Frame: "images", RawImu: "IMU", Attitude: "IMU", Velocity: "velocity", Height: "pressure", Fix: "fixes"}
JUDGED_S, MEMORY_S, MOST_STAMPS = 6.0, 15.0, 6000
SLOWEST_IMU_HZ, SLOWEST_ATTITUDE_HZ, FEWEST_SLOW = 8.0, 3.0, 6
CROWD = 24  # stamps within one millisecond
LEAST_TURN = math.radians(1)  # between samples: a gimbal's attitude may come slowly
SHORTEST_GAP_S, MOST_IN_GAPS, FEWEST_GAPS = 0.05, 0.3, 3


def misscaled(times: Sequence[float], name: str) -> Finding | None:
    """Detect stamps whose fraction is in the wrong unit: they crowd into the first millisecond of each second."""
    if not times or any(t % 1 > 1e-3 for t in reversed(times)):
        return None
    fraction, count = max(t % 1 for t in times), len({math.floor(t) for t in times})
    is_crowded = len(set(times)) >= 1.5 * count or len(times) >= 3 * count
    if not is_crowded or (count < 2 and len(times) < CROWD):
        return None
    held = "microseconds" if fraction > 2e-6 else "milliseconds, or nothing,"
    return Finding(
        "stamps",
        f"The stamps of the {name} hold {held} in the nanosecond field, so they crowd at the start of each second.",
        "Make the driver fill in header.stamp.nanosec with nanoseconds.",
    )


class Timing:
    def __init__(self) -> None:
        self._times: dict[type, deque[float]] = defaultdict(lambda: deque(maxlen=MOST_STAMPS))
        self._attitudes: deque[Attitude] = deque(maxlen=FEWEST_SLOW)

    def add(self, sample: Sample) -> None:
        self._times[type(sample)].append(sample.t)
        if isinstance(sample, Attitude):
            self._attitudes.append(sample)

    def finding(self) -> Finding | None:
        for stream, times in self._times.items():
            if stream in NAMES and (found := misscaled(times, NAMES[stream])):
                return found
        imu, frames = self._intervals(RawImu), self._intervals(Frame)
        if len(imu):
            return _slow(imu, "The IMU", SLOWEST_IMU_HZ) or _uneven(imu)
        attitude = self._intervals(Attitude)
        if len(attitude) and len(frames) and 2 * frames.mean() < attitude.mean() and self._attitude_leaps():
            return _slow(attitude, "The IMU's orientation", SLOWEST_ATTITUDE_HZ)
        return None

    def _intervals(self, stream: type) -> np.ndarray:
        t = np.array(self._times.get(stream, ()))
        return np.diff(np.unique(t[np.abs(t - t[-1]) < MEMORY_S])) if len(t) else t

    def _attitude_leaps(self) -> bool:
        q = np.array([each.quat_xyzw for each in self._attitudes])
        return bool(np.median(np.abs((q[1:] * q[:-1]).sum(axis=1))) < math.cos(LEAST_TURN / 2))


def _slow(intervals: np.ndarray, name: str, slowest_hz: float) -> Finding | None:
    if len(intervals) < FEWEST_SLOW or np.median(intervals) < 1 / slowest_hz:
        return None
    cause = f"{name} comes at only {1 / np.median(intervals):.2g} Hz, too slowly to follow the aircraft's turns."
    return Finding("imu_rate", cause, "Raise its rate to 50 Hz or more.")


def _uneven(intervals: np.ndarray) -> Finding | None:
    gaps = intervals[intervals > max(SHORTEST_GAP_S, 2.5 * intervals.mean())]
    others = gaps.sum() - gaps.max(initial=0.0)  # one dropout is no habit
    if intervals.sum() < JUDGED_S - 0.5 or len(gaps) < FEWEST_GAPS or others < MOST_IN_GAPS * intervals.sum():
        return None
    how = "stamps come in uneven bursts" if np.median(intervals) < intervals.mean() / 4 else "samples have gaps"
    return Finding(
        "imu_timing",
        f"The IMU's timing is bad: its {how}, and {gaps.sum() / intervals.sum():.0%} of the time lies in gaps of up to "
        f"{gaps.max():.2f} s.",
        "Stamp each sample when it is measured, not when it arrives, and find where messages are lost.",
    )
