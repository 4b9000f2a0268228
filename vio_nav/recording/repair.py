"""A whole copy of a recording of the node, with chunks, an index and true counts."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from vio_nav.core.errors import InputError
from vio_nav.core.settings import FILE_SETTINGS
from vio_nav.messages.typestore import STORE
from vio_nav.recording.bag import Bag
from vio_nav.recording.growing_bag import GrowingBag
from vio_nav.recording.node_recording import SETTINGS, copy_stem

FLUSH_BYTES = 8 << 20


def write_whole(bag: Bag, out: Path, on_message: Callable[[], object]) -> int:
    """Copy all that is readable of `bag` into the new folder `out`, and return the count of its messages."""
    if SETTINGS not in bag.types or any(kind not in STORE.types for kind in bag.types.values()):
        raise InputError(f"{bag.path} is not a recording of the node. For other bags, try `ros2 bag reindex`.")
    if os.path.lexists(out):
        raise InputError(f"{out} exists, and will not be overwritten. Give --out a new folder.")
    source = bag.path if bag.path.is_dir() else bag.path.parent
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".vio_nav_partial_", dir=out.parent) as scratch:
            (folder := Path(scratch, out.name)).mkdir()
            for name in FILE_SETTINGS:
                for file in source.glob(f"{copy_stem(name)}*"):
                    if file.is_file() and file.stem == copy_stem(name):
                        shutil.copyfile(file, folder / file.name)
            count = _copy_messages(bag, GrowingBag(folder), on_message)
            folder.rename(out)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another folder with --out.") from None
    return count


def _copy_messages(bag: Bag, copy: GrowingBag, on_message: Callable[[], object]) -> int:
    count = flushed = 0
    try:
        for record in bag.records(bag.types):
            copy.write(record.time_ns, record.topic, bag.types[record.topic], record.data)
            count += 1
            if copy.size_bytes > flushed + FLUSH_BYTES:
                flushed = copy.size_bytes
                copy.flush()
            on_message()
        copy.close()
    except BaseException:
        copy.abandon()
        raise
    return count
