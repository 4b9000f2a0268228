"""Reads MCAP files, by their index where they have one and from the front where they were cut short."""

import struct
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from io import SEEK_CUR, BytesIO
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

import lz4.frame
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import RecordLengthLimitExceeded
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, Footer, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk, get_chunk_data_stream

from vio_nav.recording.container import LARGEST_RECORD_BYTES, Record, from_ros1

RECORD_HEAD, MESSAGE_HEAD = struct.Struct("<BQ"), struct.Struct("<H4xQ8x")

_Message = tuple[int, int, bytes]  # the channel, the time of recording, and the data


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path, self.damaged, self.has_oversized = path, False, False
        summary = None
        with path.open("rb") as file, suppress(Exception):  # without its footer, any error may come
            summary = SeekingReader(file, record_size_limit=LARGEST_RECORD_BYTES).get_summary()
        if summary and summary.statistics and summary.channels and summary.schemas:
            self._chunks = sorted(summary.chunk_indexes, key=lambda chunk: chunk.message_start_time)
            schemas, channels, counts = summary.schemas, summary.channels, summary.statistics.channel_message_counts
        else:
            self._chunks, schemas, channels, counts = [], {}, {}, Counter()
            for record in self._from_the_front():
                if isinstance(record, Message):
                    counts[record.channel_id] += 1
                elif isinstance(record, Channel):
                    channels[record.id] = record
                elif isinstance(record, Schema):
                    schemas[record.id] = record
        self._topics: dict[int, str] = {}
        self._ros1: dict[int, str] = {}  # the types of the channels in its encoding
        self.types: dict[str, str] = {}
        self.counts: dict[str, int] = Counter()
        for number, channel in channels.items():
            if counts.get(number) and channel.schema_id in schemas and channel.message_encoding in ("cdr", "ros1"):
                name = schemas[channel.schema_id].name
                if channel.message_encoding == "ros1":
                    name = self._ros1[number] = name if "/msg/" in name else name.replace("/", "/msg/", 1)
                self._topics[number], self.types[channel.topic] = channel.topic, name
                self.counts[channel.topic] += counts[number]

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        wanted = {number: topic for number, topic in self._topics.items() if topic in topics}

        def chosen(messages: Iterable[_Message]) -> Iterator[Record]:
            for number, time_ns, data in messages:
                if number in wanted:
                    kind = self._ros1.get(number)
                    yield Record(time_ns, wanted[number], from_ros1(data, kind) if kind else data)

        if not self._chunks:
            yield from chosen(_messages_among(self._from_the_front()))
            return
        pending: list[Record] = []  # chunks may overlap in time
        with self._path.open("rb") as file:
            for index in self._chunks:
                if index.message_index_offsets and wanted.keys().isdisjoint(index.message_index_offsets):
                    continue
                ready = bisect_left(pending, index.message_start_time, key=itemgetter(0))
                yield from pending[:ready]
                file.seek(min(index.chunk_start_offset, self._path.stat().st_size))  # the index may be garbled
                if max(index.uncompressed_size, index.chunk_length) > LARGEST_RECORD_BYTES:
                    self.has_oversized, pending = True, pending[ready:]
                    continue
                chunk = next(self._until_the_cut(file), None)
                pending = [*pending[ready:], *chosen(_messages_of(chunk) or _messages_among(self._unpacked(chunk)))]
                pending.sort(key=itemgetter(0))
        yield from pending

    def _from_the_front(self) -> Iterator[Any]:
        record = None
        with self._path.open("rb") as file:
            end = file.seek(8)
            for record in self._until_the_cut(file):
                end = file.tell()
                yield from self._unpacked(record) if isinstance(record, Chunk) else [record]
            file.seek(end)
            if not isinstance(record, Footer) and (chunk := _cut_chunk(file)):
                yield from self._unpacked(chunk)
        self.damaged |= not isinstance(record, Footer)

    def _until_the_cut(self, file: IO[bytes]) -> Iterator[Any]:
        """Yield the records up to the first that cannot be read, and skip whole ones that are beyond the limit."""
        reader = StreamReader(file, skip_magic=True, emit_chunks=True, record_size_limit=LARGEST_RECORD_BYTES)
        with suppress(Exception):  # the library has no one error for a record that is cut or garbled
            while True:
                with suppress(RecordLengthLimitExceeded):
                    yield from reader.records
                    return
                file.seek(-RECORD_HEAD.size, SEEK_CUR)
                file.seek(RECORD_HEAD.unpack(file.read(RECORD_HEAD.size))[1] - 1, SEEK_CUR)
                if not file.read(1):
                    return
                self.has_oversized = True

    def _unpacked(self, chunk: object) -> list[Any]:
        """Unpack a chunk's records, or as many as can be saved."""
        if isinstance(chunk, Chunk) and chunk.compression and chunk.uncompressed_size > LARGEST_RECORD_BYTES:
            self.has_oversized = True
            return []
        if isinstance(chunk, Chunk) and chunk.uncompressed_size <= LARGEST_RECORD_BYTES:
            with suppress(Exception):
                if chunk.compression or len(chunk.data) == chunk.uncompressed_size:
                    return breakup_chunk(chunk)
            self.damaged = True
            with suppress(Exception):
                data, size = chunk.data, chunk.uncompressed_size
                if chunk.compression == "zstd":
                    data = zstandard.ZstdDecompressor().stream_reader(data).read(size)
                elif chunk.compression == "lz4":
                    data = lz4.frame.LZ4FrameDecompressor().decompress(data, size)
                return list(self._until_the_cut(BytesIO(data)))[
                    : -1 if chunk.compression else None
                ]  # its end may be garbled
        self.damaged = True
        return []


def _cut_chunk(file: IO[bytes]) -> Chunk | None:
    """Read what there is of a chunk that begins here."""
    with suppress(Exception):
        opcode, length = RECORD_HEAD.unpack(file.read(RECORD_HEAD.size))
        if opcode == Opcode.CHUNK and length <= LARGEST_RECORD_BYTES:
            return Chunk.read(ReadDataStream(BytesIO(file.read(length))))
    return None


def _messages_among(records: Iterable[Any]) -> Iterator[_Message]:
    return ((each.channel_id, each.log_time, each.data) for each in records if isinstance(each, Message))


def _messages_of(chunk: Any) -> list[_Message]:
    """Parse a sound chunk's messages, four times as fast as the library. Empty if anything is amiss."""
    messages, at = [], 0
    with suppress(Exception):
        if chunk.uncompressed_size <= LARGEST_RECORD_BYTES:
            stream, size = get_chunk_data_stream(chunk)
            data = stream.read(size)
            while at < size:
                opcode, length = RECORD_HEAD.unpack_from(data, at)
                start, at = at + RECORD_HEAD.size, at + RECORD_HEAD.size + length
                if opcode == Opcode.MESSAGE:
                    number, time_ns = MESSAGE_HEAD.unpack_from(data, start)
                    messages.append((number, time_ns, data[start + MESSAGE_HEAD.size : at]))
            if at == size == chunk.uncompressed_size:
                return messages
    return []
