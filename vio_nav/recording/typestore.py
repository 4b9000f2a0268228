"""The message definitions for bags. Those that the product reads are the same in every ROS 2 distribution."""

from rosbags.typesys import Stores, get_typestore

STORE = get_typestore(Stores.ROS2_HUMBLE)
