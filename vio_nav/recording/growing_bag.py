"""A ROS 2 bag that is readable after every write: a growing MCAP file, and metadata that follows it.

rosbags' writer holds messages back in chunks, and writes the metadata only at the end, which an aircraft may not reach.
"""

import os
from contextlib import suppress
from pathlib import Path

import yaml
from rosbags.rosbag2.metadata import dump_qos_v8

from vio_nav.core.version import VERSION
from vio_nav.messages.typestore import as_written, definitions_for
from vio_nav.recording.bag_writer import offered_qos
from vio_nav.recording.growing_mcap import GrowingMcap

METADATA_VERSION = 5  # Humble's, which later releases read too
DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class GrowingBag:
    """Every method may raise OSError."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{folder.name}_0.mcap"
        self._file = GrowingMcap(self._path, "ros2", f"vio_nav {VERSION}")
        self._channels: dict[tuple[str, str], tuple[int, dict[str, str]]] = {}  # each one's number and QoS
        self.flush, self.abandon = self._file.flush, self._file.abandon
        self.sync()
        _sync_folders(folder, folder.parent)

    @property
    def size_bytes(self) -> int:
        return self._file.size_bytes

    def write(self, time_ns: int, topic: str, type_name: str, data: bytes) -> None:
        if (key := (topic, type_name)) not in self._channels:
            definition = definitions_for(type_name).generate_msgdef(type_name, ros_version=2)[0]
            qos = {"offered_qos_profiles": dump_qos_v8(offered_qos(topic, type_name))}
            self._channels[key] = self._file.add_channel(topic, type_name, definition, qos), qos
        self._file.add_message(self._channels[key][0], time_ns, as_written(data, type_name))

    def sync(self) -> None:
        """Make what was written survive a loss of power."""
        self._file.sync()
        self._write_metadata()

    def close(self) -> None:
        self._file.close()
        self._write_metadata()

    def _write_metadata(self) -> None:
        file = self._file

        def span() -> dict[str, object]:  # anew each time, or YAML would use an alias
            return {
                "starting_time": {"nanoseconds_since_epoch": file.first_ns},
                "duration": {"nanoseconds": file.last_ns - file.first_ns},
                "message_count": sum(file.counts.values()),
            }

        topics = [
            {
                "topic_metadata": {"name": topic, "type": type_name, "serialization_format": "cdr", **qos},
                "message_count": file.counts[number],
            }
            for (topic, type_name), (number, qos) in self._channels.items()
        ]
        information = {
            "version": METADATA_VERSION,
            "storage_identifier": "mcap",
            "relative_file_paths": [self._path.name],
            "files": [{"path": self._path.name, **span()}],
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
        }
        text = yaml.dump({"rosbag2_bagfile_information": information | span()}, Dumper=DUMPER)
        write_durably(self._path.with_name("metadata.yaml"), text.encode())


def move_bag(folder: Path, to: Path) -> None:
    """Of a closed bag. Its file takes the new folder's name, as in the bags of `write_bag`."""
    folder.rename(to)
    old, new, metadata = f"{folder.name}_0.mcap", f"{to.name}.mcap", to / "metadata.yaml"
    (to / old).rename(to / new)
    write_durably(metadata, metadata.read_text().replace(old, new).encode())


def write_durably(path: Path, data: bytes) -> None:
    """After a loss of power the file is the old one or the new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folders(*folders: Path) -> None:
    for folder in folders:
        descriptor = os.open(folder, os.O_RDONLY)
        with suppress(OSError):  # some file systems cannot sync a folder
            os.fsync(descriptor)
        os.close(descriptor)
