"""The interface that the readers of the three bag formats share."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

from vio_nav.messages.typestore import STORE

LARGEST_RECORD_BYTES = 1 << 29


class Record(NamedTuple):
    time_ns: int  # when it was recorded
    topic: str
    data: bytes  # CDR


def from_ros1(data: bytes, type_name: str) -> bytes:
    try:
        return bytes(STORE.ros1_to_cdr(data, type_name))
    except Exception:  # garbled: whoever deserialises it will count it
        return b""


class Container(Protocol):
    """One file of a bag."""

    types: dict[str, str]  # by topic, of the topics that have messages
    counts: dict[str, int]
    damaged: bool  # cut short or partly unreadable; may turn true while reading
    has_oversized: bool  # a record beyond LARGEST_RECORD_BYTES was skipped; likewise

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        """Yield the messages of these topics, in the order of recording."""
