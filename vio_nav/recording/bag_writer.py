"""Writes ROS 2 bags."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.rosbag2 import StoragePlugin, Writer

from vio_nav.messages.typestore import STORE


class Entry(NamedTuple):
    time_ns: int
    topic: str
    message: Any


def bag_files(name: str) -> list[str]:
    """List the files of a bag folder that `write_bag` makes."""
    return [f"{name}/{name}.mcap", f"{name}/metadata.yaml"]


def write_bag(path: Path, entries: Iterable[Entry]) -> None:
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        write_entries(writer, entries)


def write_entries(writer: Writer, entries: Iterable[Entry]) -> None:
    connections = {}
    for time_ns, topic, message in entries:
        if topic not in connections:
            connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=STORE)
        writer.write(connections[topic], time_ns, STORE.serialize_cdr(message, message.__msgtype__))
