"""Reads the size of a JPEG or PNG from its header, so that it can be checked before any memory is spent."""

import struct

MOST_PIXELS = 120_000_000
JPEG_START, PNG_START = b"\xff\xd8", b"\x89PNG\r\n\x1a\n"
JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def encoded_size(data: memoryview) -> tuple[int, int] | None:
    """Give the width and height. None for any other format, and for a JPEG that is cut short."""
    if data[:8] == PNG_START and len(data) > 24:
        width, height = struct.unpack_from(">II", data, 16)
        return width, height
    at = 2
    while data[:2] == JPEG_START and at + 9 < len(data) and data[at] == 0xFF:
        if data[at + 1] in JPEG_FRAME_MARKERS:
            if data[-2:] != b"\xff\xd9" and b"\xff\xd9" not in bytes(data[at:]):
                break
            height, width = struct.unpack_from(">HH", data, at + 5)
            return width, height
        at += 1 if data[at + 1] == 0xFF else 2 + struct.unpack_from(">H", data, at + 2)[0]
    return None
