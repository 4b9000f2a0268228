"""Removes a step that all stamps take while the data runs on, as at a computer's first time synchronisation.

By the stamps alone that is a gap, or another recording. The images tell: the next one goes on where the last left off.
"""

import math
from collections import deque
from typing import NamedTuple

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Attitude, Frame, RawImu, Sample
from vio_nav.synchronisation.alignment import CLOCK_JUMP_S, LONGEST_SILENCE_S
from vio_nav.synchronisation.image_shift import image_shift

LONGEST_INTERVAL_S = 0.21  # of a stream by which a step or an offset of a clock can be told
MOST_HELD_S = 0.7
LARGEST_SHIFT = 0.25  # image widths


class _Leap(NamedTuple):
    from_t: float  # on the steady clock
    shift_ns: int  # by which the stamps are ahead of it


class ClockLeaps:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._leaps = deque([_Leap(-math.inf, 0)], maxlen=2)
        self._first_t = math.nan
        self._last: dict[type, float] = {}  # the stamp of each stream
        self._pace: dict[type, tuple[float, float]] = {}  # the last stamp of a quick stream, and its interval
        self._frames: deque[Frame] = deque(maxlen=3)
        self._held: list[Sample] = []

    def stamp_ns(self, t_ns: int) -> int:
        """Convert a stamp from the steady clock back to the one that the samples came with."""
        return t_ns + self._leaps[-1 if t_ns / 1e9 > self._leaps[-1].from_t else 0].shift_ns

    def steadied(self, sample: Sample) -> list[Sample]:
        """Return the samples to go on with. After a leap they are held until an image tells what it was."""
        if len(self._leaps) > 1:
            sample = min((earlier(sample, leap.shift_ns) for leap in self._leaps), key=self._distance_s)
        if not self._held and abs(sample.t - self._last.get(type(sample), math.inf)) < CLOCK_JUMP_S:  # nearly always
            return self._passed([sample])
        if not (self._distance_s(sample) > CLOCK_JUMP_S and self._can_tell):
            is_over = self._held and (isinstance(sample, Frame) or type(sample) in self._pace)
            return self._passed([*self._release(0.0), sample] if is_over and self._is_later(sample) else [sample])
        self._held.append(sample)
        frames = [each for each in self._held if isinstance(each, Frame) and each.image is not None]
        quick = [each for each in self._held if type(each) in self._pace]
        if not (frames and quick) and abs(sample.t - self._held[0].t) < MOST_HELD_S and len(self._held) < 1000:
            return []
        step_s = quick[0].t - sum(self._pace[type(quick[0])]) if quick else 0.0
        is_step = frames and quick and abs(frames[0].t - quick[0].t) < CLOCK_JUMP_S and self._runs_on(frames[0], step_s)
        return self._passed(self._release(step_s if is_step else 0.0))

    def _distance_s(self, sample: Sample) -> float:
        return min((abs(sample.t - t) for t in self._last.values()), default=0.0)

    def _is_later(self, sample: Sample) -> bool:
        """Tell whether the old clock has run on, so that what is held is no step of all the stamps."""
        kinds = {type(each) for each in self._held}
        return type(sample) in kinds or sample.t > max(t for t, _ in self._pace.values()) + LONGEST_INTERVAL_S / 4

    @property
    def _can_tell(self) -> bool:
        """Tell whether the data is dense enough to show a leap, which photos are not."""
        return bool(self._frames) and any(interval_s < LONGEST_INTERVAL_S for _, interval_s in self._pace.values())

    def _runs_on(self, frame: Frame, step_s: float) -> bool:
        first, last = self._frames[0], self._frames[-1]
        if abs(frame.t - self._first_t) < 2 * CLOCK_JUMP_S or abs(frame.t - step_s - last.t) > CLOCK_JUMP_S:
            return False  # a looped bag, or no image to go by
        may_be_gap, shift = 0 < step_s < LONGEST_SILENCE_S, abs(image_shift(last, frame))
        if may_be_gap and first is not last:  # in a gap the ground would have moved on by far more
            return 3 * shift + LARGEST_SHIFT < min(abs(image_shift(first, last)), 1.0) * step_s / (last.t - first.t)
        return not may_be_gap and shift < LARGEST_SHIFT

    def _release(self, step_s: float) -> list[Sample]:
        held, self._held = self._held, []
        if step_s:
            self._leaps.append(_Leap(self._frames[-1].t, self._leaps[-1].shift_ns + round(step_s * 1e9)))
            self._notices.add(
                "clock_step",
                f"The clock stepped by {step_s:+.2f} s in all the stamps, and the data ran on. The step was taken out.",
                "Let the time synchronisation settle before the flight.",
            )
        return [earlier(each, round(step_s * 1e9)) for each in held]

    def _passed(self, samples: list[Sample]) -> list[Sample]:
        for sample in samples:
            kind, t = type(sample), sample.t
            if kind is RawImu or kind is Attitude:
                self._first_t = self._first_t if self._pace else t
                self._pace[kind] = t, abs(t - self._last.get(kind, -math.inf))
            elif isinstance(sample, Frame) and sample.image is not None:
                self._frames.append(sample)
            self._last[kind] = t
        return samples


def earlier(sample: Sample, by_ns: int) -> Sample:
    """Move a sample's stamp back."""
    if isinstance(sample, Frame):
        return sample._replace(stamp_ns=sample.stamp_ns - by_ns)
    return sample._replace(t=sample.t - by_ns / 1e9)
