"""What the header row of a trajectory file says of its columns' order, units and axes."""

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
        "t": "time timestamp stamp",
        "x": "tx px east easting prsrx",
        "y": "ty py north northing prsry",
        "z": "tz pz up alt altitude height prsrz",
        "latitude": "lat",
        "longitude": "lon lng long",
        **{f"q{axis}": f"qrs{axis}" for axis in "xyzw"},  # EuRoC's
    }.items()
    for other in others.split()
}
UNITS = {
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
WITH_UNIT = re.compile(rf"(.*?)(?:\s*[(\[]\s*([^\s)\]]*).*|_({'|'.join(UNITS)}|m|s|deg))?")


class Header(NamedTuple):
    layout: tuple[str, ...]
    columns: list[int]  # of each name in the layout
    factors: list[float]  # to seconds and metres

    def converted(self, table: np.ndarray) -> np.ndarray:
        """Finite rows in the layout's order, as seconds and metres east, north and up."""
        table = table * self.factors
        if "down" in self.layout:
            table[:, 3] *= -1
        if "latitude" in self.layout:
            places = [Place(*row) for row in table[:, 1:].tolist()]
            table[:, 1:] = [offset(places[0], place) for place in places]
        return table


def header_of(fields: list[str]) -> Header | None:
    """Between spaces, a unit in brackets is a field of its own."""
    named = re.sub(r"\n(?=[(\[])", " ", "\n".join(fields)).lower().split("\n")
    parts = [found.groups() for name in named if (found := WITH_UNIT.fullmatch(name))]
    names = [OTHER_NAMES.get(name := part[0].replace("_", ""), name) for part in parts]
    for layout in LAYOUTS:
        if set(layout) <= set(names):
            columns = [names.index(name) for name in layout]
            return Header(layout, columns, [UNITS.get(parts[i][1] or parts[i][2], 1.0) for i in columns])
    return None
