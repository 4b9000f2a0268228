"""The estimator on its own thread, behind one queue.

Whether an image is decoded is settled when it arrives, and the queue is worked through strictly in order, as `run`
works through a bag. So a recording of what enters the queue replays to the same estimates. While the thread is held up,
by a keyframe, a loop closure or a roll-back, the frames behind it get an extrapolated pose from `serve_overdue`.
"""

import math
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Attitude, Estimate, Frame, Inertial, RawImu
from vio_nav.estimation.estimator import Estimator
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.frame_rate import FrameReader, RateLimit, is_video
from vio_nav.recording.commands import Command
from vio_nav.ros.diagnostics import REMEDY, surviving
from vio_nav.ros.load import LEAST_RATE_HZ, Load
from vio_nav.ros.poses import Poses
from vio_nav.ros.stall import PREDICT_EVERY_S, Stall
from vio_nav.synchronisation.alignment import MOST_WAITING_FRAMES
from vio_nav.synchronisation.history import MOST_SAMPLES

MOST_IMAGES, LONGEST_QUEUE_S = 16, 0.25  # of those that wait to be decoded
LATE_S = 0.03  # for the older of two, or for one while the processor is short
OVERDUE_S, SOON_OVERDUE_S = 0.1, 0.04  # of unbroken work since a frame came; the latter when pressed
QUICK_CAMERA_S, QUICK_OVERDUE_S = 0.06, 0.03  # between frames that add so little that work from before counts too
SHED_FROM = 2  # frames in the queue of a processor that is short: further ones are only extrapolated
SHED_WITHIN_S = 0.09  # and so are those this soon after the last in the queue, since that costs less
WAITS_REMEMBERED_S, RETRY_S = 2.0, 0.02


class _Image(NamedTuple):
    arrival: float
    stamp_ns: int
    message: Any  # None where its pixels are not needed
    is_wanted: bool


class Worker:
    def __init__(self, estimator: Estimator, converter: Converter, publish: Callable[[Estimate, float], None]) -> None:
        """`publish` gets one pose for each frame, in order, with the time.monotonic() at which its image came."""
        self.dropped = self.undecoded = 0
        self.on_estimate: Callable[[Estimate], None] = lambda estimate: None  # each of the estimator's, however late
        self.on_command: Callable[[Command], None] = lambda command: None
        self.on_prediction: Callable[[Estimate, float], None] = lambda estimate, stalled_s: None
        self.load, self.poses = Load(time.monotonic()), Poses(publish, estimator.notices)
        self._estimator, self._notices = estimator, estimator.notices
        self._reader, self._limit, self._stall = FrameReader(converter), RateLimit(), Stall()
        self._queue: deque[Inertial | Command | _Image] = deque()
        self._wanted: deque[float] = deque()  # the arrivals of the images in it that are to be decoded
        self._arrivals: dict[int, float] = {}  # by stamp
        self._busy_since, self._waited_at, self._image_t = math.inf, time.monotonic(), -math.inf
        self._retry_at, self._is_quick = 0.0, False
        self._images_in = self._images_out = 0
        self._queued_t = -math.inf
        self._wake = threading.Event()
        self._closed = self._economises = self._is_batch = False
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._thread.start()

    @property
    def is_short_of_samples(self) -> bool:
        """Whether a frame waits for them, or may be about to."""
        return self._images_in != self._images_out or self._estimator.waiting

    @property
    def wants_samples_soon(self) -> bool:
        """The same, unless the samples have lately come before their images."""
        has_waited = time.monotonic() - self._waited_at < WAITS_REMEMBERED_S
        return has_waited and self.is_short_of_samples

    @property
    def rate_hz(self) -> float:
        """Up to which images are decoded now. Zero is no limit."""
        return min(filter(None, (self._estimator.settings.max_rate_hz, self.load.rate_hz)), default=0.0)

    @property
    def overdue_in_s(self) -> float:
        """By when `serve_overdue` is to be called."""
        now, owed_since = time.monotonic(), self.poses.owed_since
        busy_since = min(self._busy_since, now)
        if self._is_quick:
            return max(owed_since, busy_since + QUICK_OVERDUE_S, self._retry_at) - now
        patience_s = SOON_OVERDUE_S if self.is_pressed else OVERDUE_S
        return max(max(owed_since, busy_since) + patience_s, self._retry_at) - now

    @property
    def is_pressed(self) -> bool:
        return self.load.is_short or self.load.is_catching_up(time.monotonic())

    def serve_overdue(self) -> None:
        """Call from the thread that adds. A frame that only waits for its inertial data is not overdue."""
        while self.overdue_in_s <= 0:
            if not self.poses.extrapolate():
                self._retry_at = time.monotonic() + RETRY_S

    def add_sample(self, sample: Inertial) -> None:
        self.poses.extrapolator.add_sample(sample)
        if len(self._queue) < MOST_SAMPLES:
            self._queue.append(sample)
        self._wake_if_needed()

    @contextmanager
    def batch(self) -> Iterator[None]:
        """What is added meanwhile wakes the thread once, at the end."""
        self._is_batch = True
        try:
            yield
        finally:
            self._is_batch = False
            self._wake_if_needed()

    def add_image(self, message: Any, arrival: float | None = None) -> bool | None:
        """Returns whether it will be decoded, or None if the estimator will not see it. Call from one thread only.

        `arrival` is by time.monotonic().
        """
        now, stamp = time.monotonic(), stamp_ns(message)
        arrival = arrival or now
        self._follow_load()
        is_late = self._is_late(stamp / 1e9, now, arrival)
        is_wanted = not (is_late or self._is_behind(now)) and self._limit.takes(stamp / 1e9, self.rate_hz)
        is_needed = is_wanted or (is_video(message) and len(self._queue) < MOST_SAMPLES)
        self.poses.owe(stamp, arrival)
        if not is_needed and self._sheds(stamp / 1e9):
            return None
        self.undecoded += not is_wanted
        if is_wanted:
            self._wanted.append(arrival)
        self._images_in, self._queued_t = self._images_in + 1, stamp / 1e9
        self._queue.append(_Image(arrival, stamp, message if is_needed else None, is_wanted))
        self._wake_if_needed()
        return is_wanted

    def command(self, command: Command) -> None:
        self.on_command(command)
        self._queue.append(command)
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()

    def count_lost(self, count: int, is_in_dds: bool) -> None:
        self.dropped += count
        cause = f"Images are lost in DDS{'' if is_in_dds else ' or in their driver'}, before they reach the node."
        remedy = "Publish compressed or smaller images, or give Fast DDS the profile config/large_images.xml."
        self._notices.add("lost_images", cause, remedy)

    def _wake_if_needed(self) -> None:
        if not (self._is_batch or self._wake.is_set()) and self.is_short_of_samples:
            self._wake.set()

    def _sheds(self, t: float) -> bool:
        """Whether the newest frame stays out of the queue, for want of time even for predictions."""
        queued, is_soon = self._images_in - self._images_out, 0 < t - self._queued_t < SHED_WITHIN_S
        if queued < (SHED_FROM if self.load.is_short else MOST_IMAGES) and not (is_soon and self.is_pressed):
            return False
        while self.poses.extrapolate():
            pass
        if self.poses.owed_since == math.inf:
            self.undecoded += 1
            return True
        if queued >= MOST_IMAGES:
            self.poses.give_up_newest()
            self.dropped += 1
        return queued >= MOST_IMAGES

    def _is_late(self, t: float, now: float, arrival: float) -> bool:
        """Under a quota, decoding takes the reading thread's time too, and the backlog lies in DDS."""
        interval_s, self._image_t = abs(t - self._image_t), t
        self._is_quick = interval_s < QUICK_CAMERA_S
        if now - arrival > (LATE_S if self.load.is_short else max(interval_s, LATE_S)):
            self.load.add_backlog(now)
        return self.load.is_catching_up(now) and 0 < t - self._limit.taken_t < 1 / LEAST_RATE_HZ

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
            self._busy_since = min(self._busy_since, started)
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
                self._busy_since = math.inf
                self._waited_at = time.monotonic() if self._estimator.waiting else self._waited_at
                self._wake.wait(PREDICT_EVERY_S)

    def _predict(self) -> None:
        with surviving(self._notices, "prediction"):
            if not self._estimator.waiting and (estimate := self._estimator.predicted()):
                with self.poses.lock:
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
            self.on_estimate(estimate)
            self.poses.add_own(estimate, self._arrivals.pop(estimate.stamp_ns, time.monotonic()))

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
