"""The message definitions for bags. Those that the product reads are the same in every ROS 2 distribution."""

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from vio_nav.messages.roles import FFMPEG_PACKET, FOXGLOVE_VIDEO

FIELDS = {
    FFMPEG_PACKET: "std_msgs/Header header;int32 width;int32 height;string encoding;"
    "uint64 pts;uint8 flags;bool is_bigendian;uint8[] data",
    FOXGLOVE_VIDEO: "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;string format",
}

STORE = get_typestore(Stores.ROS2_HUMBLE)
for name, fields in FIELDS.items():
    STORE.register(get_types_from_msg(fields.replace(";", "\n"), name))
