import itertools
import math
from fractions import Fraction

import av
import numpy as np
import pytest
from small_flight import FRAMES, IMAGE, RAW, assert_matches, bag_of, changed, pixels, run_on, samples_in

from vio_nav.core.samples import Frame
from vio_nav.messages.builders import build

FORMS = {
    "CompressedImage": (IMAGE, lambda head, name, data: build("sensor_msgs/CompressedImage", head, name, data)),
    "ffmpeg_image_transport": (
        f"{RAW}/ffmpeg",
        lambda head, name, data: build(
            "ffmpeg_image_transport_msgs/FFMPEGPacket", head, 384, 288, name, 0, 0, False, data
        ),
    ),
    "Foxglove": (
        "/down/video",
        lambda head, name, data: build("foxglove_msgs/CompressedVideo", head.stamp, "", data, name),
    ),
}


def as_video(form, name):
    codec = av.CodecContext.create("libx264" if "264" in name else "libx265", "w")
    codec.width, codec.height, codec.pix_fmt, codec.gop_size, codec.time_base = 384, 288, "yuv420p", 10, Fraction(1, 10)
    codec.options = {"tune": "zerolatency", "preset": "ultrafast", "crf": "20", "x265-params": "log-level=none"}
    numbers, (topic, make) = itertools.count(), FORMS[form]

    def encode(message):
        frame = av.VideoFrame.from_ndarray(pixels(message), "gray").reformat(format="yuv420p")
        frame.pts = next(numbers)
        (packet,) = codec.encode(frame)
        return make(message.header, name, np.frombuffer(bytes(packet), np.uint8))

    return changed(IMAGE, encode, topic)


def frames_in(bag):
    return [sample for sample in samples_in(bag)[0] if isinstance(sample, Frame)]


@pytest.mark.parametrize(
    ("form", "name"), [("CompressedImage", "h265"), ("ffmpeg_image_transport", "hevc_nvenc"), ("Foxglove", "h264")]
)
def test_packets_give_the_frames_that_were_encoded(form, name, tmp_path, small):
    for found, clean in zip(frames_in(bag_of(tmp_path, as_video(form, name))), frames_in(small / "bag"), strict=True):
        assert found.stamp_ns == clean.stamp_ns and np.corrcoef(found.image.ravel(), clean.image.ravel())[0, 1] > 0.95


def test_video_gives_nearly_the_clean_result(tmp_path, clean):
    assert_matches(run_on(tmp_path, as_video("ffmpeg_image_transport", "libx264")), clean, 1.0)


def test_a_recording_that_begins_between_keyframes_starts_at_the_next(tmp_path):
    recorded = as_video("CompressedImage", "h264")
    lost = [id(entry) for entry in recorded if entry.topic == IMAGE][:3]
    assert len(frames_in(bag_of(tmp_path, [entry for entry in recorded if id(entry) not in lost]))) == FRAMES - 10


def test_the_node_decodes_video(peer, tmp_path, clean):
    import live

    with live.node({"use_sim_time": True}):
        peer.wait_for_node()
        live.play(bag_of(tmp_path, as_video("CompressedImage", "h264")))
        live.wait_until(lambda: len(peer.received["/vio/pose"]) > 0.7 * FRAMES, 3)
    offline = {round(t, 3): position for t, *position in clean.poses[:, :4].tolist()}
    assert max(math.dist(p, offline[round(t, 3)]) for t, p in live.positions(peer.received["/vio/pose"]).items()) < 1.5
