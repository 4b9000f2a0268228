"""Stores the recent samples of every sensor but the camera, and interpolates them at any time."""

import math
from bisect import bisect_left, bisect_right
from itertools import pairwise
from operator import sub
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from vio_nav.core import rotations
from vio_nav.core.samples import Aiding, Attitude, Fix, Height, Inertial, MagneticField, Range, RawImu, Velocity

MOST_SAMPLES = 50_000  # of each stream; the oldest go first
RATE_WINDOW_S = 0.04  # shorter differences of millisecond stamps would be mostly noise
AIDING_VALID_S = 3.0

LONGEST_IMU_GAP_S = 0.25
RANGE_LAG_S = 0.05
SWEEP_S = 0.012  # on either side of an exposure, in which a rolling shutter reads its rows

S = TypeVar("S", Attitude, RawImu, Velocity, Height, Range, MagneticField, Aiding, Fix)


class ImuSpan(NamedTuple):
    """The IMU's readings in the middle of successive intervals, which are negative if the span runs backwards."""

    dt: np.ndarray  # (n,)
    rates: np.ndarray  # (n, 3)
    forces: np.ndarray
    last_rate: np.ndarray  # around the span's end
    roughness: np.ndarray  # (6,) the density of the white noise that would make rates and forces this uneven

    @property
    def mean_force(self) -> np.ndarray:
        return self.dt.dot(self.forces) / self.dt.sum()


class Series(Generic[S]):
    """Samples of one stream, in time order and without repeated stamps."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.samples: list[S] = []

    @property
    def newest(self) -> float:
        return self.times[-1] if self.times else -math.inf

    def add(self, sample: S) -> None:
        times, t = self.times, sample.t
        if not times or t > times[-1]:
            times.append(t)
            self.samples.append(sample)
        elif times[i := bisect_left(times, t)] != t:
            times.insert(i, t)
            self.samples.insert(i, sample)
        if len(times) > MOST_SAMPLES:
            self.forget_before(times[MOST_SAMPLES // 10])

    def forget_before(self, t: float) -> None:
        """Drop old samples, keeping the last one at or before t."""
        count = max(bisect_right(self.times, t) - 1, 0)
        del self.times[:count], self.samples[:count]

    def around(self, t: float) -> tuple[S, S, float]:
        """Return the samples that bracket t, and t's share of the way between them. Beyond an end, that end twice."""
        i = bisect_left(self.times, t)
        after = self.samples[min(i, len(self.times) - 1)]
        if i in (0, len(self.times)) or after.t == t:
            return after, after, 0.0
        before = self.samples[i - 1]
        return before, after, (t - before.t) / (after.t - before.t)

    def distance_to_sample(self, t: float) -> float:
        if not self.times:
            return math.inf
        before, after, _ = self.around(t)
        return min(abs(t - before.t), abs(after.t - t))


class History:
    def __init__(self) -> None:
        self.attitudes: Series[Attitude] = Series()
        self.velocities: Series[Velocity] = Series()
        self.heights: Series[Height] = Series()
        self.aiding: Series[Aiding] = Series()
        self.imu: Series[RawImu] = Series()
        self.fixes: Series[Fix] = Series()
        self.ranges: Series[Range] = Series()
        self.fields: Series[MagneticField] = Series()
        self._by_type: dict[type, Series[Any]] = {
            Attitude: self.attitudes,
            Velocity: self.velocities,
            Height: self.heights,
            Aiding: self.aiding,
            RawImu: self.imu,
            Fix: self.fixes,
            Range: self.ranges,
            MagneticField: self.fields,
        }

    def add(self, sample: Inertial) -> None:
        self._by_type[type(sample)].add(sample)

    def forget_before(self, t: float) -> None:
        for series in self._by_type.values():
            series.forget_before(t)

    def forget_stream(self, stream: type) -> None:
        if series := self._by_type.get(stream):
            series.times.clear()
            series.samples.clear()

    def imu_span(self, start: float, end: float) -> ImuSpan | None:
        """Resample the IMU from `start` to `end`, or return None if it has a gap.

        Readings change linearly between samples, and are held beyond the last.
        """
        times, low, high = self.imu.times, min(start, end), max(start, end)
        first = max(bisect_right(times, min(low, end - SWEEP_S)) - 1, 0)
        near = slice(first, bisect_left(times, max(high, end + SWEEP_S)) + 1)
        times, samples = times[near], self.imu.samples[near]
        if not times or times[0] > low + LONGEST_IMU_GAP_S / 2 or times[-1] < high - LONGEST_IMU_GAP_S / 2:
            return None
        if max(map(sub, times[1:], times), default=0.0) > LONGEST_IMU_GAP_S:
            return None
        t, count = [each - start for each in times], len(times)
        inner = t[bisect_right(times, low) : bisect_left(times, high)]
        knots = [0.0, *(inner if start < end else inner[::-1]), end - start]
        wanted = [(a + b) / 2 for a, b in pairwise(knots)] + [knots[-1] + SWEEP_S * k / 1.5 for k in (-1, 0, 1)]
        readings = np.array([(*sample.rate, *sample.force) for sample in (*samples, samples[-1])], float)
        place, steps = np.interp(wanted, t, np.arange(float(count))), readings[1:] - readings[:-1]
        index = place.astype(int)
        values = readings.take(index, 0) + (place - index)[:, None] * steps.take(index, 0)
        bends = steps[1:-1] - steps[:-2]
        roughness = np.add.reduce(bends * bends) * ((t[-1] - t[0]) / max(6 * len(bends) * (count - 1), 1))
        dt = np.array(list(map(sub, knots[1:], knots)))
        return ImuSpan(dt, values[:-3, :3], values[:-3, 3:], np.add.reduce(values[-3:, :3]) / 3, roughness)

    def range_m(self, t: float) -> float | None:
        """Return the last range that is old enough to have come."""
        i = bisect_right(self.ranges.times, t - RANGE_LAG_S)
        return self.ranges.samples[i - 1].metres if i and self.ranges.times[i - 1] > t - 4 * RANGE_LAG_S else None

    def fix(self, after: float, until: float) -> Fix | None:
        """Return the last fix in this time."""
        i = bisect_right(self.fixes.times, until)
        return self.fixes.samples[i - 1] if i and self.fixes.times[i - 1] > after else None

    def attitude(self, t: float) -> np.ndarray:
        if not self.attitudes.times:
            return np.eye(3)
        before, after, share = self.attitudes.around(t)
        a, b = before.quat_xyzw, after.quat_xyzw
        cosine = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
        angle = math.acos(min(abs(cosine), 1.0))
        wa, wb = (math.sin((1 - share) * angle), math.sin(share * angle)) if angle > 1e-6 else (1 - share, share)
        wb = math.copysign(wb, cosine)
        return rotations.matrix_from_xyzw([wa * p + wb * q for p, q in zip(a, b, strict=True)])

    def angular_velocity(self, t: float, R_wb: np.ndarray) -> np.ndarray:
        """Return the rate in the world frame, just before t. `R_wb` is the attitude at t."""
        return rotations.log(R_wb.dot(self.attitude(t - RATE_WINDOW_S).T)) / RATE_WINDOW_S

    def velocity(self, t: float) -> np.ndarray:
        return np.array(self._velocity(t))

    def travel(self, start: float, end: float) -> np.ndarray:
        """Integrate the velocity by trapezoids."""
        if end < start:
            return -self.travel(end, start)
        times = self.velocities.times
        knots = [start, *times[bisect_right(times, start) : bisect_left(times, end)], end]
        weights = [(after - before) / 2 for before, after in zip([start, *knots], [*knots[1:], end], strict=False)]
        return np.dot(weights, [self._velocity(t) for t in knots])

    def height(self, t: float) -> float:
        if not self.heights.times:
            return 0.0
        before, after, share = self.heights.around(t)
        return before.metres + share * (after.metres - before.metres)

    def aided(self, t: float) -> bool | None:
        """Tell whether GNSS aids the INS at t, or return None if nothing has said.

        A receiver that falls silent counts as lost.
        """
        i = bisect_right(self.aiding.times, t)
        if i == 0:
            return None
        last = self.aiding.samples[i - 1]
        return last.aided and t - last.t < AIDING_VALID_S

    def _velocity(self, t: float) -> list[float]:
        if not self.velocities.times:
            return [0.0, 0.0, 0.0]
        before, after, share = self.velocities.around(t)
        vector = [a + share * (b - a) for a, b in zip(before.vector, after.vector, strict=True)]
        return (self.attitude(t) @ vector).tolist() if after.in_body else vector
