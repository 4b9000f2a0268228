"""The estimator on its own thread, behind one queue.

Whether an image is decoded is settled when it arrives, and the queue is worked through strictly in order, as `run`
works through a bag. So a recording of what enters the queue replays to the same estimates.
"""

import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Attitude, Estimate, Frame, Inertial, RawImu
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.synchronisation.alignment import MOST_WAITING_FRAMES
from vio_nav.estimation.synchronisation.history import MOST_SAMPLES
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.frame_rate import FrameReader, RateLimit, is_video
from vio_nav.recording.commands import Command
from vio_nav.ros.defects import REMEDY, surviving
from vio_nav.ros.load import Load
from vio_nav.ros.stall import PREDICT_EVERY_S, Stall

MOST_IMAGES, LONGEST_QUEUE_S = 16, 0.25  # of those that wait to be decoded
LATE_S = 0.03  # for the older of two, or for one while the processor is short


class _Image(NamedTuple):
    arrival: float
    stamp_ns: int
    message: Any  # None where its pixels are not needed
    is_wanted: bool


class Worker:
    def __init__(self, estimator: Estimator, converter: Converter, publish: Callable[[Estimate, float], None]) -> None:
        """`publish` gets each estimate, on the worker's thread, with the time.monotonic() at which its image came."""
        self.dropped = self.undecoded = 0
        self.on_command: Callable[[Command], None] = lambda command: None
        self.on_prediction: Callable[[Estimate, float], None] = lambda estimate, stalled_s: None
        self.load = Load(time.monotonic())
        self._estimator, self._notices, self._publish = estimator, estimator.notices, publish
        self._reader, self._limit, self._stall = FrameReader(converter), RateLimit(), Stall()
        self._queue: deque[Inertial | Command | _Image] = deque()
        self._wanted: deque[float] = deque()  # the arrivals of the images in it that are to be decoded
        self._arrivals: dict[int, float] = {}  # by stamp
        self._images_in = self._images_out = 0
        self._wake = threading.Event()
        self._closed = self._economises = False
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._thread.start()

    @property
    def is_short_of_samples(self) -> bool:
        """Whether a frame waits for them, or may be about to."""
        return self._images_in != self._images_out or self._estimator.waiting

    @property
    def rate_hz(self) -> float:
        """Up to which images are decoded now. Zero is no limit."""
        return min(filter(None, (self._estimator.settings.max_rate_hz, self.load.rate_hz)), default=0.0)

    def add_sample(self, sample: Inertial) -> None:
        if len(self._queue) < MOST_SAMPLES:
            self._queue.append(sample)
        if not self._wake.is_set() and self.is_short_of_samples:
            self._wake.set()

    def add_image(self, message: Any, arrival: float | None = None) -> bool | None:
        """Returns whether it will be decoded, or None if it is dropped. Call from one thread only.

        `arrival` is by time.monotonic().
        """
        now, stamp = time.monotonic(), stamp_ns(message)
        arrival = arrival or now
        self._follow_load()
        is_wanted = not self._is_behind(now) and self._limit.takes(stamp / 1e9, self.rate_hz)
        is_needed = is_wanted or (is_video(message) and len(self._queue) < MOST_SAMPLES)
        if not is_needed and self._images_in - self._images_out >= MOST_IMAGES:  # even predictions would fall behind
            self.dropped += 1
            return None
        self.undecoded += not is_wanted
        if is_wanted:
            self._wanted.append(arrival)
        self._images_in += 1
        self._queue.append(_Image(arrival, stamp, message if is_needed else None, is_wanted))
        self._wake.set()
        return is_wanted

    def command(self, command: Command) -> None:
        self.on_command(command)
        self._queue.append(command)
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()

    def count_lost(self, count: int) -> None:
        self.dropped += count
        cause = "Images are lost in DDS, before they reach the node."
        remedy = "Publish compressed or smaller images, or give Fast DDS the profile config/large_images.xml."
        self._notices.add("lost_images", cause, remedy)

    def _is_behind(self, now: float) -> bool:
        waiting = self._wanted.copy()
        patience_s = LATE_S if len(waiting) > 1 or self.load.is_short else LONGEST_QUEUE_S
        if len(waiting) < MOST_IMAGES and not (waiting and now - waiting[0] > patience_s):
            return False
        self.load.add_backlog(now)
        self._notices.add(
            "overload",
            "Images arrive faster than they can be processed, so some are dropped undecoded and get a predicted pose.",
            "Lower camera.max_rate_hz or camera.working_size_px.",
        )
        return True

    def _follow_load(self) -> None:
        if self.load.is_short != self._economises:
            self._economises = self.load.is_short
            self.command(Command("economise", self._economises))
        if self.load.rate_hz:
            self._notices.add(
                "economy",
                f"The processor is short, so the rate of decoded images was lowered to {self.rate_hz:.1f} Hz, and "
                "each gets less work. The other frames get a predicted pose.",
                "That costs a little accuracy. Free a core, or set camera.max_rate_hz.",
            )

    def _run(self) -> None:
        while not self._closed:
            self._wake.clear()
            started, decoded = time.monotonic(), False
            while self._queue and not self._closed:
                item = self._queue.popleft()
                try:
                    self._work(item)
                except Exception:  # a node that recovers and says so is more use than a dead thread
                    self._recover()
                if isinstance(item, _Image):
                    decoded = item.is_wanted
                    break
            if not self._queue and self._stall.wants_prediction():
                self._predict()
            self.load.add(started, time.monotonic(), decoded)
            if not self._queue:
                self._wake.wait(PREDICT_EVERY_S)

    def _predict(self) -> None:
        with surviving(self._notices, "prediction"):
            if not self._estimator.waiting and (estimate := self._estimator.predicted()):
                self.on_prediction(estimate, self._stall.seconds)

    def _work(self, item: Inertial | Command | _Image) -> None:
        if isinstance(item, Command):
            item.apply(self._estimator)
            return
        if isinstance(item, _Image):
            self._stall.add_frame(item.stamp_ns / 1e9)
            try:
                for frame in self._frames(item):
                    self._estimator.add(frame)
            finally:
                self._images_out += 1
        else:
            if isinstance(item, Attitude | RawImu):
                self._stall.add_inertial(item.t)
            self._estimator.add(item)
        for estimate in self._estimator.estimates():
            with surviving(self._notices, "pose"):
                self._publish(estimate, self._arrivals.pop(estimate.stamp_ns, time.monotonic()))

    def _recover(self) -> None:
        cause = f"The estimator raised an exception, and goes on from its last sound state.\n{traceback.format_exc()}"
        try:
            self._estimator.recover()
        except Exception:
            cause = f"The estimator could not recover, and has started again.\n{traceback.format_exc()}"
            self._estimator.reset()
        self._notices.add("internal", cause, REMEDY)

    def _frames(self, image: _Image) -> list[Frame]:
        if image.is_wanted:
            self._wanted.popleft()
        self._arrivals.setdefault(image.stamp_ns, image.arrival)
        if len(self._arrivals) > MOST_WAITING_FRAMES:
            del self._arrivals[next(iter(self._arrivals))]
        try:
            if image.message is None:
                return self._reader.undecoded(image.stamp_ns)
            return self._reader.frames(image.message, image.is_wanted)
        except InputError as error:
            self._notices.add("skipped:image", "Skipped an image.", str(error))
        except Exception:  # the estimator has no part in it
            self._notices.add("skipped:image", f"Skipped an image.\n{traceback.format_exc()}", REMEDY)
        return []
