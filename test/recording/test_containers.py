import math
import shutil
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from commands import run
from damage import capped, mutated
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from small_flight import (
    FRAMES,
    IMAGE,
    INFO,
    RAW,
    assert_matches,
    assert_same_samples,
    changed,
    entries,
    pixels,
    samples_in,
)

from vio_nav.core.errors import InputError
from vio_nav.core.samples import Frame
from vio_nav.messages.builders import raw_image
from vio_nav.messages.conversion import stamp_ns
from vio_nav.messages.typestore import STORE
from vio_nav.recording.bag_writer import write_entries


def ros2(path, storage, compression=None, recorded=None):
    writer = Writer(path, version=8, storage_plugin=storage)
    if compression:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    with writer:
        write_entries(writer, recorded or entries())
    return path


def ros1(path, compression=None, recorded=None):
    noetic, connections, writer = get_typestore(Stores.ROS1_NOETIC), {}, rosbag1.Writer(path.with_suffix(".bag"))
    writer.chunk_threshold = 200_000
    if compression:
        writer.set_compression(compression)
    with writer:
        for time_ns, topic, message in recorded or entries():
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=noetic)
            writer.write(connections[topic], time_ns, STORE.cdr_to_ros1(STORE.serialize_cdr(message, kind), kind))
    return path.with_suffix(".bag")


def mcap(path, compression=CompressionType.ZSTD, profile="ros2", recorded=None, **options):
    """Written by the format's own library, with a message type that nobody knows."""
    with path.with_suffix(".mcap").open("wb") as file:
        writer, channels = McapWriter(file, chunk_size=200_000, compression=compression, **options), {}
        writer.start(profile)
        unknown = writer.register_channel("/status", "cdr", writer.register_schema("acme/msg/Status", "ros2msg", b"?"))
        for time_ns, topic, message in recorded or entries():
            kind = message.__msgtype__
            name, encoding, data = kind, "cdr", STORE.serialize_cdr(message, kind)
            if profile == "ros1":
                name, encoding, data = kind.replace("/msg/", "/"), "ros1", STORE.cdr_to_ros1(data, kind)
            if topic not in channels:
                schema = writer.register_schema(name, f"{profile}msg", b"")
                channels[topic] = writer.register_channel(topic, encoding, schema)
            writer.add_message(channels[topic], time_ns, bytes(data), time_ns)
            writer.add_message(unknown, time_ns, b"\x00\x01\x00\x00??", time_ns)
        writer.finish()
    return path.with_suffix(".mcap")


def bare(path, storage):
    (file,) = (file for file in ros2(path, storage).iterdir() if file.suffix != ".yaml")
    return file.rename(path.parent / file.name)


def without_metadata(path, storage):
    (ros2(path, storage) / "metadata.yaml").unlink()
    return path


def split(path, storage):
    """Twelve parts, so that their order as text is the wrong one."""
    recorded = entries()
    size = len(recorded) // 12 + 1
    path.mkdir()
    for i in range(12):
        part = ros2(path.parent / f"flight_{i}", storage, recorded=recorded[i * size : (i + 1) * size])
        shutil.move(next(part.glob("flight_*")), path)
    return path


def split_with_metadata(path):
    names = sorted(
        (file.name for file in split(path, StoragePlugin.MCAP).iterdir()), key=lambda name: (len(name), name)
    )
    (path / "metadata.yaml").write_text(f"rosbag2_bagfile_information:\n  relative_file_paths: {names}\n")
    return path


FORMS = {
    "sqlite": lambda path: ros2(path, StoragePlugin.SQLITE3),
    "sqlite, compressed by file": lambda path: ros2(path, StoragePlugin.SQLITE3, CompressionMode.FILE),
    "sqlite, compressed by message": lambda path: ros2(path, StoragePlugin.SQLITE3, CompressionMode.MESSAGE),
    "mcap, compressed by file": lambda path: ros2(path, StoragePlugin.MCAP, CompressionMode.FILE),
    "mcap, zstd chunks": mcap,
    "mcap, lz4 chunks": lambda path: mcap(path, CompressionType.LZ4),
    "mcap, no chunks": lambda path: mcap(path, use_chunking=False),
    "mcap, with the ROS 1 profile": lambda path: mcap(path, profile="ros1"),
    "ros1": ros1,
    "ros1, bz2": lambda path: ros1(path, rosbag1.Writer.CompressionFormat.BZ2),
    "ros1, lz4": lambda path: ros1(path, rosbag1.Writer.CompressionFormat.LZ4),
    "bare mcap": lambda path: bare(path, StoragePlugin.MCAP),
    "bare db3": lambda path: bare(path, StoragePlugin.SQLITE3),
    "no metadata": lambda path: without_metadata(path, StoragePlugin.SQLITE3),
    "split sqlite": lambda path: split(path, StoragePlugin.SQLITE3),
    "split mcap, with metadata": split_with_metadata,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_same_samples(form, tmp_path, small):
    (tmp_path / "plain").mkdir()
    name = FORMS[form](tmp_path / "plain/relevé 2").name
    folder = (tmp_path / "plain").rename(tmp_path / "vol d'été #1 100%?")
    assert_same_samples(folder / name, small)


def test_paths_may_hold_any_characters(tmp_path, clean):
    result = run(FORMS["sqlite"](tmp_path / "a").rename(tmp_path / "vol d'été #1 100%?"), tmp_path / "résultat final")
    assert_matches(result, clean)
    assert not result.err


@pytest.mark.parametrize("form", ["bare mcap", "mcap, zstd chunks", "mcap, no chunks", "bare db3", "ros1", "ros1, lz4"])
def test_a_cut_bag_is_read_up_to_the_cut_and_earlier_estimates_stand(form, tmp_path, clean):
    file = FORMS[form](tmp_path / "flight")
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 7 // 10])
    result = run(file, tmp_path / "out")
    assert "cut short" in result.err
    assert 0.55 * FRAMES < len(result.poses) < 0.75 * FRAMES
    earlier = result.poses[:-1]  # the cut may take the inertial samples that bracket the last frame
    assert (earlier == clean.poses[: len(earlier)]).all()
    assert result.distance_from(clean) < 0.05


@cache
def whole_file(form):
    """The name and content of a bag of a few small images, so that damage often falls on its structure."""
    with TemporaryDirectory() as folder:
        file = FILES[form](Path(folder) / "flight", few_entries())
        return file.name, file.read_bytes()


def few_entries():
    def shrink(info):
        info.width, info.height, info.k = 16, 12, np.array([20.0, 0, 8, 0, 20, 6, 0, 0, 1])

    first = changed(INFO, shrink, among=entries()[:90])
    return changed(IMAGE, lambda message: raw_image(message.header, pixels(message)[:12, :16], "mono8"), RAW, first)


FILES = {
    "mcap": lambda path, recorded: next(ros2(path, StoragePlugin.MCAP, recorded=recorded).glob("*.mcap")),
    "mcap, zstd chunks": lambda path, recorded: mcap(path, recorded=recorded),
    "db3": lambda path, recorded: next(ros2(path, StoragePlugin.SQLITE3, recorded=recorded).glob("*.db3")),
    "ros1": lambda path, recorded: ros1(path, recorded=recorded),
}


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(form=st.sampled_from(sorted(FILES)), seed=st.integers(0, 2**32))
def test_any_damage_to_a_bag_gives_samples_or_a_refusal(form, seed, tmp_path_factory):
    name, data = whole_file(form)
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(mutated(data, np.random.default_rng(seed)))
    with capped():
        try:
            samples, _ = samples_in(path)
        except InputError as error:
            assert str(error).strip()
        else:
            assert samples and all(math.isfinite(sample.t) for sample in samples)


def test_a_missing_part_is_named(tmp_path):
    (split_with_metadata(tmp_path / "flight") / "flight_11.mcap").unlink()
    assert "flight_11.mcap" in str(samples_in(tmp_path / "flight")[1])


def test_a_write_ahead_log_left_by_a_crash_is_read(tmp_path, small):
    file, crashed = bare(tmp_path / "flight", StoragePlugin.SQLITE3), tmp_path / "crashed"
    crashed.mkdir()
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 300").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 300; PRAGMA journal_mode=WAL; BEGIN")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        database.execute("COMMIT")
        for name in (file.name, f"{file.name}-wal"):
            shutil.copy(tmp_path / name, crashed)
    assert_same_samples(crashed, small)


def test_a_last_part_that_the_metadata_lacks_is_read(tmp_path, small):
    metadata = split_with_metadata(tmp_path / "flight") / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace(", 'flight_11.mcap'", ""))
    assert_same_samples(tmp_path / "flight", small)


def cut_ros1(path, recorded):
    file = ros1(path, recorded=recorded)
    file.write_bytes(file.read_bytes()[:-20])
    return file


OVERSIZED = FILES | {
    "mcap, no chunks": lambda path, recorded: mcap(path, recorded=recorded, use_chunking=False),
    "mcap, no index": lambda path, recorded: mcap(path, recorded=recorded, use_statistics=False),
    "by message": lambda path, recorded: ros2(path, StoragePlugin.SQLITE3, CompressionMode.MESSAGE, recorded),
    "ros1, no index": cut_ros1,
}


@pytest.mark.parametrize("form", OVERSIZED)
def test_a_record_beyond_the_limit_is_skipped_and_named(form, tmp_path, monkeypatch):
    for module in ("bag", "mcap_file", "ros1_file", "sqlite_file"):
        monkeypatch.setattr(f"vio_nav.recording.{module}.LARGEST_RECORD_BYTES", 2 << 20)
    recorded, huge = few_entries(), np.zeros((2048, 1536), np.uint8)
    images = [i for i, entry in enumerate(recorded) if entry.topic == RAW]
    second = recorded[images[1]]
    recorded[images[1]] = second._replace(message=raw_image(second.message.header, huge, "mono8"))
    samples, notices = samples_in(OVERSIZED[form](tmp_path / "one", recorded))
    assert "limit of 2 MiB" in str(notices) and ("cut short" in str(notices)) == (form == "ros1, no index")
    frames = [sample.stamp_ns for sample in samples if isinstance(sample, Frame)]
    assert [stamp for stamp in frames if stamp >= stamp_ns(second.message)] == [
        stamp_ns(recorded[i].message) for i in images[2:]
    ]


def test_a_bag_whose_only_images_are_beyond_the_limit_is_refused_for_that(tmp_path, monkeypatch):
    monkeypatch.setattr("vio_nav.recording.sqlite_file.LARGEST_RECORD_BYTES", 2000)
    with pytest.raises(InputError, match="beyond the limit"):
        samples_in(FILES["db3"](tmp_path / "flight", entries()[:90]))
