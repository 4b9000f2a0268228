from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_flight import (
    FRAMES,
    IMAGE,
    INFO,
    RAW,
    assert_matches,
    assert_same_samples,
    bag_of,
    changed,
    entries,
    pixels,
    run_on,
)

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.messages import images
from vio_nav.messages.builders import build, header, raw_image

HEAD = header(0, "")


def colour(grey, order="rgb", dtype="u1"):
    """A tinted image, so that the channels differ."""
    gains = {"r": 1.0, "g": 0.9, "b": 0.5, "a": 0.0}
    return np.dstack([grey * gains[name] for name in order]).round().astype(dtype)


def mosaic(grey, pattern):
    rgb, result = colour(grey, dtype=grey.dtype), np.empty_like(grey)
    for i, name in enumerate(pattern):
        result[i // 2 :: 2, i % 2 :: 2] = rgb[i // 2 :: 2, i % 2 :: 2, "rgb".index(name)]
    return result


def padded(message, by):
    rows = np.pad(message.data.reshape(message.height, -1), ((0, 0), (0, by)), constant_values=255)
    return replace(message, step=message.step + by, data=rows.ravel())


def nv21(head, grey):
    message = raw_image(head, grey, "nv21")
    return replace(message, data=np.concatenate([message.data, np.full(grey.size // 2, 128, np.uint8)]))


def compressed(head, image, extension, words):
    return build("sensor_msgs/CompressedImage", head, words, cv2.imencode(extension, image)[1].ravel())


def deep(grey, bits):
    return grey.astype(np.uint16) << (bits - 8)


def hot(image):
    image[0, 0] = 65535
    return image


SAME_PIXELS = {
    "mono8": lambda h, g: raw_image(h, g, "mono8"),
    "8UC1, padded": lambda h, g: padded(raw_image(h, g, "8UC1"), 13),
    "mono16": lambda h, g: raw_image(h, deep(g, 16), "mono16"),
    "mono16, big-endian and padded": lambda h, g: padded(raw_image(h, deep(g, 16).astype(">u2"), "mono16"), 3),
    "10 bits in mono16": lambda h, g: raw_image(h, deep(g, 10), "mono16"),
    "12 bits in mono16": lambda h, g: raw_image(h, deep(g, 12), "mono16"),
    "10 bits and a hot pixel": lambda h, g: raw_image(h, hot(deep(g, 10)), "mono16"),
    "yuv422": lambda h, g: raw_image(h, np.dstack([np.full_like(g, 128), g]), "yuv422"),
    "yuyv": lambda h, g: raw_image(h, np.dstack([g, np.full_like(g, 128)]), "yuv422_yuy2"),
    "nv21": nv21,
    "png": lambda h, g: compressed(h, g, ".png", "mono8; png compressed "),
    "png, 16 bits": lambda h, g: compressed(h, deep(g, 12), ".png", "mono16; png compressed "),
}
OTHER_PIXELS = {
    "rgb8": lambda h, g: raw_image(h, colour(g), "rgb8"),
    "bgr16": lambda h, g: raw_image(h, colour(deep(g, 16), "bgr", "u2"), "bgr16"),
    "bayer_rggb8": lambda h, g: raw_image(h, mosaic(g, "rggb"), "bayer_rggb8"),
    "bayer_grbg16": lambda h, g: raw_image(h, mosaic(deep(g, 12), "grbg"), "bayer_grbg16"),
    "thermal": lambda h, g: raw_image(h, hot(7_800 + g.astype(np.uint16) // 2), "mono16"),
    "colour jpeg": lambda h, g: compressed(h, colour(g, "bgr"), ".jpg", "rgb8; jpeg compressed bgr8"),
    "jpeg from an old publisher": lambda h, g: compressed(h, colour(g, "bgr"), ".jpg", "jpeg"),
}


def encoded(form):
    make, topic = (SAME_PIXELS | OTHER_PIXELS)[form], IMAGE if "png" in form or "jpeg" in form else RAW
    return changed(IMAGE, lambda message: make(message.header, pixels(message)), topic)


@pytest.mark.parametrize("form", SAME_PIXELS)
def test_a_lossless_encoding_gives_the_same_frames(form, tmp_path, small):
    assert_same_samples(bag_of(tmp_path, encoded(form)), small)


@pytest.mark.parametrize("form", OTHER_PIXELS)
def test_any_other_encoding_gives_nearly_the_clean_result(form, tmp_path, clean):
    result = run_on(tmp_path, encoded(form))
    assert_matches(result, clean, 1.0)
    assert result.summary["states"]["tracking"] == clean.summary["states"]["tracking"] >= FRAMES - 2


def test_a_large_image_is_scaled_down_with_its_intrinsics(tmp_path, clean):
    def enlarged(message):
        return compressed(message.header, cv2.resize(pixels(message), None, fx=5, fy=5), ".jpg", "jpeg")

    def calibration(message):
        message.width, message.height = 5 * message.width, 5 * message.height
        message.k = (np.array([[5, 0, 2], [0, 5, 2], [0, 0, 1]]) @ message.k.reshape(3, 3)).ravel()

    recorded = changed(INFO, calibration, among=changed(IMAGE, enlarged))
    assert_matches(run_on(tmp_path, recorded, {"camera.working_size_px": 400}), clean, 1.0)


def test_corrupt_images_are_skipped_and_counted(tmp_path, clean):
    recorded = entries()
    frames = [entry.message for entry in recorded if entry.topic == IMAGE]
    frames[10].data, frames[30].data, frames[50].data = frames[10].data[:2000], frames[30].data[:0], frames[50].data[9:]
    result = run_on(tmp_path, recorded)
    assert_matches(result, clean, 0.3, FRAMES - 3)
    assert result.summary["skipped_images"] == 3 and "corrupt" in result.err


def decoded(message, width, height):
    return images.decode(message, Camera(width, height, 100, 100, 0, 0), 1024)[0]


@pytest.mark.parametrize("name", ["rgb", "bgr", "rgba", "bgra", "rggb", "bggr", "gbrg", "grbg"])
def test_channels_are_weighted_by_their_colour(name):
    flat, is_bayer = np.full((8, 8), 200, np.uint8), len(name) == 4 and "a" not in name
    message = raw_image(
        HEAD, *((mosaic(flat, name), f"bayer_{name}8") if is_bayer else (colour(flat, name), f"{name}8"))
    )
    assert decoded(message, 8, 8)[4, 4] == pytest.approx(0.299 * 200 + 0.587 * 180 + 0.114 * 100, abs=1)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(sorted(images.LAYOUTS)), st.integers(1, 20), st.integers(1, 20), st.integers(0, 9), st.booleans()
)
def test_any_layout_unpacks_to_the_pixels_that_were_packed(encoding, width, height, padding, big_endian):
    channels, itemsize, _ = images.LAYOUTS[encoding]
    values = np.random.default_rng(width).integers(0, 256**itemsize, (height, width, channels))
    message = padded(raw_image(HEAD, values.astype(f"{'>' if big_endian else '<'}u{itemsize}"), encoding), padding)
    if encoding.startswith("nv"):
        message.data = np.tile(message.data, 2)  # the chroma plane
    assert (images.unpack(message).reshape(values.shape) == values).all()


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from([*sorted(images.LAYOUTS), "", "32FC1"]), *[st.integers(0, 12)] * 3, st.binary(max_size=600))
def test_any_raw_message_is_decoded_or_refused(encoding, width, height, step, data):
    message = build("sensor_msgs/Image", HEAD, height, width, encoding, 0, 8 * step, np.frombuffer(data, np.uint8))
    assert_decoded_or_refused(message, width, height)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.sampled_from([".jpg", ".png"]), st.integers(0, 700), st.binary(max_size=4), st.integers(0, 900))
def test_any_damage_to_a_compressed_image_is_decoded_or_refused(extension, at, garbage, length):
    message = compressed(HEAD, np.random.default_rng(0).integers(0, 255, (24, 32), np.uint8), extension, "")
    data = bytes(message.data)
    message.data = np.frombuffer((data[:at] + garbage + data[at + len(garbage) :])[: 2 * length], np.uint8)
    assert_decoded_or_refused(message, 32, 24)


def assert_decoded_or_refused(message, width, height):
    try:
        image = decoded(message, width, height)
    except InputError as error:
        assert "image" in str(error)
    else:
        assert image.shape == (height, width) and image.dtype == np.uint8
