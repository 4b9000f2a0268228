"""An MCAP file that is readable after every flush, and has chunks and an index once it is closed.

The library's writer holds a chunk back until it is full. But an uncompressed chunk is only a head before its records.
So here the records go out at once, behind a blank record as long as that head, and the head replaces the blank when
they are safely on the disk.
"""

import os
import struct
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

from vio_nav.recording.mcap_file import RECORD_HEAD

CHUNK_BYTES = 1 << 20
CHUNK_HEAD = struct.Struct("<BQQQQ8xQ")  # opcode, length, two times, size, no checksum or compression, and size again
PRIVATE_OPCODE = 0x80  # readers skip such records
BLANK = RECORD_HEAD.pack(PRIVATE_OPCODE, CHUNK_HEAD.size - RECORD_HEAD.size).ljust(CHUNK_HEAD.size, b"\0")
INDEX_ENTRY_BYTES = 16


def _packed(*some: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in some:
        record.write(builder)
    return bytes(builder.end())


UNINDEXED_END = _packed(records.DataEnd(0), records.Footer(0, 0, 0)) + MCAP0_MAGIC


class GrowingMcap:
    """Every method may raise OSError."""

    def __init__(self, path: Path, profile: str, library: str) -> None:
        self.counts: Counter[int] = Counter()  # by channel
        self.first_ns = self.last_ns = 0
        self._file = path.open("xb", buffering=0)
        self._pending: list[bytes] = []
        self._size = self._flushed = 0  # of the records, with and without the pending ones
        self._summary: dict[Opcode, list[bytes]] = {Opcode.SCHEMA: [], Opcode.CHANNEL: [], Opcode.CHUNK_INDEX: []}
        self._summary_bytes = 0
        self._chunk_at = self._chunk_ns = 0  # of the open chunk: where its blank is, and its first time
        self._index: dict[int, list[tuple[int, int]]] = {}  # its messages' times and places, by channel
        self._heads: list[tuple[int, bytes]] = []  # that have yet to replace their blanks
        self._append(MCAP0_MAGIC + _packed(records.Header(profile, library)))

    @property
    def size_bytes(self) -> int:
        """Nearly what the file would have if it were closed now."""
        return self._size + self._summary_bytes + INDEX_ENTRY_BYTES * sum(map(len, self._index.values()))

    def add_channel(self, topic: str, type_name: str, definition: str, metadata: dict[str, str]) -> int:
        """Return the number of a new channel of ROS 2 messages."""
        number = len(self._summary[Opcode.CHANNEL]) + 1
        schema = records.Schema(id=number, data=definition.encode(), encoding="ros2msg", name=type_name)
        channel = records.Channel(id=number, topic=topic, message_encoding="cdr", metadata=metadata, schema_id=number)
        for opcode, data in ((Opcode.SCHEMA, _packed(schema)), (Opcode.CHANNEL, _packed(channel))):
            self._add_to_chunk(data)
            self._add_to_summary(opcode, data)
        return number

    def add_message(self, channel: int, time_ns: int, data: bytes) -> None:
        """A time that goes back is held: readers sort by it, and the order is what a replay needs."""
        self.last_ns = time_ns = max(self.last_ns, time_ns)
        self.first_ns = self.first_ns if self.counts else time_ns
        self._chunk_ns = self._chunk_ns if self._index else time_ns
        message = records.Message(channel_id=channel, log_time=time_ns, data=data, publish_time=time_ns, sequence=0)
        place = self._add_to_chunk(_packed(message))
        self._index.setdefault(channel, []).append((time_ns, place))
        self.counts[channel] += 1
        if self._size - self._chunk_at > CHUNK_BYTES:
            self._end_chunk()

    def flush(self) -> None:
        """Make what was added survive the end of this process. The next records overwrite the file's ending."""
        if self._pending:
            self._put(b"".join([*self._pending, UNINDEXED_END]), self._flushed)
            self._flushed, self._pending = self._size, []

    def sync(self) -> None:
        """Make what was added survive a loss of power."""
        self.flush()
        os.fsync(self._file.fileno())
        while self._heads:
            at, head = self._heads.pop()
            self._put(head, at)

    def close(self) -> None:
        """Write the index. It gets to the disk after the heads of the chunks that it lists."""
        if self._index:
            self._end_chunk()
        self.sync()
        os.fsync(self._file.fileno())
        self._put(self._indexed_end(), self._flushed)
        os.fsync(self._file.fileno())
        self._file.close()

    def abandon(self) -> None:
        """After a failed write, take the file back to what it last was, for which there is room."""
        with suppress(OSError, ValueError), self._file:
            self._file.truncate(self._flushed + len(UNINDEXED_END))
            self._put(UNINDEXED_END, self._flushed)
            os.fsync(self._file.fileno())

    def _append(self, data: bytes) -> None:
        self._pending.append(data)
        self._size += len(data)

    def _add_to_summary(self, opcode: Opcode, data: bytes) -> None:
        self._summary[opcode].append(data)
        self._summary_bytes += len(data)

    def _add_to_chunk(self, data: bytes) -> int:
        """Return the record's place in the chunk."""
        if not self._chunk_at:
            self._chunk_at = self._size
            self._append(BLANK)
        self._append(data)
        return self._size - len(data) - self._chunk_at - len(BLANK)

    def _end_chunk(self) -> None:
        at, end, offsets = self._chunk_at, self._size, {}
        size, times = end - at - len(BLANK), (self._chunk_ns, self.last_ns)
        self._heads.append((at, CHUNK_HEAD.pack(Opcode.CHUNK, end - at - RECORD_HEAD.size, *times, size, size)))
        for channel, entries in self._index.items():
            offsets[channel] = self._size
            self._append(_packed(records.MessageIndex(channel, entries)))
        index = records.ChunkIndex(
            chunk_length=end - at,
            chunk_start_offset=at,
            compression="",
            compressed_size=size,
            uncompressed_size=size,
            message_start_time=self._chunk_ns,
            message_end_time=self.last_ns,
            message_index_length=self._size - end,
            message_index_offsets=offsets,
        )
        self._add_to_summary(Opcode.CHUNK_INDEX, _packed(index))
        self._chunk_at, self._index = 0, {}

    def _indexed_end(self) -> bytes:
        statistics = records.Statistics(
            attachment_count=0,
            metadata_count=0,
            channel_count=len(self._summary[Opcode.CHANNEL]),
            schema_count=len(self._summary[Opcode.SCHEMA]),
            chunk_count=len(self._summary[Opcode.CHUNK_INDEX]),
            channel_message_counts=self.counts,
            message_count=sum(self.counts.values()),
            message_start_time=self.first_ns,
            message_end_time=self.last_ns,
        )
        parts, offsets = [_packed(records.DataEnd(0))], []
        start = at = self._size + len(parts[0])
        for opcode, group in (self._summary | {Opcode.STATISTICS: [_packed(statistics)]}).items():
            parts.append(b"".join(group))
            offsets.append(records.SummaryOffset(opcode, at, len(parts[-1])))
            at += len(parts[-1])
        return b"".join([*parts, _packed(*offsets, records.Footer(start, at, 0)), MCAP0_MAGIC])

    def _put(self, content: bytes, at: int) -> None:
        data = memoryview(content)
        while data:
            written = os.pwrite(self._file.fileno(), data, at)
            data, at = data[written:], at + written
