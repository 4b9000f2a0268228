"""Recovers the exposure times of a camera with a steady frame rate, whose images are stamped on arrival.

A delay is never negative, so the exposures lie on the lower envelope of the stamps. A camera that is truly triggered
at uneven times can have the same stamps. The images tell them apart: the view moves evenly in the true time.
"""

import cmath
from collections import deque
from collections.abc import Sequence
from itertools import islice
from operator import sub

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Frame
from vio_nav.synchronisation.image_shift import image_shift

FEWEST_STAMPS, MOST_STAMPS = 5, 64
LONGEST_INTERVAL_S = 0.5  # after a longer one the fit starts again
LEAST_JITTER_S = 0.005  # in the mean interval; the camera's model covers less as noise
PERIODS = 0.7, 1.15  # the range that is searched, in mean intervals
PERIOD_STEP = 0.05  # periods of drift over all the stamps, from one candidate to the next
SKETCH_SIZE, SHIFT_NOISE = (192, 128), 3e-4  # the latter in image widths
CONVINCING, MOST_VOTES = 1.5, 10.0


class Cadence:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._stamps_ns: deque[int] = deque(maxlen=MOST_STAMPS)
        self._last: Frame | None = None  # that had an image
        self._move: tuple[complex, np.ndarray] | None = None  # the last shift, and its time by stamps and by cadence
        self._votes = 0.0  # for the cadence, against the stamps

    def lateness_s(self, frame: Frame) -> float:
        """Estimate by how much more than the least delay this frame's stamp is late. Give it each frame, in order."""
        stamps = self._stamps_ns
        if stamps and not 0 < frame.stamp_ns - stamps[-1] < 1e9 * LONGEST_INTERVAL_S:
            stamps.clear()
        stamps.append(frame.stamp_ns)
        if len(stamps) < FEWEST_STAMPS or not _jitters(stamps):
            self._last = self._move = None
            return 0.0
        t = (np.array(stamps) - stamps[0]) / 1e9
        lateness = _above_envelope(t)
        if frame.image is not None:
            self._vote(frame, np.column_stack([t, t - lateness]))
        if self._votes < CONVINCING:
            return 0.0
        if not self._notices.count("stamp_jitter"):
            self._notices.add(
                "stamp_jitter",
                f"The images' stamps jitter by {1e3 * lateness.max():.0f} ms, and the camera's rate is steady. The "
                "exposure times are taken from that rate.",
                "Stamp each image when it is exposed, not when it arrives.",
            )
        return float(lateness[-1])

    def _vote(self, frame: Frame, times: np.ndarray) -> None:
        """Compare how evenly the view has moved over the last three images, by each column of `times`."""
        last, self._last = self._last, frame
        before, self._move = self._move, None
        if last and last.stamp_ns in self._stamps_ns and cmath.isfinite(shift := image_shift(last, frame, SKETCH_SIZE)):
            dt = times[-1] - times[self._stamps_ns.index(last.stamp_ns)]
            self._move = shift, dt
            if before:
                by_stamps, by_cadence = np.abs(shift * before[1] - before[0] * dt) / (before[1] + dt)
                vote = (by_stamps - by_cadence) / (by_stamps + by_cadence + SHIFT_NOISE)
                self._votes = min(max(self._votes + vote, -MOST_VOTES), MOST_VOTES)


def _jitters(stamps_ns: Sequence[int]) -> bool:
    """Test the intervals' mean distance from the usual one. Those that span whole dropped frames count as even."""
    ordered = sorted(map(sub, islice(stamps_ns, 1, None), stamps_ns))
    usual = ordered[(len(ordered) - 1) // 2]
    if max(ordered[-1] - usual, usual - ordered[0]) < 1e9 * LEAST_JITTER_S:  # nearly always
        return False
    intervals, usual_s = np.array(ordered) / 1e9, usual / 1e9
    beyond_whole = np.abs(intervals - usual_s * np.maximum(np.rint(intervals / usual_s), 1))
    misses = np.where(beyond_whole < LEAST_JITTER_S, beyond_whole, np.abs(intervals - usual_s))
    return bool(misses.sum() >= LEAST_JITTER_S * len(misses))


def _above_envelope(t: np.ndarray) -> np.ndarray:
    """Fit a steady cadence below the stamps `t`, by maximum likelihood, and give each stamp's delay.

    Each period is tried in two ways: with no frame dropped, and with delays shorter than the period, which then begins
    where the stamps' phases leave the widest gap. The cost is that of coding the delays and the dropped frames.
    """
    n = len(t)
    periods = t[-1] / (n - 1) * np.arange(*PERIODS, PERIOD_STEP / n)[:, None]
    phases = np.sort(t % periods)
    widest = np.diff(phases, prepend=phases[:, -1:] - periods).argmax(axis=1)[:, None]
    slots = np.floor((t - np.take_along_axis(phases, widest, 1)) / periods + 1e-6)
    possible = (np.diff(slots) > 0).all(axis=1)
    delays = np.vstack([t - periods * np.arange(n), (t - periods * slots)[possible]])
    delays -= delays.min(axis=1, keepdims=True)
    drops = np.concatenate([np.zeros(len(periods)), (slots[:, -1] - slots[:, 0] + 1 - n)[possible]])
    spread = np.sqrt(delays.max(axis=1) * delays.mean(axis=1)) + 1e-6  # between a uniform and an exponential delay
    cost = n * np.log(spread) + drops * (1 + np.log1p(n / np.maximum(drops, 1)))
    return np.asarray(delays[cost.argmin()])
