"""The names of the files that an imported bag's frames came from: `[stamp in ns, name]` as JSON in a String."""

import json
from contextlib import suppress

from vio_nav.messages import builders
from vio_nav.messages.typestore import deserialised
from vio_nav.recording.bag import Bag
from vio_nav.recording.bag_writer import Entry
from vio_nav.recording.node_recording import TEXT

TOPIC = "/vio/photo_names"


def entry(stamp_ns: int, name: str) -> Entry:
    return Entry(stamp_ns + 1000, TOPIC, builders.build("std_msgs/String", json.dumps([stamp_ns, name])))


def photo_names(bag: Bag) -> dict[int, str]:
    """Return the names by stamp. Empty for any other bag, and for photos that an earlier release imported."""
    names = {}
    for record in bag.records([TOPIC]) if bag.types.get(TOPIC) == TEXT else ():
        with suppress(Exception):  # garbled bytes fail in many ways
            stamp_ns, name = json.loads(deserialised(record.data, TEXT).data)
            names[int(stamp_ns)] = str(name)
    return names
