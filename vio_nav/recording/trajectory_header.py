"""Reads the order, units and axes of a trajectory file's columns from its header row."""

import re
from typing import NamedTuple

import numpy as np

from vio_nav.core.geodesy import Place, offset

LAYOUTS = (
    ("t", "x", "y", "z", "qx", "qy", "qz", "qw"),
    ("t", "x", "y", "z"),
    ("t", "x", "y", "down"),
    ("t", "latitude", "longitude", "z"),
)
OTHER_NAMES = {
    other: name
    for name, others in {
        "t": "time timestamp stamp sec secs seconds times gpstime utctime unixtime",
        "x": "tx px posx positionx east easting prsrx",
        "y": "ty py posy positiony north northing prsry",
        "z": "tz pz posz positionz up alt altitude height h elevation elev ele prsrz",
        "latitude": "lat",
        "longitude": "lon lng long",
        **{f"q{axis}": f"qrs{axis} quat{axis} orientation{axis}" for axis in "xyzw"},  # the first is EuRoC's
    }.items()
    for other in others.split()
}
UNITS = {
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
    "mm": 1e-3,
    "cm": 0.01,
    "km": 1e3,
    "ft": 0.3048,
    "feet": 0.3048,
}
WITH_UNIT = re.compile(rf"(.*?)(?:\s*[(\[]\s*([^\s)\]]*).*|_({'|'.join(UNITS)}|m|deg))?")


class Header(NamedTuple):
    layout: tuple[str, ...]
    columns: list[int]  # of each name in the layout
    factors: list[float]  # to seconds and metres
    has_time_unit: bool
    unused: list[str]  # the other columns' names

    def convert(self, table: np.ndarray) -> None:
        """Convert finite rows in the layout's order to seconds and metres east, north and up, in place."""
        table *= self.factors
        if "down" in self.layout:
            table[:, 3] *= -1
        if "latitude" in self.layout:
            first = Place(*table[0, 1:].tolist())
            for row in table:
                row[1:] = offset(first, Place(*row[1:].tolist()))


def header_of(fields: list[str]) -> Header | None:
    """Read a row as a header. None if it does not name a time and a position."""
    columns = _named_columns(fields)
    names = [name for name, _ in columns]
    for layout in LAYOUTS:
        if set(layout) <= set(names):
            places = [names.index(name) for name in layout]
            units = [columns[place][1] for place in places]
            unused = [name for name in names if name not in layout]
            return Header(layout, places, [UNITS.get(unit, 1.0) for unit in units], units[0] in UNITS, unused)
    return None


def contradicts_default(fields: list[str]) -> bool:
    """Tell whether a header that was not understood as a whole still rules out `t x y z` in seconds and metres."""
    columns = _named_columns(fields)
    known = [(place, name, unit) for place, (name, unit) in enumerate(columns) if any(name in each for each in LAYOUTS)]
    is_geodetic = all(any(re.search(rf"{part}(?![a-z]{{6}})", name) for name, _ in columns) for part in ("lat", "lon"))
    return is_geodetic or (
        len(known) > 1
        and any(LAYOUTS[0][place : place + 1] != (name,) or UNITS.get(unit, 1.0) != 1 for place, name, unit in known)
    )


def _named_columns(fields: list[str]) -> list[tuple[str, str]]:
    """Give each column's standard name and its unit. Between spaces, a unit in brackets is a field of its own."""
    named = re.sub(r"\n(?=[(\[])", " ", "\n".join(field.strip() for field in fields)).lower().split("\n")
    parts = [found.groups("") for name in named if (found := WITH_UNIT.fullmatch(name))]
    return [(OTHER_NAMES.get(name := re.sub(r"[_. ]", "", part[0]), name), part[1] or part[2]) for part in parts]
