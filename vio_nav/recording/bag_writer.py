"""Writes ROS 2 bags."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer

from vio_nav.messages.typestore import STORE, as_written, definitions_for

FOREVER = QosTime(9223372036, 854775807)
LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=10,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=FOREVER,
    lifespan=FOREVER,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=FOREVER,
    avoid_ros_namespace_conventions=False,
)


class Entry(NamedTuple):
    time_ns: int
    topic: str
    message: Any


def bag_files(name: str) -> list[str]:
    """List the files of a bag folder that `write_bag` makes."""
    return [f"{name}/{name}.mcap", f"{name}/metadata.yaml"]


def offered_qos(topic: str, type_name: str) -> list[Qos]:
    """Return how a player is to publish a topic: latched if it may have been sent only once, and else by default."""
    return [LATCHED] if type_name.endswith("/CameraInfo") or topic.endswith("tf_static") else []


def write_bag(path: Path, entries: Iterable[Entry]) -> None:
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        write_entries(writer, entries)


def write_entries(writer: Writer, entries: Iterable[Entry]) -> None:
    connections = {}
    for time_ns, topic, message in entries:
        kind = message.__msgtype__
        if topic not in connections:
            store, qos = definitions_for(kind), offered_qos(topic, kind)
            connections[topic] = writer.add_connection(topic, kind, typestore=store, offered_qos_profiles=qos)
        writer.write(connections[topic], time_ns, as_written(bytes(STORE.serialize_cdr(message, kind)), kind))
