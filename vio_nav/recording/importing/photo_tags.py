"""Reads a photo's time, place, attitude and lens from its EXIF and XMP."""

import html
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from vio_nav.core.camera import Camera
from vio_nav.core.errors import InputError
from vio_nav.core.geodesy import Place
from vio_nav.core.samples import Vector

XMP_PROPERTY = re.compile(r"""[\s<]([\w-]+):(\w+)\s*(?:=\s*["']([^"']*)["']|>\s*([^<]+)<)""")
XMP_NAMESPACE = re.compile(r"""xmlns:([\w-]+)\s*=\s*["'][^"']*micasense\.com/DLS""", re.IGNORECASE)
XMP_ORIENTATION = re.compile(r"<[\w-]+:(\w+Orientation(?:NED|FLU))\b([^<>]{0,500}/>|.{0,1500}?</[\w-]+:\1>)", re.DOTALL)
HEIGHTS = ("relativealtitude", "height", "abovegroundaltitude", "pressurealt")
LONGEST_FOCAL_MM = 150.0  # a calibrated one that has no unit and is longer is in pixels
MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}  # by FocalPlaneResolutionUnit
FULL_FRAME_DIAGONAL_MM, FULL_FRAME_WIDTH_MM = 43.27, 34.62  # the latter of a 4:3 sensor, of which 16:9 is a crop


class Photo(NamedTuple):
    path: Path
    source: str  # the camera and its band
    size: tuple[int, int]
    times: dict[str, float]  # by clock, the best first
    place: Place | None
    variance: Vector | None
    height_m: float | None  # barometric
    angles_deg: Vector | None  # roll, pitch and yaw
    is_gimbal: bool
    camera: Camera | None

    @property
    def kind(self) -> str:
        return f"{self.source} {self.size[0]}x{self.size[1]}".strip()


def read_photo(path: Path) -> Photo:
    try:
        with _opened(path) as image:
            tags, size = image.getexif(), image.size
            exif, gps = {**tags, **tags.get_ifd(IFD.Exif)}, dict(tags.get_ifd(IFD.GPSInfo))
            packets = [data for _, data in getattr(image, "applist", []) if b"rdf:" in data]
            xmp = _xmp(packets or [image.info.get("xmp") or tags.get(Base.XMLPacket) or b""])
    except Exception as error:  # Pillow has no one error for a damaged file
        raise InputError(f"{path} cannot be read as a photo: {error}.") from None
    make, model = [str(exif.get(tag, "")).strip("\0 ") for tag in (Base.Make, Base.Model)]
    band = xmp.get("imagesource") or xmp.get("bandname") or xmp.get("rigcameraindex", "")
    angles, is_gimbal = _angles_deg(xmp)
    sigma = _numbers(xmp, "rtkstdlon", "rtkstdlat", "rtkstdhgt") or _numbers(
        xmp, "gpsxyaccuracy", "gpsxyaccuracy", "gpszaccuracy"
    )
    height = next(filter(None, (_numbers(xmp, name) for name in HEIGHTS)), [])
    return Photo(
        path=path,
        source=" ".join(filter(None, [make * (not model.startswith(make)), model, band])),
        size=size,
        times=_times(exif, xmp),
        place=_place(gps, xmp),
        variance=(sigma[0] ** 2, sigma[1] ** 2, sigma[2] ** 2) if sigma else None,
        height_m=height[0] if height else None,
        angles_deg=(angles[0], angles[1], angles[2]) if angles else None,
        is_gimbal=is_gimbal,
        camera=_camera(*size, exif, xmp),
    )


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of tags that are damaged, and of a large photo
        with Image.open(path) as image:
            yield image


def _xmp(packets: list[Any]) -> dict[str, str]:
    """Read the XMP properties, by their names in lower case and without the namespace, whose spelling varies.

    The exceptions, whose angles have the usual names and other meanings, are MicaSense's light sensor, as `dls:yaw`,
    and Skydio's nested sets, as `cameraorientationned:yaw`.
    """
    text = " ".join(each if isinstance(each, str) else bytes(each).decode(errors="replace") for each in packets)
    text = re.sub(r"\s*</rdf:li>\s*<rdf:li>\s*", ",", text)
    text = re.sub(r"\s*</?rdf:(Seq|li)>\s*", "", text)
    light_sensor = {"dls", *map(str.lower, XMP_NAMESPACE.findall(text))}
    parts = [("", XMP_ORIENTATION.sub(" ", text))] + [
        (f"{name}:", part) for name, part in XMP_ORIENTATION.findall(text)
    ]
    return {
        f"{within}{'dls:' * (prefix.lower() in light_sensor)}{name}".lower(): html.unescape(a or b).strip()
        for within, part in parts
        for prefix, name, a, b in XMP_PROPERTY.findall(part)
        if len(a + b) < 500
    }


def _angles_deg(xmp: Mapping[str, str]) -> tuple[list[float], bool]:
    """Return roll, pitch and yaw, and whether they are a gimbal's."""
    for form, is_gimbal, unit in (
        ("gimbal{}degree", True, 1.0),
        ("camera{}degree", True, 1.0),
        ("cameraorientationned:{}", True, 1.0),
        ("{}", False, 1.0),
        ("dls:{}", False, math.degrees(1)),
    ):
        found = [] if is_gimbal else _numbers(xmp, "rollangle", "pitchangle", "heading")
        found = found or [unit * each for each in _numbers(xmp, *map(form.format, ("roll", "pitch", "yaw")))]
        if found:
            return found, is_gimbal
    return [], False


def _numbers(xmp: Mapping[str, str], *names: str) -> list[float]:
    """Return the numbers in these properties, in order. Empty unless each is there."""
    try:
        parts = [part.partition("/") for name in names for part in xmp[name].rpartition(";")[2].split(",")]
        found = [float(above) / float(below or 1) for above, _, below in parts]
    except (KeyError, ValueError, ZeroDivisionError):
        return []
    return found if math.isfinite(sum(found)) else []


def _number(tags: Mapping[int, Any], tag: int) -> float:
    """Return a tag's number, or zero where it is absent or no number."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        return float(np.nan_to_num(float(tags[tag]), posinf=0, neginf=0))
    return 0.0


def _times(exif: Mapping[int, Any], xmp: Mapping[str, str]) -> dict[str, float]:
    fraction = re.sub(r"\D", "", str(exif.get(Base.SubsecTimeOriginal, "")))
    written = {
        "exposure": xmp.get("utcatexposure", ""),
        "camera": f"{exif.get(Base.DateTimeOriginal, '')}".strip("\0 ") + f".{fraction}" * bool(fraction),
        "autopilot": xmp.get("utctime", ""),
    }
    found: dict[str, float] = {}
    for clock, text in written.items():
        if parts := re.match(r"(\d{4})\D(\d\d)\D(\d\d)\D(\d\d)\D(\d\d)\D(\d\d)(\.\d+)?", text):
            with suppress(ValueError):
                year, month, day, hour, minute, second = map(int, parts.groups()[:6])
                whole = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc).timestamp()
                found |= {clock: whole + float(parts[7] or 0)} if 0 < whole < 2**31 - 1 else {}
    return found


def _place(gps: Mapping[int, Any], xmp: Mapping[str, str]) -> Place | None:
    if str(gps.get(GPS.GPSStatus, ""))[:1] == "V" or xmp.get("gpsstatus", "").lower() == "invalid":
        return None  # the receiver had no fix, and any position is an old one
    spellings = [(a, b) for a in ("gpslatitude", "latitude") for b in ("gpslongitude", "gpslongtitude", "longitude")]
    degrees = next(filter(None, (_numbers(xmp, *names) for names in spellings)), [])
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        degrees = [
            float(np.dot([*map(float, gps[tag])], [1, 1 / 60, 1 / 3600]))
            * (-1 if str(gps.get(side, ""))[:1] in ("S", "W") else 1)
            for tag, side in ((GPS.GPSLatitude, GPS.GPSLatitudeRef), (GPS.GPSLongitude, GPS.GPSLongitudeRef))
        ]
    altitude = _number(gps, GPS.GPSAltitude) * (-1 if gps.get(GPS.GPSAltitudeRef) in (1, b"\x01") else 1)
    return Place(degrees[0], degrees[1], altitude or math.nan) if len(degrees) == 2 else None


def _camera(width: int, height: int, exif: Mapping[int, Any], xmp: Mapping[str, str]) -> Camera | None:
    """Make the lens from the maker's own calibration if there is one, and otherwise from the focal length."""
    middle, shrunk = ((width - 1) / 2, (height - 1) / 2), width / (_number(exif, Base.ExifImageWidth) or width)
    per_mm = (
        shrunk
        * _number(exif, Base.FocalPlaneXResolution)
        / MILLIMETRES.get(int(_number(exif, Base.FocalPlaneResolutionUnit)), 25.4)
    )
    point = _numbers(xmp, "principalpoint")
    centre = (point[0] * per_mm, point[1] * per_mm) if len(point) == 2 and per_mm else middle
    with suppress(InputError, ValueError):
        if xmp.get("dewarpflag") != "1" and len(dewarp := _numbers(xmp, "dewarpdata")) == 9:
            fx, fy, cx, cy = (shrunk * each for each in dewarp[:4])
            return Camera(width, height, fx, fy, middle[0] + cx, middle[1] + cy, "plumb_bob", tuple(dewarp[4:]))
        if perspective := _numbers(xmp, "perspectivefocallength", "perspectivedistortion"):
            focal, k1, k2, k3, p1, p2 = perspective
            unit = xmp.get("perspectivefocallengthunits", "mm" if focal < LONGEST_FOCAL_MM else "px")
            if focal := focal * (per_mm if unit.lower() == "mm" else shrunk):
                return Camera(width, height, focal, focal, *centre, "plumb_bob", (k1, k2, p1, p2, k3))
        if (affine := _numbers(xmp, "fisheyeaffinematrix")) and (terms := _numbers(xmp, "fisheyepolynomial")):
            return _fisheye(width, height, centre, shrunk * affine[0], terms)
    focal = equivalent_focal_px(_number(exif, Base.FocalLengthIn35mmFilm), width, height)
    by_sensor = per_mm * _number(exif, Base.FocalLength) * (_number(exif, Base.DigitalZoomRatio) or 1)
    focal = by_sensor if 0.2 < by_sensor / width < 10 and (not focal or abs(by_sensor / focal - 1) < 0.2) else focal
    with suppress(InputError):
        return Camera(width, height, focal, focal, *middle)
    return None


def equivalent_focal_px(focal_mm: float, width: int, height: int) -> float:
    """Make the lens from the focal length in terms of 35 mm film."""
    return focal_mm * max(math.hypot(width, height) / FULL_FRAME_DIAGONAL_MM, max(width, height) / FULL_FRAME_WIDTH_MM)


def _fisheye(width: int, height: int, centre: tuple[float, float], radius_px: float, terms: list[float]) -> Camera:
    """Fit the equidistant model to the tags' radius, which is a polynomial of the angle in right angles."""
    angle = np.linspace(0.02, min(1.1 * math.hypot(width, height) / 2 / radius_px * math.pi / 2, 1.4), 50)
    radius = radius_px * np.polyval(terms[::-1], angle / (math.pi / 2))
    focal, *k = np.linalg.lstsq(angle[:, None] ** [1, 3, 5], radius, rcond=None)[0].tolist()
    return Camera(width, height, focal, focal, *centre, "equidistant", (k[0] / focal, k[1] / focal, 0.0, 0.0))
