"""Decodes Image and CompressedImage messages to 8-bit grey images of a working size."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cv2
import numpy as np

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.image_size import JPEG_START, MOST_PIXELS, encoded_size

NEAR_ENOUGH = 0.9  # of the working size, where that is quicker
NARROW_LEVELS, MOST_GAIN = 48, 4.0  # an image with fewer grey levels is stretched


class Layout(NamedTuple):
    channels: int
    itemsize: int
    grey: int | None  # OpenCV's conversion, or None for the first channel as it is


def _layouts() -> dict[str, Layout]:
    kinds = {
        "mono": (1, None),
        "rgb": (3, cv2.COLOR_RGB2GRAY),
        "bgr": (3, cv2.COLOR_BGR2GRAY),
        "rgba": (4, cv2.COLOR_RGBA2GRAY),
        "bgra": (4, cv2.COLOR_BGRA2GRAY),
        "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),  # OpenCV names a pattern by its second row and column
        "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
        "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
        "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    }
    layouts: dict[str, Layout] = {}
    for bits in (8, 16):
        layouts |= {f"{name}{bits}": Layout(channels, bits // 8, grey) for name, (channels, grey) in kinds.items()}
        layouts |= {f"{bits}uc{kinds[name][0]}": layouts[f"{name}{bits}"] for name in ("mono", "bgr", "bgra")}
    layouts |= dict.fromkeys(("yuv422", "uyvy"), Layout(2, 1, cv2.COLOR_YUV2GRAY_UYVY))
    layouts |= dict.fromkeys(("yuv422_yuy2", "yuyv"), Layout(2, 1, cv2.COLOR_YUV2GRAY_YUY2))
    return layouts | dict.fromkeys(("nv12", "nv21", "nv24"), Layout(1, 1, None))  # the luma plane comes first


LAYOUTS = _layouts()
REDUCED = {8: cv2.IMREAD_REDUCED_GRAYSCALE_8, 4: cv2.IMREAD_REDUCED_GRAYSCALE_4, 2: cv2.IMREAD_REDUCED_GRAYSCALE_2}

Unpacker = Callable[[Any], np.ndarray]


def layout_of(encoding: str) -> Layout:
    layout = LAYOUTS.get(encoding.strip().lower())
    if layout is None:
        raise InputError(
            f"The image encoding {encoding[:40]!r} is not supported. Publish mono, RGB, BGR, Bayer or YUV images."
        )
    return layout


def unpack(message: Any) -> np.ndarray:
    """View an Image's pixels as (height, width[, channels]), without a copy where the layout allows."""
    channels, itemsize, _ = layout_of(message.encoding)
    height, row_bytes = message.height, message.width * channels * itemsize
    data, step = np.frombuffer(message.data, np.uint8), message.step or row_bytes
    if message.encoding.lower().startswith("nv") and len(data) < 1.5 * height * step:
        step = row_bytes  # some drivers count the chroma plane into the step
    if step < row_bytes or len(data) < step * (height - 1) + row_bytes:
        raise _corrupt(f"{len(data)} bytes do not make {message.width}x{height} {message.encoding} with step {step}")
    dtype = np.dtype(f"{'>' if message.is_bigendian else '<'}u{itemsize}")
    pixels = np.ndarray((height, message.width, channels), dtype, data, 0, (step, channels * itemsize, itemsize))
    return np.ascontiguousarray(pixels[..., 0] if channels == 1 else pixels, dtype.newbyteorder("="))


def decode(
    message: Any, camera: Camera, working_size_px: int, unpacker: Unpacker = unpack
) -> tuple[np.ndarray, Camera]:
    """Decode a message to a grey image of at most the working size, and scale `camera` with it."""
    if hasattr(message, "encoding"):
        _check_size(message.width, message.height, camera)
        grey = layout_of(message.encoding).grey
        image = unpacker(message)
    else:
        image, grey, camera = _decompress(message, camera, working_size_px)
    try:
        image = image if grey is None else cv2.cvtColor(image, grey)
    except cv2.error:
        raise _corrupt("its size does not suit its encoding") from None
    image = image if image.dtype == np.uint8 else eight_bits(image)
    scale = working_size_px / max(image.shape)
    if scale >= 1:
        return image, camera
    factor = 2 ** math.ceil(math.log2(1 / scale))
    if factor * scale * NEAR_ENOUGH <= 1 and not (camera.width % factor or camera.height % factor):
        scale = 1 / factor  # averaging whole pixels is eight times as fast
    width, height = max(round(camera.width * scale), 1), max(round(camera.height * scale), 1)
    return cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA), camera.resized(width, height)


def eight_bits(image: np.ndarray) -> np.ndarray:
    """Reduce a 16-bit image to 8 bits, by the range that it uses.

    10, 12 or 14 bits may be all that is used of 16, and a thermal camera's counts span far less.
    """
    sample = image[::4, ::4].ravel()
    ranks = [len(sample) // 200, len(sample) * 199 // 200]  # but for dead and hot pixels
    darkest, brightest = map(int, np.partition(sample, ranks)[ranks])
    shift = max((brightest.bit_length() + 1) // 2 * 2, 8) - 8
    if shift and (brightest - darkest) >> shift < NARROW_LEVELS:
        gain = min(220 / max(brightest - darkest, 1), MOST_GAIN)
        return np.clip((image.astype(np.float32) - darkest) * gain + 16, 0, 255).astype(np.uint8)
    return np.minimum(np.right_shift(image, shift), 255).astype(np.uint8)


def _decompress(message: Any, camera: Camera, working_size_px: int) -> tuple[np.ndarray, int | None, Camera]:
    data = np.frombuffer(message.data, np.uint8)
    is_jpeg = data.data[:2] == JPEG_START
    if (size := encoded_size(data.data)) is None:
        raise _corrupt("the JPEG is cut short" if is_jpeg else "it is neither JPEG nor PNG")
    width, height = size
    _check_size(width, height, camera)
    bayer = re.match(r"bayer_[rgb]{4}(8|16)", message.format)
    mosaic = LAYOUTS.get(bayer[0]) if bayer and not re.search(r"(bgr|rgb)a?\d", message.format[bayer.end() :]) else None
    factor = next((k for k in REDUCED if max(width, height) / k >= NEAR_ENOUGH * working_size_px), 1)
    factor = factor if is_jpeg and not mosaic else 1  # a JPEG can be decoded straight to a smaller size
    flags = REDUCED.get(factor, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH) | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(data, flags)
    except cv2.error:
        image = None
    if image is None:
        raise _corrupt("it does not decode")
    if factor > 1:
        height, width = image.shape
        camera = replace(camera, width=width * factor, height=height * factor).resized(width, height)
    return image, mosaic.grey if mosaic else None, camera


def _check_size(width: int, height: int, camera: Camera) -> None:
    if width * height == 0:
        raise _corrupt("it is empty")
    if width * height > MOST_PIXELS:
        raise InputError(
            f"An image of {width}x{height} is too large: the limit is {MOST_PIXELS // 10**6} megapixels. "
            "Scale it down in the camera driver."
        )
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"The calibration is for another image size: {camera.width}x{camera.height}, but the image is "
            f"{width}x{height}. Calibrate at this size, or give the binning and region of interest in CameraInfo."
        )


def _corrupt(reason: str) -> InputError:
    return InputError(f"An image is corrupt: {reason}. Check the camera driver and its link.")
