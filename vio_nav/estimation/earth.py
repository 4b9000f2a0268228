"""The place on Earth. `map` is metres east, north and up from the first place known. Unlike `odom`, it may jump."""

import copy
import math

import numpy as np

from vio_nav.core.geodesy import Chart, Place
from vio_nav.core.samples import Estimate, Fix, Located, MapFix

DEFAULT_SIGMA_M = np.array([2.0, 2.0, 4.0])  # of a consumer receiver under open sky, and of a place read off a map
LEAST_SIGMA_M = 0.1  # the antenna's place on the aircraft is not known


class Earth:
    """Outlasts the method: where that has had no fix of its own, `odom` keeps its last place on the map."""

    def __init__(self) -> None:
        self._chart: Chart | None = None
        self._altitude = math.nan  # of the map's origin
        self._offset, self._covariance = np.zeros(3), np.zeros((3, 3))  # of odom's origin on the map
        self._told: MapFix | None = None
        self._is_pinned = False  # by a place that was told after the method's last fix
        self._last: Located | None = None

    def copy(self) -> "Earth":
        twin = copy.copy(self)
        twin._chart = copy.copy(self._chart)  # the one part that changes in place
        return twin

    def on_map(self, fix: Fix) -> MapFix:
        flat = fix.place._replace(altitude=0.0)
        self._chart = self._chart or Chart(flat)
        point = self._chart.point(flat)
        if math.isnan(self._altitude) and math.isfinite(fix.place.altitude):
            self._altitude = fix.place.altitude - (self._last.point[2] if self._last else 0.0)
        point[2] = fix.place.altitude - self._altitude if math.isfinite(fix.place.altitude) else math.nan
        sigma = DEFAULT_SIGMA_M if fix.variance is None else np.maximum(np.sqrt(fix.variance), LEAST_SIGMA_M)
        return MapFix(fix.t, point, sigma)

    def tell(self, fix: Fix) -> None:
        """Put the next estimate at this place, unless the method is taking fixes."""
        self._told = self.on_map(fix)

    def start_again(self) -> None:
        """Make the next estimate the origin of a new `odom`, where the last one was."""
        if self._last:
            self._offset, self._covariance, self._is_pinned = self._last.point, self._last.covariance, True

    def locate(self, estimate: Estimate) -> None:
        """Fill in the estimate's `located` and `place`. The method may have set the former."""
        told, self._told, own = self._told, None, estimate.located
        if told:
            height = told.point[2] if math.isfinite(told.point[2]) else estimate.position[2] + self._offset[2]
            self._offset = np.append(told.point[:2], height) - estimate.position
            self._covariance, self._is_pinned = np.diag(told.sigma**2), True
        if own and (own.is_aided or not self._is_pinned):
            self._offset, self._covariance, self._is_pinned = own.point - estimate.position, own.covariance, False
        elif own or self._is_pinned or self._last:
            own = Located(estimate.position + self._offset, self._covariance + estimate.position_covariance, False)
        estimate.located = self._last = own
        if own and self._chart:
            self._chart.follow(own.point)
            latitude, longitude, _ = self._chart.place(own.point)
            estimate.place = Place(latitude, longitude, self._altitude + float(own.point[2]))
