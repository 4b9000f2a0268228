"""Reads a bag in any container, whole or split, as one stream of records."""

import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

import zstandard

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_yaml
from vio_nav.recording.container import LARGEST_RECORD_BYTES, Container, Record

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
BAG_FILE = re.compile(r"[^.].*\.(mcap|db3|bag)(\.zstd?|\.active)?", re.IGNORECASE)


class Bag:
    def __init__(self, path: Path, notices: Notices) -> None:
        self.path, self._notices = path, notices
        self.oversized = ""  # the cause and the remedy, once a record has been skipped for its size
        self._scratch: tempfile.TemporaryDirectory[str] | None = None  # removed when the bag is collected
        try:
            paths = self._files()
            opened = [(file, self._open(file)) for file in paths]
        except OSError as error:
            raise InputError(f"Cannot read the bag {path}: {error.strerror}. Check the path.") from None
        self._parts = [(file, part) for file, part in opened if part]
        if not self._parts:
            raise InputError(f"{path} is not a bag. Give a ROS 2 bag folder, or a .mcap, .db3 or ROS 1 .bag file.")
        for file, part in opened:
            if part:
                self._report_losses(file, part)
            else:
                self._report_damage(file)
        self.types = {topic: kind for _, part in self._parts for topic, kind in part.types.items()}
        self.counts: Counter[str] = sum((Counter(part.counts) for _, part in self._parts), Counter())
        if not self.types:
            cause = self.oversized or "It is empty, or was cut at its very start."
            raise InputError(f"The bag {path} holds no readable messages. {cause}")

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        for file, part in self._parts:
            if not part.types.keys().isdisjoint(topics):
                for record in part.records(topics):
                    if whole := _decompressed(record) if record.data[:4] == ZSTD_MAGIC else record:
                        yield whole
                    else:
                        part.has_oversized = True
            self._report_losses(file, part)

    def _report_losses(self, file: Path, part: Container) -> None:
        if part.damaged:
            self._report_damage(file)
        if part.has_oversized and not self.oversized:
            cause = (
                f"The bag file {file.name} has a message or a chunk of messages beyond the limit of "
                f"{LARGEST_RECORD_BYTES / 2**20:g} MiB, which is skipped."
            )
            remedy = "Record smaller images or chunks, and leave out topics that are not needed."
            self.oversized = f"{cause} {remedy}"
            self._notices.add("oversized", cause, remedy)

    def _report_damage(self, file: Path) -> None:
        if not self._notices.count(f"damaged:{file.name}"):
            self._notices.add(
                f"damaged:{file.name}",
                f"The bag file {file.name} is cut short (truncated), damaged or missing. What is readable is used.",
                "Stop the recorder before the power goes.",
            )

    def _files(self) -> list[Path]:
        folder = self.path.parent if self.path.name == "metadata.yaml" else self.path
        if not folder.is_dir():
            return [folder]
        found = {path.name: path for path in folder.iterdir() if BAG_FILE.fullmatch(path.name) and path.is_file()}
        with suppress(InputError, KeyError, TypeError):  # the files say all that the metadata does, except their order
            listed = read_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
            names = [Path(name).name for name in listed]
            if found.keys() & names:
                for name in set(names) - found.keys():
                    self._report_damage(folder / name)
                series = {re.sub(r"_\d+\.", ".", name) for name in names}  # stale metadata lacks its last parts
                later = [name for name in found.keys() - names if re.sub(r"_\d+\.", ".", name) in series]
                return [found[name] for name in names + sorted(later, key=_by_number) if name in found]
        inner = [] if found else sorted(folder.glob("*/metadata.yaml"))
        if inner:
            raise InputError(f"{folder} is not a bag, but holds one. Give {inner[0].parent}.")
        plain = [path for path in found.values() if path.stem not in found]  # not both x.db3 and x.db3.zstd
        return sorted(plain, key=lambda path: _by_number(path.name))

    def _open(self, path: Path) -> Container | None:
        with path.open("rb") as file:
            magic = file.read(16)
        if magic.startswith(b"\x89MCAP"):
            from vio_nav.recording.mcap_file import McapFile

            return McapFile(path)
        if magic.startswith(b"SQLite format 3"):
            from vio_nav.recording.sqlite_file import SqliteFile

            return SqliteFile(path)
        if magic.startswith(b"#ROSBAG V2.0"):
            from vio_nav.recording.ros1_file import Ros1File

            return Ros1File(path)
        if magic.startswith(ZSTD_MAGIC) and path.suffix.lower().startswith(".zst"):
            return self._open(self._unpacked(path))
        return None

    def _unpacked(self, path: Path) -> Path:
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="vio_nav_")
        target = Path(self._scratch.name) / path.stem
        with path.open("rb") as source, target.open("wb") as sink, suppress(zstandard.ZstdError):
            shutil.copyfileobj(zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True), sink)
        return target


def _by_number(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _decompressed(record: Record) -> Record | None:
    """Decompress a message. None if it is beyond the limit, and one with no data if it is garbled."""
    with suppress(zstandard.ZstdError):
        if zstandard.frame_content_size(record.data) > LARGEST_RECORD_BYTES:
            return None
        return record._replace(data=zstandard.decompress(record.data, LARGEST_RECORD_BYTES))
    return record._replace(data=b"")
