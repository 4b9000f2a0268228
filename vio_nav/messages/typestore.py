"""The message definitions for bags. Of those that the product reads, only Range differs between distributions."""

from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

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
    return STORE.deserialize_cdr(data[:-4], type_name)  # since Iron it ends in a variance
