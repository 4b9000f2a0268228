"""Reads ROS 1 bags, by their index where they have one and from the front where they were cut short."""

import bz2
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from io import SEEK_CUR, BytesIO
from pathlib import Path
from typing import BinaryIO

import lz4.frame
from rosbags.rosbag1.reader import Header, Reader, RecordType, normalize, read_bytes, read_uint32
from rosbags.typesys.msg import normalize_msgtype

from vio_nav.recording.container import LARGEST_RECORD_BYTES, Record, from_ros1


class Ros1File:
    def __init__(self, path: Path) -> None:
        self._path, self.damaged, self.has_oversized = path, False, False
        self.types: dict[str, str] = {}
        self.counts: dict[str, int] = Counter()
        try:
            with Reader(path) as reader:
                for connection in reader.connections:
                    self.types[connection.topic] = connection.msgtype
                    self.counts[connection.topic] += connection.msgcount
        except Exception:  # the library has no one error for a damaged index
            self.damaged = True
        if self.damaged or not self.types:
            self.counts = Counter(record.topic for record in self._from_the_front())
        self.types = {topic: kind for topic, kind in self.types.items() if self.counts[topic]}
        self._indexed = not self.damaged

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        for time_ns, topic, data in self._by_index(topics) if self._indexed else self._from_the_front():
            if len(data) > LARGEST_RECORD_BYTES:
                self.has_oversized = True
            elif topic in topics:
                yield Record(time_ns, topic, from_ros1(data, self.types[topic]))

    def _by_index(self, topics: Collection[str]) -> Iterator[Record]:
        try:
            with Reader(self._path) as reader:
                for connection, time_ns, data in reader.messages([c for c in reader.connections if c.topic in topics]):
                    yield Record(time_ns, connection.topic, data)
        except Exception:
            self.damaged = True

    def _from_the_front(self) -> Iterator[Record]:
        with self._path.open("rb") as file, suppress(Exception):  # it ends where a record cannot be read
            file.readline()
            yield from self._walk(file, {})

    def _walk(self, file: BinaryIO, topics: dict[int, str]) -> Iterator[Record]:
        while True:
            header = Header.read(file)
            size, kind = read_uint32(file), header.get_uint8("op")
            compression = header.get_string("compression") if kind == RecordType.CHUNK else ""
            is_packed = compression not in ("", "none")
            if (
                compression != "none"
                and max(size, header.get_uint32("size") if is_packed else 0) > LARGEST_RECORD_BYTES
            ):
                file.seek(size - 1, SEEK_CUR)
                self.has_oversized |= bool(read_bytes(file, 1))  # which raises if the record is not whole
            elif kind == RecordType.CHUNK:
                if is_packed:  # the records of a plain chunk simply follow
                    unpacker = bz2.BZ2Decompressor() if compression == "bz2" else lz4.frame.LZ4FrameDecompressor()
                    data = file.read(size or 1 << 24)  # the size of the last chunk was never filled in
                    with suppress(Exception):
                        most = header.get_uint32("size") or 1 << 24
                        yield from self._walk(BytesIO(unpacker.decompress(data, most)), topics)
            elif kind == RecordType.CONNECTION:
                file.seek(-4, SEEK_CUR)
                topic = topics[header.get_uint32("conn")] = normalize(header.get_string("topic"))
                self.types[topic] = normalize_msgtype(Header.read(file).get_string("type"))
            elif kind == RecordType.MSGDATA:
                yield Record(header.get_time("time"), topics[header.get_uint32("conn")], read_bytes(file, size))
            else:
                file.seek(size, SEEK_CUR)
