"""Recent attitude, velocity and height, readable at any time between their samples."""

import math
from bisect import bisect_left, bisect_right
from typing import Generic, TypeVar

import numpy as np

from vio_nav import rotations
from vio_nav.samples import Aiding, Attitude, Height, Inertial, Velocity

MOST_SAMPLES = 50_000  # of each stream; the oldest go first
RATE_WINDOW_S = 0.04  # shorter differences of millisecond stamps would be mostly noise
AIDING_VALID_S = 3.0

S = TypeVar("S", Attitude, Velocity, Height, Aiding)


class Series(Generic[S]):
    """Samples of one stream, in time order and without repeated stamps."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.samples: list[S] = []

    @property
    def newest(self) -> float:
        return self.times[-1] if self.times else -math.inf

    def add(self, sample: S) -> None:
        i = bisect_left(self.times, sample.t)
        if i == len(self.times) or self.times[i] != sample.t:
            self.times.insert(i, sample.t)
            self.samples.insert(i, sample)
        if len(self.times) > MOST_SAMPLES:
            self.forget_before(self.times[MOST_SAMPLES // 10])

    def forget_before(self, t: float) -> None:
        """Keeps the last sample at or before t."""
        count = max(bisect_right(self.times, t) - 1, 0)
        del self.times[:count], self.samples[:count]

    def around(self, t: float) -> tuple[S, S, float]:
        """The samples that bracket t, and t's share of the way between them. Beyond an end, that end twice."""
        i = bisect_left(self.times, t)
        after = self.samples[min(i, len(self.times) - 1)]
        if i in (0, len(self.times)) or after.t == t:
            return after, after, 0.0
        before = self.samples[i - 1]
        return before, after, (t - before.t) / (after.t - before.t)

    def distance_to_sample(self, t: float) -> float:
        before, after, _ = self.around(t)
        return min(abs(t - before.t), abs(after.t - t))


class History:
    def __init__(self) -> None:
        self.attitudes: Series[Attitude] = Series()
        self.velocities: Series[Velocity] = Series()
        self.heights: Series[Height] = Series()
        self.aiding: Series[Aiding] = Series()

    def add(self, sample: Inertial) -> None:
        if isinstance(sample, Attitude):
            self.attitudes.add(sample)
        elif isinstance(sample, Velocity):
            self.velocities.add(sample)
        elif isinstance(sample, Height):
            self.heights.add(sample)
        else:
            self.aiding.add(sample)

    def forget_before(self, t: float) -> None:
        for series in (self.attitudes, self.velocities, self.heights, self.aiding):
            series.forget_before(t)

    def forget_stream(self, stream: type) -> None:
        for series in (self.attitudes, self.velocities, self.heights, self.aiding):
            if series.samples and isinstance(series.samples[0], stream):
                series.times.clear()
                series.samples.clear()

    def attitude(self, t: float) -> np.ndarray:
        before, after, share = self.attitudes.around(t)
        a, b = before.quat_xyzw, after.quat_xyzw
        cosine = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
        angle = math.acos(min(abs(cosine), 1.0))
        wa, wb = (math.sin((1 - share) * angle), math.sin(share * angle)) if angle > 1e-6 else (1 - share, share)
        wb = math.copysign(wb, cosine)
        return rotations.matrix_from_xyzw([wa * p + wb * q for p, q in zip(a, b, strict=True)])

    def angular_velocity(self, t: float, R_wb: np.ndarray) -> np.ndarray:
        """In the world frame, just before t. `R_wb` is the attitude at t."""
        return rotations.log(R_wb @ self.attitude(t - RATE_WINDOW_S).T) / RATE_WINDOW_S

    def velocity(self, t: float) -> np.ndarray:
        return np.array(self._velocity(t))

    def travel(self, start: float, end: float) -> np.ndarray:
        """The integral of the velocity, by trapezoids."""
        if end < start:
            return -self.travel(end, start)
        times = self.velocities.times
        knots = np.array([start, *times[bisect_right(times, start) : bisect_left(times, end)], end])
        vectors = np.array([self._velocity(t) for t in knots.tolist()])
        return (knots[1:] - knots[:-1]) @ (vectors[1:] + vectors[:-1]) / 2

    def height(self, t: float) -> float:
        before, after, share = self.heights.around(t)
        return before.metres + share * (after.metres - before.metres)

    def aided(self, t: float) -> bool | None:
        """None if nothing has told. A receiver that falls silent counts as lost."""
        i = bisect_right(self.aiding.times, t)
        if i == 0:
            return None
        last = self.aiding.samples[i - 1]
        return last.aided and t - last.t < AIDING_VALID_S

    def _velocity(self, t: float) -> list[float]:
        before, after, share = self.velocities.around(t)
        vector = [a + share * (b - a) for a, b in zip(before.vector, after.vector, strict=True)]
        return (self.attitude(t) @ vector).tolist() if after.in_body else vector
