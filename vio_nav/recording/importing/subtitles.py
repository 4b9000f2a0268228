"""The flight data in a DJI video's .SRT, on the video's own clock."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Attitude, Fix, Height
from vio_nav.core.text_files import read_text
from vio_nav.messages.conversion import fix_sample
from vio_nav.recording.importing.source import attitude_of

LARGEST_BYTES = 128 << 20
NUMBER = r"\s*([-+]?\d+(?:\.\d+)?)"
START = re.compile(r"^(\d+):(\d\d):(\d\d)[,.](\d{3}) *-->", re.MULTILINE)
NAMED = re.compile(rf"latitude\s*:{NUMBER}.*?longt?itude\s*:{NUMBER}", re.DOTALL)
LISTED = re.compile(rf"(?:GPS|RTK)\s*\({NUMBER}\s*,{NUMBER}\s*,{NUMBER}(M?)")
HEIGHTS = [re.compile(name + NUMBER) for name in (r"rel_alt\s*:", r"BAROMETER\s*[:(]", "Hb:", r"\bH ", r"altitude\s*:")]
GIMBALS = [
    re.compile(rf"G\.PRY\s*\((?P<pitch>{NUMBER})\D?,(?P<roll>{NUMBER})\D?,(?P<yaw>{NUMBER})"),
    re.compile(rf"gb_yaw\s*:(?P<yaw>{NUMBER})\s*gb_pitch\s*:(?P<pitch>{NUMBER})\s*gb_roll\s*:(?P<roll>{NUMBER})"),
]
METRES_A_DEGREE, RECEIVER_SIGMA_M = 111_000.0, 2.0


class Subtitles(NamedTuple):
    fixes: list[Fix]
    heights: list[Height]
    attitudes: list[Attitude]
    focal_mm: float  # in terms of 35 mm film; zero if it is not given


def read_subtitles(path: Path, start_s: float) -> Subtitles:
    """`start_s` is the time to give to the video's start. Heights are barometric, and so is DJI's altitude."""
    text = read_text(path, LARGEST_BYTES)
    focal = re.search(rf"focal_len\s*:{NUMBER}", text)
    focal_mm = float(focal[1]) / (1 if "." in focal[1] else 10) if focal else 0.0
    found = Subtitles([], [], [], focal_mm)
    for seconds, block in _blocks(text):
        t, fix = start_s + seconds, _fix(start_s + seconds, block)
        if fix and (not found.fixes or fix.place[:2] != found.fixes[-1].place[:2]):
            found.fixes.append(fix)
        if height := next(filter(None, (pattern.search(block) for pattern in HEIGHTS)), None):
            found.heights.append(Height(t, float(height[1])))
        if gimbal := next(filter(None, (pattern.search(block) for pattern in GIMBALS)), None):
            found.attitudes.append(attitude_of(t, [float(gimbal[name]) for name in ("roll", "pitch", "yaw")], True))
    if not found.fixes:
        raise InputError(f"{path} has no timed positions. Turn on the video captions in DJI's app, and fly with GNSS.")
    return found


def _blocks(text: str) -> Iterator[tuple[float, str]]:
    starts = list(START.finditer(text))
    for start, end in zip(starts, [*(each.start() for each in starts[1:]), len(text)], strict=False):
        hours, minutes, seconds, milliseconds = map(int, start.groups())
        yield (
            3600 * hours + 60 * minutes + seconds + milliseconds / 1e3,
            text[start.end() : min(end, start.end() + 2000)],
        )


def _fix(t: float, block: str) -> Fix | None:
    if named := NAMED.search(block):
        latitude, longitude = named.groups()
    elif listed := LISTED.search(block):  # the longitude comes first, unless the third number is a height in metres
        latitude, longitude = (listed[1], listed[2]) if listed[4] else (listed[2], listed[1])
    else:
        return None
    rounding_m = METRES_A_DEGREE * 10.0 ** -len(latitude.partition(".")[2])
    variance = RECEIVER_SIGMA_M**2 + rounding_m**2
    return fix_sample(t, Place(float(latitude), float(longitude), math.nan), (variance, variance, variance))
