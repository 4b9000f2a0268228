"""Repairs two habits of IMU drivers: half a reading in each message, and stamps that come in bursts."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from vio_nav.core.errors import Notices

LONGEST_HELD_S = 0.1
SAME_BURST_S, SHORTEST_PAUSE_S, LONGEST_PAUSE_S = 0.001, 0.02, 0.6
SMALLEST_BURST, FEWEST_BURSTS, REMEMBERED_BURSTS = 3, 3, 30

Reading = Sequence[float]


def parts_of(message: Any) -> set[str]:
    """Tell which of rate and force an Imu message fills in."""
    parts = {
        "rate": (message.angular_velocity, message.angular_velocity_covariance),
        "force": (message.linear_acceleration, message.linear_acceleration_covariance),
    }
    return {name for name, (v, covariance) in parts.items() if covariance[0] != -1 and any((v.x, v.y, v.z))}


class Halves:
    """Joins messages that carry only rates with those that carry only accelerations."""

    def __init__(self) -> None:
        self._rate_t = self._force_t = -math.inf  # of the last message that had rates alone, and of the last force
        self._force: Reading = ()
        self._first_t = math.nan

    def joined(self, t: float, rate: Reading | None, force: Reading | None) -> tuple[Reading, Reading] | None:
        """Join this message's part with the latest of the other.

        None stands for a part that is marked absent. Zeros do too, but a gyro at rest may truly read zero.
        """
        if force is not None and any(force):
            self._force_t, self._force = t, force
            return None if rate is None or (not any(rate) and self._is_split(t)) else (rate, force)
        if rate is None or not any(rate):
            return None
        self._rate_t, self._first_t = t, t if math.isnan(self._first_t) else self._first_t
        return (rate, self._force) if self._is_split(t) else None

    def is_recent(self, t: float) -> bool:
        """Tell whether the stream has accelerations, or may yet have, though this message gave no reading."""
        return abs(t - self._force_t) < LONGEST_HELD_S or abs(t - self._first_t) < LONGEST_HELD_S

    def _is_split(self, t: float) -> bool:
        return max(abs(t - self._rate_t), abs(t - self._force_t)) < LONGEST_HELD_S


class Bursts:
    """Spreads a burst over the pause before it, once the bursts' sizes show that no samples are lost in the pauses."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._bursts: deque[tuple[float, int]] = deque(maxlen=REMEMBERED_BURSTS)  # how long each took, and its size
        self._t = self._start_t = -math.inf  # the last stamp, and that of the end of the last burst
        self._count, self._interval_s = 0, 0.0
        self._last: tuple[float, object] | None = None
        self._spread_t = 0.0

    def spread(self, t: float, reading: object) -> float:
        if (t, reading) != self._last:  # a message that came twice is no burst
            self._last, self._spread_t = (t, reading), self._spread(t)
        return self._spread_t

    def _spread(self, t: float) -> float:
        step, last_t, self._t = t - self._t, self._t, t
        if not 0 <= step < SAME_BURST_S:
            if 0 < last_t - self._start_t < LONGEST_PAUSE_S:
                self._bursts.append((last_t - self._start_t, self._count))
                if self._count >= SMALLEST_BURST or self._interval_s:
                    self._learn()
            self._start_t, self._count = last_t if 0 < step < LONGEST_PAUSE_S else -math.inf, 0
        self._count += 1
        if not self._interval_s or self._start_t == -math.inf:
            return t
        return min(self._start_t + self._count * self._interval_s, t)

    def _learn(self) -> None:
        interval_s = sum(s for s, _ in self._bursts) / sum(count for _, count in self._bursts)
        fits = [
            count >= SMALLEST_BURST and s > SHORTEST_PAUSE_S and abs(s / interval_s - count) < 1.1 + 0.1 * count
            for s, count in self._bursts
        ]
        is_even = len(fits) >= FEWEST_BURSTS and sum(fits) > 0.9 * len(fits)
        self._interval_s = interval_s * is_even
        if is_even and not self._notices.count("imu_bursts"):
            self._notices.add(
                "imu_bursts",
                f"The IMU's timing is coarse: its stamps come in bursts, every {self._bursts[-1][0]:.2f} s. They were "
                "spread evenly.",
                "Stamp each sample when it is measured, not when it arrives.",
            )
