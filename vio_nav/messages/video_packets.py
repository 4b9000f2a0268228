"""Decodes H.264 and H.265 packets. Each builds on those before it, so one decoder must be given them all."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from vio_nav.core.errors import InputError

CODECS = {"h264": ("264", "avc"), "hevc": ("265", "hevc")}
MOST_PIXELS = 40_000_000


def codec_of(message: Any) -> str | None:
    """Name the codec of a CompressedImage, an FFMPEGPacket or a CompressedVideo. None for a still image."""
    is_packet = hasattr(message, "pts") or hasattr(message, "timestamp")
    name = str(getattr(message, "format", message.encoding if hasattr(message, "pts") else "")).lower()
    codec = next((codec for codec, words in CODECS.items() if any(word in name for word in words)), None)
    if is_packet and codec is None:
        raise InputError(f"The video codec {name[:40]!r} is not supported. Publish H.264 or H.265.")
    return codec


def grey_of(frame: Any) -> np.ndarray:
    """Extract the luma of one of PyAV's frames."""
    if frame.format.name not in ("yuv420p", "yuvj420p", "yuv422p", "yuvj422p", "yuv444p", "nv12", "gray"):
        frame = frame.reformat(format="gray")
    plane = frame.planes[0]
    return (
        np.frombuffer(plane, np.uint8, plane.line_size * frame.height)
        .reshape(frame.height, -1)[:, : frame.width]
        .copy()
    )


class VideoDecoder:
    def __init__(self, codec: str) -> None:
        try:
            import av
        except ImportError:
            raise InputError("Video needs PyAV. Install it: pip install av") from None
        self.codec, self._av = codec, av
        self._context: Any = av.CodecContext.create(codec, "r")  # type: ignore[call-overload, unused-ignore]
        self._context.options = {"max_pixels": str(MOST_PIXELS)}
        self._context.thread_count = 1

    def images(self, stamp_ns: int, data: Any) -> list[tuple[int, Any]]:
        """Decode a packet to stamps and mono8 images.

        There are none before a keyframe, and reordered ones come late.
        """
        if not len(data):
            raise InputError("A video packet is empty. Check the encoder.")
        packet = self._av.Packet(bytes(data))
        packet.pts = stamp_ns
        try:
            frames = self._context.decode(packet)
        except (self._av.FFmpegError, ValueError):
            raise InputError(
                "A video packet is corrupt, or came before a keyframe. Check the encoder and its link."
            ) from None
        return [
            (stamp_ns if frame.pts is None else frame.pts, _as_message(grey_of(frame)))
            for frame in frames
            if not frame.is_corrupt
        ]


def _as_message(grey: np.ndarray) -> Any:
    height, width = grey.shape
    return SimpleNamespace(height=height, width=width, step=width, encoding="mono8", is_bigendian=0, data=grey.ravel())
