"""Metres east, north and up, as an aircraft counts them along its way over the WGS 84 ellipsoid."""

import math
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic

ANCHOR_REACH_M = 50.0


class Place(NamedTuple):
    latitude: float  # degrees
    longitude: float
    altitude: float  # above the ellipsoid


def offset(start: Place, end: Place) -> np.ndarray:
    """East, north and up from `start`, along the geodesic."""
    line = Geodesic.WGS84.Inverse(start.latitude, start.longitude, end.latitude, end.longitude)
    azimuth = math.radians(line["azi1"])
    return np.array([line["s12"] * math.sin(azimuth), line["s12"] * math.cos(azimuth), end.altitude - start.altitude])


def moved(start: Place, by: np.ndarray) -> Place:
    """The inverse of `offset`."""
    east, north, up = by.tolist()
    azimuth, distance = math.degrees(math.atan2(east, north)), math.hypot(east, north)
    line = Geodesic.WGS84.Direct(start.latitude, start.longitude, azimuth, distance)
    return Place(line["lat2"], line["lon2"], start.altitude + up)


class Chart:
    """Metres from a first place. Its anchor follows the aircraft, so that north and up are always the local ones."""

    def __init__(self, first: Place) -> None:
        self._anchor, self._at = first, np.zeros(3)

    def follow(self, point: np.ndarray) -> None:
        if math.hypot(*(point - self._at)[:2].tolist()) > ANCHOR_REACH_M:
            self._anchor, self._at = self.place(point), point.copy()

    def point(self, place: Place) -> np.ndarray:
        return self._at + offset(self._anchor, place)

    def place(self, point: np.ndarray) -> Place:
        return moved(self._anchor, point - self._at)
