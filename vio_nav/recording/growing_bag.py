"""A ROS 2 bag that is whole after every write: an MCAP file without chunks, and metadata that follows it.

rosbags' writer holds messages back in chunks, and writes the metadata only at the end, which an aircraft may not reach.
"""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

import yaml
from mcap.data_stream import RecordBuilder
from mcap.records import DataEnd, Footer
from mcap.writer import MCAP0_MAGIC, Writer

from vio_nav.core.version import VERSION
from vio_nav.messages.typestore import STORE

METADATA_VERSION = 5  # Humble's, which later releases read too
DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class _Pending:
    """What the MCAP writer has written and the file has not yet got."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.size = 0  # of the file with it

    def write(self, data: bytes) -> None:
        self.parts.append(data)
        self.size += len(data)

    def tell(self) -> int:
        return self.size


def _ending() -> bytes:
    """Of a file without a summary."""
    builder = RecordBuilder()
    DataEnd(0).write(builder)
    Footer(0, 0, 0).write(builder)
    return builder.end() + MCAP0_MAGIC


class GrowingBag:
    """Every method may raise OSError."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{folder.name}_0.mcap"
        self._file, self._pending, self._flushed = self._path.open("xb", buffering=0), _Pending(), 0
        self._writer = Writer(cast(IO[bytes], self._pending), use_chunking=False)
        self._writer.start("ros2", f"vio_nav {VERSION}")
        self._channels: dict[tuple[str, str], int] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._first_ns = self._last_ns = 0
        self.sync()
        _sync_folders(folder, folder.parent)

    @property
    def size_bytes(self) -> int:
        return self._pending.size

    def write(self, time_ns: int, topic: str, type_name: str, data: bytes) -> None:
        if not self._channels:
            self._first_ns = time_ns
        if (key := (topic, type_name)) not in self._channels:
            definition = STORE.generate_msgdef(type_name, ros_version=2)[0].encode()
            schema = self._writer.register_schema(type_name, "ros2msg", definition)
            self._channels[key] = self._writer.register_channel(topic, "cdr", schema, {"offered_qos_profiles": ""})
        self._last_ns = max(self._last_ns, time_ns)  # readers sort by it, and the order is what a replay needs
        self._writer.add_message(self._channels[key], self._last_ns, data, self._last_ns)
        self._counts[key] += 1

    def flush(self) -> None:
        """What was written now survives the end of this process. The next messages overwrite the file's ending."""
        if self._pending.parts:
            self._put(_ending())

    def sync(self) -> None:
        """What was written now survives a loss of power."""
        self.flush()
        os.fsync(self._file.fileno())
        write_durably(self._path.with_name("metadata.yaml"), yaml.dump(self._metadata(), Dumper=DUMPER).encode())

    def close(self) -> None:
        self.flush()
        self._writer.finish()
        self._put(b"")
        self.sync()
        self._file.close()

    def abandon(self) -> None:
        """After a failed write. The file goes back to what it last was, for which there is room."""
        with suppress(OSError, ValueError), self._file:
            self._file.truncate(self._flushed + len(_ending()))
            os.pwrite(self._file.fileno(), _ending(), self._flushed)
            os.fsync(self._file.fileno())

    def _put(self, ending: bytes) -> None:
        data, at = memoryview(b"".join([*self._pending.parts, ending])), self._flushed
        while data:
            written = os.pwrite(self._file.fileno(), data, at)
            data, at = data[written:], at + written
        self._flushed, self._pending.parts = self._pending.size, []

    def _metadata(self) -> dict[str, object]:
        def span() -> dict[str, object]:  # anew each time, or YAML would use an alias
            return {
                "starting_time": {"nanoseconds_since_epoch": self._first_ns},
                "duration": {"nanoseconds": self._last_ns - self._first_ns},
                "message_count": sum(self._counts.values()),
            }

        form = {"serialization_format": "cdr", "offered_qos_profiles": ""}
        topics = [
            {"topic_metadata": {"name": topic, "type": type_name, **form}, "message_count": count}
            for (topic, type_name), count in self._counts.items()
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
        return {"rosbag2_bagfile_information": information | span()}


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
