"""Tracks on Earth, with heights and times, as GeoJSON, KML and GPX."""

import json
import math
import re
from collections.abc import Mapping
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
MOST_POINTS = 20_000
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Point(NamedTuple):
    t: float
    latitude: float
    longitude: float
    altitude: float  # NaN where unknown

    @property
    def coordinates(self) -> list[float]:
        height = [round(self.altitude, 3)] if math.isfinite(self.altitude) else []
        return [round(self.longitude, 8), round(self.latitude, 8), *height]

    @property
    def time(self) -> str:
        """The stamp in ISO 8601, taken as UTC."""
        return (EPOCH + timedelta(seconds=round(self.t, 3))).isoformat(timespec="milliseconds").replace("+00:00", "Z")


Tracks = Mapping[str, list[list[Point]]]  # the lines of each, by its name


def lines_of(track: np.ndarray) -> list[list[Point]]:
    """Thin rows of time, latitude, longitude and altitude. A line ends at longitude 180, and where time jumps back."""
    rows = track[np.unique(np.linspace(0, len(track) - 1, min(len(track), MOST_POINTS)).astype(int))]
    if len(known := np.flatnonzero(np.isfinite(rows[:, 3]))):  # a line has heights all along, or none
        rows[:, 3] = np.interp(np.arange(len(rows)), known, rows[known, 3])
    points = [Point(*row) for row in rows.tolist()]
    lines = [[points[0]]]
    for last, point in pairwise(points):
        if point.t < last.t:
            lines.append([])
        elif abs(point.longitude - last.longitude) > 180:
            edge = math.copysign(180.0, last.longitude)
            share = (edge - last.longitude) / ((point.longitude + 2 * edge - last.longitude) or 1.0)
            crossing = Point(*(a + share * (b - a) for a, b in zip(last, point, strict=True)))
            lines[-1].append(crossing._replace(longitude=edge))
            lines.append([crossing._replace(longitude=-edge)])
        lines[-1].append(point)
    return [line if len(line) > 1 else line * 2 for line in lines]


def geojson(tracks: Tracks) -> str:
    """Return the GeoJSON. The times are in `coordTimes`, nested as the coordinates are."""
    features = []
    for name, lines in tracks.items():
        coordinates = [[point.coordinates for point in line] for line in lines]
        times, is_one = [[point.time for point in line] for line in lines], len(lines) == 1
        geometry = {
            "type": "LineString" if is_one else "MultiLineString",
            "coordinates": coordinates[0] if is_one else coordinates,
        }
        properties = {"name": name, "coordTimes": times[0] if is_one else times}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def kml(tracks: Tracks) -> str:
    """Return the KML: for each track a line on the ground, which shows with any datum, and a timed one in the air."""
    root = Element("kml", {"xmlns": "http://www.opengis.net/kml/2.2", "xmlns:gx": "http://www.google.com/kml/ext/2.2"})
    document = SubElement(root, "Document")
    for name, lines in tracks.items():
        mark = _named(document, "Placemark", name)
        on_ground = SubElement(mark, "MultiGeometry")
        in_air = SubElement(_named(document, "Placemark", f"{name}, in time"), "gx:MultiTrack")
        for line in lines:
            string, timed = SubElement(on_ground, "LineString"), SubElement(in_air, "gx:Track")
            coordinates = [[f"{each:.8f}" for each in point.coordinates[:2]] for point in line]
            coordinates = [[*pair, *map(str, p.coordinates[2:])] for pair, p in zip(coordinates, line, strict=True)]
            SubElement(string, "tessellate").text = "1"
            SubElement(string, "coordinates").text = " ".join(map(",".join, coordinates))
            SubElement(timed, "altitudeMode").text = "absolute" if len(coordinates[0]) > 2 else "clampToGround"
            for point in line:
                SubElement(timed, "when").text = point.time
            for each in coordinates:
                SubElement(timed, "gx:coord").text = " ".join([*each, "0"][:3])
    return _xml(root)


def gpx(tracks: Tracks) -> str:
    root = Element("gpx", version="1.1", creator="vio-nav", xmlns="http://www.topografix.com/GPX/1/1")
    for name, lines in tracks.items():
        track = _named(root, "trk", name)
        for line in lines:
            segment = SubElement(track, "trkseg")
            for point in line:
                longitude = min(point.longitude, 179.99999999)  # the schema has no 180 east
                element = SubElement(segment, "trkpt", lat=f"{point.latitude:.8f}", lon=f"{longitude:.8f}")
                if math.isfinite(point.altitude):
                    SubElement(element, "ele").text = f"{point.altitude:.3f}"
                SubElement(element, "time").text = point.time
    return _xml(root)


WRITERS = {"track.geojson": geojson, "track.kml": kml, "track.gpx": gpx}


def write_tracks(folder: Path, tracks: Mapping[str, np.ndarray]) -> None:
    """Write the three files, unless no track has a row."""
    if lines := {name: lines_of(rows) for name, rows in tracks.items() if len(rows)}:
        for name, write in WRITERS.items():
            (folder / name).write_text(write(lines), encoding="utf-8")


def _named(parent: Element, tag: str, name: str) -> Element:
    """Add an element with a name. Google Earth shows that as HTML, so it gets no angle brackets."""
    element = SubElement(parent, tag)
    SubElement(element, "name").text = NOT_IN_XML.sub("?", name).replace("<", "\u2039").replace(">", "\u203a")
    return element


def _xml(root: Element) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
