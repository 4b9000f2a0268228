"""The message definitions for bags. Of those that the product reads, only Range differs between distributions.

Since Iron it ends in a variance. Humble reads a message with that, and Jazzy fails on one without, so bags get it.
"""

from functools import cache
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from vio_nav.messages.roles import FFMPEG_PACKET, FOXGLOVE_VIDEO, RANGE

FIELDS = {
    FFMPEG_PACKET: "std_msgs/Header header;int32 width;int32 height;string encoding;"
    "uint64 pts;uint8 flags;bool is_bigendian;uint8[] data",
    FOXGLOVE_VIDEO: "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;string format",
}

STORE = get_typestore(Stores.ROS2_HUMBLE)
for name, fields in FIELDS.items():
    STORE.register(get_types_from_msg(fields.replace(";", "\n"), name))


def deserialised(data: bytes, type_name: str) -> Any:
    try:
        return STORE.deserialize_cdr(data, type_name)
    except Exception:  # the library's error for it differs between its releases
        if type_name not in RANGE.types:
            raise
    return STORE.deserialize_cdr(data[:-4], type_name)


def as_written(data: bytes, type_name: str) -> bytes:
    """Return a serialised message as every distribution reads it: a Range without a variance gets zero, for unknown."""
    if type_name not in RANGE.types:
        return data
    name_bytes = int.from_bytes(data[12:16], "little" if data[1:2] == b"\1" else "big")
    humble_bytes = 16 + (name_bytes + 4) // 4 * 4 + 16  # up to the frame's name; that and a byte, aligned; four floats
    return data + bytes(4) if len(data) == humble_bytes else data


def definitions_for(type_name: str) -> Typestore:
    """Return the store that describes this type `as_written`."""
    return _jazzy() if type_name in RANGE.types else STORE


@cache
def _jazzy() -> Typestore:
    return get_typestore(Stores.ROS2_JAZZY)
