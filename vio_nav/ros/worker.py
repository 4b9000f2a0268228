"""The estimator on its own thread. Callbacks only enqueue, so no inertial sample waits for an image."""

import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Estimate, Fix, Inertial
from vio_nav.core.settings import Settings
from vio_nav.estimation.estimator import Estimator
from vio_nav.estimation.synchronisation.alignment import MOST_WAITING_FRAMES
from vio_nav.estimation.synchronisation.history import MOST_SAMPLES
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.video_packets import codec_of
from vio_nav.ros.load import Load

MOST_IMAGES = 16
LONGEST_QUEUE_S = 0.25  # an image that has waited longer is dropped, if there is a newer one


def _is_video(message: Any) -> bool:
    with suppress(InputError):
        return codec_of(message) is not None
    return False


class Worker:
    def __init__(self, estimator: Estimator, converter: Converter, publish: Callable[[Estimate, float], None]) -> None:
        """`publish` gets each estimate, on the worker's thread, with the time.monotonic() at which its image came."""
        self.dropped = 0
        self._estimator, self._converter, self._publish = estimator, converter, publish
        self._samples: deque[Inertial] = deque(maxlen=MOST_SAMPLES)
        self._images: deque[tuple[float, Any]] = deque()
        self._undecoded: deque[Any] = deque(maxlen=MOST_WAITING_FRAMES)  # dropped video packets: later ones need them
        self._told: deque[Fix] = deque(maxlen=1)
        self._load = Load(time.monotonic())
        self._mounted: deque[Settings] = deque(maxlen=1)
        self._arrivals: dict[int, float] = {}  # by stamp
        self._queue_lock, self._wake = threading.Lock(), threading.Event()
        self._reset_wanted = self._closed = self._is_decoding = False
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._thread.start()

    @property
    def is_short_of_samples(self) -> bool:
        """Whether a frame waits for them, or may be about to."""
        return self._estimator.waiting or self._is_decoding or bool(self._images and self._converter.camera)

    def add_sample(self, sample: Inertial) -> None:
        self._samples.append(sample)
        if self.is_short_of_samples or len(self._samples) > 100:
            self._wake.set()

    def add_image(self, message: Any) -> None:
        now = time.monotonic()
        with self._queue_lock:
            while self._images and (len(self._images) >= MOST_IMAGES or now - self._images[0][0] > LONGEST_QUEUE_S):
                dropped = self._images.popleft()[1]
                if self._converter.camera:
                    self._count_drop()
                    if _is_video(dropped):
                        self._undecoded.append(dropped)
            self._images.append((now, message))
        self._wake.set()

    def set_place(self, fix: Fix) -> None:
        self._told.append(fix)

    def set_mount(self, settings: Settings) -> None:
        self._mounted.append(settings)

    def reset(self) -> None:
        self._reset_wanted = True
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()

    def count_lost(self, count: int) -> None:
        with self._queue_lock:
            self.dropped += count
        cause = "Images are lost in DDS, before they reach the node."
        self._estimator.notices.add("lost_images", cause, "Publish compressed or smaller images, or fewer.")

    def _count_drop(self) -> None:
        self.dropped += 1
        self._estimator.notices.add(
            "overload",
            "Images arrive faster than they can be processed, so old ones are dropped.",
            "Lower the camera's rate or camera.working_size_px.",
        )

    def _run(self) -> None:
        while not self._closed:
            self._wake.clear()
            try:
                started, has_more = time.monotonic(), self._work()
                self._weigh(started)
                if not has_more:
                    self._wake.wait()
            except Exception:  # a node that restarts its estimate and says so is more use than a dead thread
                cause = f"The estimator failed and has started again.\n{traceback.format_exc()}"
                self._estimator.notices.add("internal", cause, "This is a defect: please report it.")
                self._estimator.reset()

    def _weigh(self, started: float) -> None:
        self._load.add(started, time.monotonic())
        if self._load.is_short and not self._estimator.is_short_of_time:
            self._estimator.notices.add(
                "economy",
                "The processor is short, so each frame gets fewer features and less work.",
                "That costs a little accuracy. Free a core, or lower the camera's rate or camera.working_size_px.",
            )
        self._estimator.is_short_of_time = self._load.is_short

    def _work(self) -> bool:
        """Returns whether there may be more to do."""
        if self._reset_wanted:
            self._reset_wanted = False
            self._estimator.reset()
        if self._told:
            self._estimator.set_place(*self._told.pop()[1:])
        with self._queue_lock:
            self._is_decoding = bool(self._images and self._converter.camera)
            image = self._images.popleft() if self._is_decoding else None
        if self._mounted:
            self._estimator.settings = self._mounted.pop()
            if self._estimator.last_frame:  # what was learnt went by another mount
                self._estimator.reset()
        while self._samples:
            self._estimator.add(self._samples.popleft())
        while self._undecoded and image and stamp_ns(self._undecoded[0]) < stamp_ns(image[1]):
            with suppress(InputError):
                self._converter.convert(roles.IMAGE, self._undecoded.popleft())
        if image:
            self._add_frame(*image)
            self._is_decoding = False
        for estimate in self._estimator.estimates():
            self._publish(estimate, self._arrivals.pop(estimate.stamp_ns, time.monotonic()))
        return bool(image or self._samples)

    def _add_frame(self, arrival: float, message: Any) -> None:
        try:
            frames = self._converter.convert(roles.IMAGE, message)
        except InputError as error:
            self._estimator.notices.add("skipped:image", "Skipped an image.", str(error))
            return
        self._arrivals.setdefault(stamp_ns(message), arrival)
        if len(self._arrivals) > MOST_WAITING_FRAMES:
            del self._arrivals[next(iter(self._arrivals))]
        for frame in frames:
            self._estimator.add(frame)
