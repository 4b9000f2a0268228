"""Converts between places on the WGS 84 ellipsoid and local metres east, north and up."""

import math
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic

ANCHOR_REACH_M = 50.0
FLAT_WITHIN_DEG = 80.0  # of latitude: within that reach, degrees go evenly with metres to 2 mm


class Place(NamedTuple):
    latitude: float  # degrees
    longitude: float
    altitude: float  # above the ellipsoid


def offset(start: Place, end: Place) -> np.ndarray:
    """Give the metres east, north and up from `start` to `end`, along the geodesic."""
    line = Geodesic.WGS84.Inverse(start.latitude, start.longitude, end.latitude, end.longitude)
    azimuth = math.radians(line["azi1"])
    return np.array([line["s12"] * math.sin(azimuth), line["s12"] * math.cos(azimuth), end.altitude - start.altitude])


def moved(start: Place, by: np.ndarray) -> Place:
    """Move a place by metres east, north and up. This is the inverse of `offset`."""
    east, north, up = by.tolist()
    azimuth, distance = math.degrees(math.atan2(east, north)), math.hypot(east, north)
    line = Geodesic.WGS84.Direct(start.latitude, start.longitude, azimuth, distance)
    return Place(line["lat2"], line["lon2"], start.altitude + up)


def moved_nearby(start: Place, by: np.ndarray) -> Place:
    """Move a place as `moved` does, but take a short step far more quickly, by the ellipsoid's radii of curvature."""
    east, north, up = by.tolist()
    if math.hypot(east, north) > ANCHOR_REACH_M or abs(start.latitude) > FLAT_WITHIN_DEG:
        return moved(start, by)
    latitude, axes_squared = math.radians(start.latitude), (1 - Geodesic.WGS84.f) ** 2
    squared = 1 - (1 - axes_squared) * math.sin(latitude) ** 2
    degrees = math.degrees(math.sqrt(squared) / Geodesic.WGS84.a)  # for a metre, along the prime vertical
    longitude = math.remainder(start.longitude + east * degrees / math.cos(latitude), 360)
    return Place(start.latitude + north * degrees * squared / axes_squared, longitude, start.altitude + up)


class Chart:
    """A local ENU frame from a first place. Its anchor follows the aircraft, so north and up are the local ones."""

    def __init__(self, first: Place) -> None:
        self._anchor, self._at = first, np.zeros(3)

    def follow(self, point: np.ndarray) -> None:
        if math.hypot(*(point - self._at)[:2].tolist()) > ANCHOR_REACH_M:
            self._anchor, self._at = moved(self._anchor, point - self._at), point.copy()

    def point(self, place: Place) -> np.ndarray:
        return self._at + offset(self._anchor, place)

    def place(self, point: np.ndarray) -> Place:
        return moved_nearby(self._anchor, point - self._at)
