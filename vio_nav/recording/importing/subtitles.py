"""Reads the flight data in a DJI video's .SRT, on the video's own clock."""

import math
import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Attitude, Fix, Height
from vio_nav.core.text_files import read_text
from vio_nav.messages.conversion import fix_sample
from vio_nav.recording.importing.source import attitude_of

LARGEST_BYTES, LONGEST_BLOCK = 128 << 20, 2000
NUMBER = r"\s*([-+]?\d{1,9}(?:\.\d+)?)"
DECIMAL_COMMA = re.compile(r"([a-z] ?: ?[-+]?\d{1,9}),(?=\d+[] ])")  # in a named value
START = re.compile(r"^(\d\d?):(\d\d):(\d\d)[,.](\d{3}) *-->", re.MULTILINE)
DATE = re.compile(r"(\d{4})\D(\d\d?)\D(\d\d?) (\d\d?):(\d\d):(\d\d)(?:[,.](\d{3}))?")
NAMED = re.compile(rf"latitude\s*:{NUMBER}.*?longt?itude\s*:{NUMBER}", re.DOTALL)
LISTED = re.compile(rf"(?:GPS|RTK)\s*\({NUMBER}\s*,{NUMBER}\s*,{NUMBER}(M?)")
HEIGHTS = [re.compile(name + NUMBER) for name in (r"rel_alt\s*:", r"BAROMETER\s*[:(]", "Hb:", r"\bH ", r"altitude\s*:")]
GIMBALS = [
    re.compile(rf"G\.PRY\s*\((?P<pitch>{NUMBER})\D?,(?P<roll>{NUMBER})\D?,(?P<yaw>{NUMBER})"),
    re.compile(rf"gb_yaw\s*:(?P<yaw>{NUMBER})\s*gb_pitch\s*:(?P<pitch>{NUMBER})\s*gb_roll\s*:(?P<roll>{NUMBER})"),
]
METRES_A_DEGREE, RECEIVER_SIGMA_M, HIGHEST_M = 111_000.0, 2.0, 10_000.0


class Subtitles(NamedTuple):
    fixes: list[Fix]
    heights: list[Height]
    attitudes: list[Attitude]
    focal_mm: float  # in terms of 35 mm film; zero if it is not given
    duration_s: float


def read_subtitles(path: Path, start_s: float) -> Subtitles:
    """Read the captions, with the video starting at `start_s`. Heights are barometric, and so is DJI's altitude."""
    text = DECIMAL_COMMA.sub(r"\1.", read_text(path, LARGEST_BYTES))
    starts = _time_codes(text) or _dates(text)
    found = Subtitles([], [], [], _focal_mm(text), max((seconds for seconds, _ in starts), default=0.0))
    for (seconds, at), (_, end) in pairwise([*starts, (0.0, len(text))]):
        t, block = start_s + seconds, text[at : min(end, at + LONGEST_BLOCK)]
        fix = _fix(t, block)
        if fix and (not found.fixes or fix.place[:2] != found.fixes[-1].place[:2]):
            found.fixes.append(fix)
        if height := next(filter(None, (pattern.search(block) for pattern in HEIGHTS)), None):
            found.heights.extend([Height(t, float(height[1]))] * (abs(float(height[1])) < HIGHEST_M))
        if gimbal := next(filter(None, (pattern.search(block) for pattern in GIMBALS)), None):
            found.attitudes.append(attitude_of(t, [float(gimbal[name]) for name in ("roll", "pitch", "yaw")], True))
    if not found.fixes:
        raise InputError(f"{path} has no timed positions. Turn on the video captions in DJI's app, and fly with GNSS.")
    return found


def _time_codes(text: str) -> list[tuple[float, int]]:
    """Find each caption's time, and where it begins in the text."""
    return [
        (3600 * int(code[1]) + 60 * int(code[2]) + int(code[3]) + int(code[4]) / 1e3, code.end())
        for code in START.finditer(text)
    ]


def _dates(text: str) -> list[tuple[float, int]]:
    """Find each caption's time and place in the text by its date, for a file that has lost its time codes."""
    found = []
    for date in DATE.finditer(text):
        year, month, day, hour, minute, second, milliseconds = (int(each or 0) for each in date.groups())
        with suppress(ValueError):
            found.append((datetime(year, month, day, hour, minute, second, 1000 * milliseconds), date.end()))
    return [((moment - found[0][0]).total_seconds(), at) for moment, at in found if moment >= found[0][0]]


def _focal_mm(text: str) -> float:
    """Read the focal length in terms of 35 mm film, with any zoom. Zero if it is not given.

    Older models count in tenths of a millimetre, and the digital zoom in ten-thousandths.
    """
    focal, zoom = (re.search(rf"{name}\s*:{NUMBER}", text) for name in ("focal_len", "dzoom_ratio"))
    if not focal:
        return 0.0
    ratio = float(zoom[1]) if zoom else 1.0
    return float(focal[1]) / (1 if "." in focal[1] else 10) * max(ratio / 1e4 if ratio > 1000 else ratio, 1.0)


def _fix(t: float, block: str) -> Fix | None:
    if named := NAMED.search(block):
        latitude, longitude = named.groups()
    elif listed := LISTED.search(block):  # the longitude comes first, unless the third number is a height in metres
        latitude, longitude = (listed[1], listed[2]) if listed[4] else (listed[2], listed[1])
        if abs(float(latitude)) > 90:
            latitude, longitude = longitude, latitude
    else:
        return None
    rounding_m = METRES_A_DEGREE * 10.0 ** -len(latitude.partition(".")[2])
    variance = RECEIVER_SIGMA_M**2 + rounding_m**2
    return fix_sample(t, Place(float(latitude), float(longitude), math.nan), (variance, variance, variance))
