"""Limits the rate at which images are decoded. The others still become frames, whose poses are predicted."""

import math
from contextlib import suppress
from typing import Any

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.samples import Frame
from vio_nav.messages import roles
from vio_nav.messages.conversion import Converter, stamp_ns
from vio_nav.messages.video_packets import codec_of

STAMP_END = 12  # bytes into a serialised message with a header


def is_video(message: Any) -> bool:
    """Tell whether later images need this one to be decoded."""
    with suppress(InputError):
        return codec_of(message) is not None
    return False


class RateLimit:
    """A token bucket on the stamps. It holds half a frame in hand, so that jitter does not lower the rate."""

    def __init__(self) -> None:
        self._due_t = self.taken_t = -math.inf

    def takes(self, t: float, rate_hz: float) -> bool:
        """Tell whether to decode the image at `t`. A rate of zero is no limit."""
        if t < self.taken_t:  # the clock went back
            self._due_t = -math.inf
        if rate_hz and t < self._due_t:
            return False
        period_s = 1 / rate_hz if rate_hz else 0.0
        self._due_t, self.taken_t = max(min(self._due_t, t), t - period_s / 2) + period_s, t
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
