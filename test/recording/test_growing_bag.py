"""The form of the node's recordings, closed and cut short, and the command that makes a cut one whole."""

import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import yaml
from commands import assert_refused, run, vio_nav
from mcap.reader import SeekingReader
from mcap.records import MessageIndex
from mcap.stream_reader import StreamReader
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from vio_nav.core.errors import Notices
from vio_nav.messages import builders
from vio_nav.messages.typestore import STORE, as_written, deserialised
from vio_nav.recording import growing_mcap
from vio_nav.recording.bag import Bag
from vio_nav.recording.bag_writer import Entry, write_bag
from vio_nav.recording.growing_bag import GrowingBag

RELEASED = Path(__file__).parents[1] / "released"  # recording/ is 5968893's, and recording.tum its replay of that
OLD = Bag(RELEASED / "recording", Notices())
RANGE = "sensor_msgs/msg/Range"


def contents(path):
    bag = Bag(path, Notices())
    return [(time_ns, topic, as_written(data, bag.types[topic])) for time_ns, topic, data in bag.records(bag.types)]


@pytest.fixture
def grown(tmp_path, monkeypatch):
    """The released recording's messages in an open bag of small chunks, and the file's size after each flush."""
    monkeypatch.setattr(growing_mcap, "CHUNK_BYTES", 10_000)
    (folder := tmp_path / "flight").mkdir()
    bag, sizes = GrowingBag(folder), []
    for k, (time_ns, topic, data) in enumerate(OLD.records(OLD.types)):
        bag.write(time_ns, topic, OLD.types[topic], data)
        bag.flush() if k % 20 else bag.sync()
        sizes.append((folder / "flight_0.mcap").stat().st_size)
    yield bag, folder, sizes
    bag.abandon()


def assert_is_indexed(folder):
    """By the MCAP library's reader, and by the one in rosbags."""
    wanted, path = contents(OLD.path), next(folder.glob("*.mcap"))
    with path.open("rb") as file:
        summary = SeekingReader(file).get_summary()
        assert len(summary.chunk_indexes) == summary.statistics.chunk_count > 2
        file.seek(0)
        read = SeekingReader(file, validate_crcs=True).iter_messages()
        assert [(message.log_time, channel.topic, message.data) for _, channel, message in read] == wanted
        for chunk in summary.chunk_indexes:
            for channel, offset in chunk.message_index_offsets.items():
                file.seek(offset)
                index = next(StreamReader(file, skip_magic=True).records)
                assert isinstance(index, MessageIndex) and index.channel_id == channel
                for time_ns, place in index.records:
                    at = chunk.chunk_start_offset + chunk.chunk_length - chunk.compressed_size + place
                    assert struct.unpack("<B8xH4xQ", os.pread(file.fileno(), 23, at)) == (5, channel, time_ns)
    with AnyReader([folder]) as reader:
        assert reader.message_count == len(list(reader.messages())) == len(wanted)
    assert contents(folder) == wanted


def test_a_closed_recording_has_chunks_and_an_index_and_is_as_large_as_it_said(grown):
    bag, folder, _ = grown
    said = bag.size_bytes
    bag.close()
    assert_is_indexed(folder)
    assert (folder / "flight_0.mcap").stat().st_size == pytest.approx(said, abs=1000)


def test_a_killed_recorder_has_lost_nothing_that_it_flushed_for_any_reader(grown):
    _, folder, _ = grown
    assert contents(folder) == contents(OLD.path)
    with AnyReader([folder]) as reader:
        assert len(list(reader.messages())) == sum(OLD.counts.values())


def test_a_file_that_is_cut_anywhere_keeps_every_message_before_the_cut(grown, tmp_path):
    bag, folder, sizes = grown
    bag.close()
    whole, wanted = (folder / "flight_0.mcap").read_bytes(), contents(OLD.path)
    for count in range(1, len(sizes), 7):
        (tmp_path / "cut.mcap").write_bytes(whole[: sizes[count - 1] - len(growing_mcap.UNINDEXED_END) + 5])
        assert contents(tmp_path / "cut.mcap") == wanted[:count]


def test_repair_makes_a_cut_recording_whole_and_leaves_it_as_it_was(grown, tmp_path):
    _, folder, sizes = grown
    os.truncate(folder / "flight_0.mcap", sizes[-1] - 20)
    (folder / "calibration.yaml").write_text("the lens")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    outcome = vio_nav("repair", folder, "--out", tmp_path / "whole")
    assert outcome.code == 0 and "cut short" in outcome.err
    assert_is_indexed(tmp_path / "whole")
    assert (tmp_path / "whole/calibration.yaml").read_text() == "the lens"
    assert before == {file: file.read_bytes() for file in folder.iterdir()}
    assert_refused(vio_nav("repair", folder, "--out", folder), "will not be overwritten")
    assert_refused(vio_nav("repair", folder, "--out", folder / "calibration.yaml/x"), "Cannot write")
    write_bag(tmp_path / "other", [Entry(1, "/baro", builders.pressure(1, 1e5))])
    assert_refused(vio_nav("repair", tmp_path / "other", "--out", tmp_path / "x"), "not a recording")
    assert {each.name for each in tmp_path.iterdir()} == {"flight", "whole", "other"}


def test_a_recording_of_5968893_replays_alike_and_so_does_its_repaired_copy(tmp_path):
    old = shutil.copytree(OLD.path, tmp_path / "old")
    result, then = run(old, tmp_path / "out"), np.loadtxt(RELEASED / "recording.tum")
    assert (result.poses[:, 0] == then[:, 0]).all() and np.abs(result.poses - then).max() < 0.2
    assert result.summary["settings"]["camera.position_m"] == [0.1, 0, 0] and "cut short" not in result.err
    assert vio_nav("repair", old, "--out", tmp_path / "new").code == 0
    assert (run(tmp_path / "new", tmp_path / "again").poses == result.poses).all()


@pytest.fixture(params=["recorded", "written"])
def either_bag(request, grown, tmp_path):
    """By the recorder, or as `simulate` and `import` write one."""
    grown[0].close()
    if request.param == "recorded":
        return grown[1]
    records = OLD.records(OLD.types)
    write_bag(tmp_path / "bag", (Entry(t, topic, deserialised(data, OLD.types[topic])) for t, topic, data in records))
    return tmp_path / "bag"


def test_what_is_sent_only_once_is_marked_as_latched(either_bag):
    information = yaml.safe_load((either_bag / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    topics = [each["topic_metadata"] for each in information["topics_with_message_count"]]
    offered = {each["name"]: each["offered_qos_profiles"] for each in topics}
    with next(either_bag.glob("*.mcap")).open("rb") as file:
        channels = SeekingReader(file).get_summary().channels.values()
    assert offered == {each.topic: each.metadata["offered_qos_profiles"] for each in channels}
    assert {name for name, text in offered.items() if text} == {"/tf_static", "/camera/camera_info"}
    (qos,) = yaml.safe_load(offered["/tf_static"])
    assert (qos["reliability"], qos["durability"]) == (1, 1)  # reliable and transient local, as Humble numbers them


def test_a_range_is_written_as_jazzy_reads_it(either_bag):
    from rclpy.serialization import deserialize_message
    from sensor_msgs.msg import Range

    with AnyReader([either_bag]) as reader:
        each, _, data = next(reader.messages([each for each in reader.connections if each.msgtype == RANGE]))
        assert reader.deserialize(data, each.msgtype).variance == 0
    assert deserialize_message(bytes(data), Range).range == deserialised(data, RANGE).range == 50


@pytest.mark.parametrize("frame", ["", "a", "ab", "abc", "abcd"])
@pytest.mark.parametrize("is_little", [True, False])
def test_a_range_gets_a_variance_only_if_it_has_none(frame, is_little):
    message = builders.build("sensor_msgs/Range", builders.header(1, frame), 1, 0.0, 0.0, 9.0, 5.0)
    data = as_written(bytes(STORE.serialize_cdr(message, RANGE, little_endian=is_little)), RANGE)
    assert get_typestore(Stores.ROS2_JAZZY).deserialize_cdr(data, RANGE).range == 5 and as_written(data, RANGE) == data
