"""Reads ROS 2 bags in SQLite without changing them, even when cut short or left with a write-ahead log."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from vio_nav.recording.container import LARGEST_RECORD_BYTES, Record

ERRORS = sqlite3.DatabaseError, UnicodeDecodeError, MemoryError  # the last two from a garbled schema or length
OVERSIZED = -1  # in place of a message's data


class SqliteFile:
    def __init__(self, path: Path) -> None:
        has_log = path.with_name(path.name + "-wal").exists()
        self._uri = path.resolve().as_uri() + ("?mode=ro" if has_log else "?immutable=1")
        self.damaged = self.has_oversized = False
        topics = {
            number: (name, kind)
            for number, name, kind in self._rows("SELECT id, name, type FROM topics")
            if isinstance(number, int) and isinstance(name, str) and isinstance(kind, str)
        }
        counts = Counter(number for (number,) in self._rows("SELECT topic_id FROM messages ORDER BY id"))
        self._topics = {number: topics[number][0] for number in counts if number in topics}
        self.types = dict(topics[number] for number in self._topics)
        self.counts = {name: counts[number] for number, name in self._topics.items()}

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        numbers = ",".join(str(int(number)) for number, topic in self._topics.items() if topic in topics)
        order = "id" if self.damaged else "timestamp, id"  # the index of a cut file is lost first
        content = f"CASE WHEN length(data) > {LARGEST_RECORD_BYTES} THEN {OVERSIZED} ELSE data END"
        query = f"SELECT timestamp, topic_id, {content} FROM messages WHERE topic_id IN ({numbers}) ORDER BY {order}"
        for time_ns, number, data in self._rows(query):
            if isinstance(time_ns, int) and number in self._topics and isinstance(data, bytes):
                yield Record(time_ns, self._topics[number], data)
            elif data == OVERSIZED:
                self.has_oversized = True
            else:  # a damaged page gives values of any type
                self.damaged = True

    def _rows(self, query: str) -> Iterator[Any]:
        try:
            with closing(sqlite3.connect(self._uri, uri=True)) as database:
                try:
                    database.execute("SELECT count(*) FROM sqlite_master")
                except ERRORS:
                    self.damaged = True
                    database.execute("PRAGMA writable_schema=ON")  # accepts a file shorter than its header says
                yield from database.execute(query)
        except ERRORS:
            self.damaged = True
