"""Removes steps of the inertial stamps against the camera's, as when a time synchronisation converges.

A gap in a stream looks the same by its own stamps. But in a gap the images go on arriving, and in a step they do not.
"""

import math
from dataclasses import dataclass, field

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Aiding, Attitude, Fix, Frame, Inertial, Sample
from vio_nav.synchronisation.clock_leaps import LONGEST_INTERVAL_S
from vio_nav.synchronisation.clock_offsets import ClockOffsets

LEAST_STEP_S, LARGEST_STEP_S = 0.35, 5.0  # a smaller one is left to the time offset, and a larger one is a new clock
MOST_HELD_S = 0.6


@dataclass
class _Stream:
    t: float
    camera_t: float  # the newest image's, when the last sample came
    interval_s: float = math.inf
    shift_s: float = 0.0
    held: list[Inertial] = field(default_factory=list)


class ClockSteps:
    def __init__(self, notices: Notices) -> None:
        self._notices, self._offsets = notices, ClockOffsets(notices)
        self._streams: dict[type, _Stream] = {}
        self._camera_t, self._camera_interval_s = -math.inf, math.inf

    @property
    def shift_s(self) -> float:
        """The time by which the attitude's stamps are ahead of the clock that the estimates keep."""
        return self._offsets.imu_offset_s + self._stepped_s

    def steadied(self, sample: Sample) -> list[Sample]:
        """Return the samples that are ready, on the camera's clock: less each source's offset and steps."""
        return [steady for each in self._offsets.removed(sample) for steady in self._without_steps(each)]

    @property
    def _stepped_s(self) -> float:
        return self._streams[Attitude].shift_s if Attitude in self._streams else 0.0

    def _without_steps(self, sample: Sample) -> list[Sample]:
        """Take the steps out. After a leap, a stream's samples are held until the next image tells what it was."""
        if isinstance(sample, Frame):
            return [*self._released(sample.t), sample]
        if isinstance(sample, Aiding | Fix):  # too sparse to tell: they follow the attitude if they seem to
            shift_s = self._stepped_s
            follows = shift_s and abs(sample.t - shift_s - self._camera_t) < abs(sample.t - self._camera_t)
            return [sample._replace(t=sample.t - shift_s) if follows else sample]
        stream = self._streams.get(type(sample)) or self._streams.setdefault(
            type(sample), _Stream(sample.t, self._camera_t)
        )
        if stream.shift_s:
            sample = sample._replace(t=sample.t - stream.shift_s)
        step = sample.t - stream.t
        if stream.held or (LEAST_STEP_S < abs(step) < LARGEST_STEP_S and self._can_tell(stream, step)):
            stream.held.append(sample)
            return [*self._release(stream, 0.0)] if abs(sample.t - stream.held[0].t) > MOST_HELD_S else []
        if step > 0:
            stream.interval_s = (
                step
                if stream.interval_s == math.inf
                else stream.interval_s + 0.1 * (min(step, 1.0) - stream.interval_s)
            )
        stream.t, stream.camera_t = sample.t, self._camera_t
        return [sample]

    def _can_tell(self, stream: _Stream, step: float) -> bool:
        is_live = abs(self._camera_t - stream.t) < 2 and abs(self._camera_t - stream.camera_t) < abs(step) / 2
        return is_live and max(stream.interval_s, self._camera_interval_s) < LONGEST_INTERVAL_S

    def _released(self, camera_t: float) -> list[Inertial]:
        if abs(camera_t - self._camera_t) > LEAST_STEP_S:
            self._camera_interval_s = math.inf
        else:
            self._camera_interval_s = abs(camera_t - self._camera_t)
        self._camera_t, released = camera_t, []
        for stream in self._streams.values():
            if len(stream.held) > 1 or (stream.held and self._camera_interval_s == math.inf):
                step = stream.held[0].t - stream.t - stream.interval_s
                is_steady = 0 < stream.held[-1].t - stream.held[0].t < abs(step)
                is_step = (
                    is_steady
                    and self._camera_interval_s < math.inf
                    and camera_t - stream.camera_t < max(abs(step) * 0.7, 0.25)
                )
                released += self._release(stream, step if is_step else 0.0)
        return released

    def _release(self, stream: _Stream, step_s: float) -> list[Inertial]:
        held, stream.held = [sample._replace(t=sample.t - step_s) for sample in stream.held], []
        stream.t, stream.camera_t = held[-1].t, self._camera_t
        stream.shift_s += step_s
        if step_s:
            self._notices.add(
                "clock_step",
                f"The inertial stamps stepped by {step_s:+.2f} s against the camera's clock. The step was taken out.",
                "Let the time synchronisation settle before the flight.",
            )
        return held
