"""Limits the rate at which images are decoded. The others still become frames, whose poses are predicted."""

import math
import statistics
from collections import deque
from contextlib import suppress
from typing import Any

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.samples import Frame
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.video_packets import codec_of

STAMP_END = 12  # bytes into a serialised message with a header
BEATS, OFF_BEAT, LONGEST_GAP_S = 10, 0.2, 5.0  # so many intervals are whole periods, to within this share of one


def is_video(message: Any) -> bool:
    """Tell whether later images need this one to be decoded."""
    with suppress(InputError):
        return codec_of(message) is not None
    return False


class RateLimit:
    """A token bucket on the stamps. It holds a share of a period in hand, so that jitter does not lower the rate."""

    def __init__(self, share: float = 0.5) -> None:
        self._share = share
        self._due_t = self.taken_t = -math.inf

    def takes(self, t: float, rate_hz: float) -> bool:
        """Tell whether to decode the image at `t`. A rate of zero is no limit."""
        if t < self.taken_t:  # the clock went back
            self._due_t = -math.inf
        if rate_hz and t < self._due_t:
            return False
        period_s = 1 / rate_hz if rate_hz else 0.0
        self._due_t, self.taken_t = max(min(self._due_t, t), t - self._share * period_s) + period_s, t
        return True


class FrameReader:
    def __init__(self, converter: Converter) -> None:
        self._converter = converter
        self._camera: Camera | None = None  # at the working size

    def decoded(self, message: Any) -> list[Frame]:
        """Decode a message into frames. A video packet may give none, or several."""
        frames = [each for each in self._converter.convert(roles.IMAGE, message) if isinstance(each, Frame)]
        self._camera = frames[-1].camera if frames else self._camera
        return frames

    def undecoded(self, stamp: int) -> list[Frame]:
        """Make a frame with no image. There is none before the first decoded one, with nothing to predict from."""
        return [Frame(stamp, None, self._camera)] if self._camera else []

    def frames(self, message: Any, is_wanted: bool) -> list[Frame]:
        if is_wanted:
            return self.decoded(message)
        if is_video(message):
            return [frame._replace(image=None) for frame in self.decoded(message)]
        return self.undecoded(stamp_ns(message))


class Gaps:
    """Counts the images that are missing from a camera whose stamps keep a steady beat."""

    def __init__(self) -> None:
        self._t = -math.inf
        self._intervals: deque[float] = deque(maxlen=BEATS)

    def missed_before(self, t: float) -> int:
        """Return how many are missing before the image with this stamp, or zero where that cannot be told."""
        if t == self._t:  # the same image by a second transport
            return 0
        interval_s, self._t, earlier = t - self._t, t, self._intervals
        if not 0 < interval_s < LONGEST_GAP_S:
            earlier.clear()
            return 0
        missed = 0
        if len(earlier) == BEATS and interval_s > (longest_single_s := 1.5 * min(earlier)):
            period_s = statistics.fmean(each for each in earlier if each < longest_single_s)
            if all(abs(math.remainder(each / period_s, 1)) < OFF_BEAT for each in (*earlier, interval_s)):
                missed = round(interval_s / period_s) - 1
        earlier.append(interval_s)
        return missed
