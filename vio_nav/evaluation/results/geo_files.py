"""The track on Earth, for QGIS and Google Earth. It is drawn on the ground: the two count heights differently."""

import json
import math
import re
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

Line = list[list[float]]  # of longitude and latitude
NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
MOST_POINTS = 20_000


def lines_of(track: np.ndarray) -> list[Line]:
    """From rows of time, latitude and longitude. A line ends at longitude 180, and where the time jumps back."""
    rows = track[np.unique(np.linspace(0, len(track) - 1, min(len(track), MOST_POINTS)).astype(int))].tolist()
    lines = [[rows[0][:0:-1]]]
    for (t0, north0, east0), (t1, north1, east1) in pairwise(rows):
        if t1 < t0:
            lines.append([])
        elif abs(east1 - east0) > 180:
            edge = math.copysign(180.0, east0)
            north = north0 + (north1 - north0) * (edge - east0) / ((east1 + 2 * edge - east0) or 1.0)
            lines[-1].append([edge, north])
            lines.append([[-edge, north]])
        lines[-1].append([east1, north1])
    return [line if len(line) > 1 else line * 2 for line in lines]


def geojson(lines: list[Line], name: str) -> str:
    geometry = {"type": "LineString", "coordinates": lines[0]}
    if len(lines) > 1:
        geometry = {"type": "MultiLineString", "coordinates": lines}
    feature = {"type": "Feature", "properties": {"name": name}, "geometry": geometry}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}) + "\n"


def kml(lines: list[Line], name: str) -> str:
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    mark = ElementTree.SubElement(ElementTree.SubElement(root, "Document"), "Placemark")
    # Google Earth shows a name as HTML in its balloon, after the XML is unescaped.
    ElementTree.SubElement(mark, "name").text = NOT_IN_XML.sub("?", name).replace("<", "\u2039").replace(">", "\u203a")
    parts = ElementTree.SubElement(mark, "MultiGeometry")
    for line in lines:
        string = ElementTree.SubElement(parts, "LineString")
        ElementTree.SubElement(string, "tessellate").text = "1"
        ElementTree.SubElement(string, "coordinates").text = " ".join(f"{x:.8f},{y:.8f}" for x, y in line)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"
