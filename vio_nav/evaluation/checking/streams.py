"""Measures the rates, gaps and stamp offsets of a flight's topics."""

from array import array
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import InputError
from vio_nav.messages.conversion import stamp_ns
from vio_nav.messages.roles import IMAGE, IMU, Role
from vio_nav.recording.flight import Flight


class Stream(NamedTuple):
    topic: str
    messages: int
    rate_hz: float
    longest_gap_s: float
    delay_s: float  # the median, from a stamp to its recording
    jumps_back: int
    silence_s: float  # the longest time without a message, while there were images


def measure_streams(flight: Flight) -> dict[Role, Stream]:
    times = {topic: array("d") for topic in flight.topics.values()}
    for record in flight.bag.records(times):
        with suppress(InputError):
            times[record.topic].extend((stamp_ns(flight.message(record)) / 1e9, record.time_ns / 1e9))
    streams, images = {}, np.array(times[flight.topics[IMAGE]]).reshape(-1, 2).T
    for role, topic in flight.topics.items():
        stamps, recorded = np.array(times[topic]).reshape(-1, 2).T
        if not len(stamps) and role in (IMAGE, IMU):
            raise InputError(f"No message on {topic} can be read. Check the recorder and its disk.")
        if len(stamps):
            steps = np.diff(stamps)
            onward = steps[steps > 0]
            streams[role] = Stream(
                topic=topic,
                messages=len(stamps),
                rate_hz=len(onward) / onward.sum() if len(onward) else 0.0,
                longest_gap_s=onward.max(initial=0.0),
                delay_s=float(np.median(recorded - stamps)),
                jumps_back=int(np.sum(steps < -1)),
                silence_s=min(_silence_s(stamps, images[0]), _silence_s(recorded, images[1])),
            )
    return streams


def _silence_s(times: np.ndarray, image_times: np.ndarray) -> float:
    """Find the longest gap. One that shows in the stamps but not in the times of recording is a clock's offset."""
    ends = (image_times.max() - times.max(), times.min() - image_times.min()) if len(image_times) else ()
    return float(max([np.diff(times).max(initial=0.0), *ends]))
