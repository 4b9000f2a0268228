"""A rangefinder that looks down along the body: reading * cos(tilt) = depth of the ground level * (1 + relief)."""

import math

import numpy as np

from vio_nav.estimation.sensors.camera import CameraErrors
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import Nominal
from vio_nav.estimation.synchronisation.alignment import Motion

RELIEF, NOISE_M = 0.1, 0.1  # it sees one spot, and the ground level is the mean of the whole view
STRIDE, LONGEST_PAUSE_S = 0.3, 5.0  # so one reading counts for each move of this many heights
LEAST_UPRIGHT = 0.8


class Rangefinder(Sensor):
    def __init__(self, camera: CameraErrors) -> None:
        self._ground, self._trust = camera.ground, Trust(2 * LONGEST_PAUSE_S)
        self._last: tuple[float, np.ndarray] | None = None

    def measure(self, motion: Motion, now: Nominal) -> list[Measurement]:
        if motion.range_m is None or now.R_wb[2, 2] < LEAST_UPRIGHT:
            return []
        depth = motion.range_m * now.R_wb[2, 2]
        if self._last:
            t, position = self._last
            if motion.t - t < LONGEST_PAUSE_S and math.dist(position, now.position) < STRIDE * depth:
                return []
        self._last = motion.t, now.position
        H = np.zeros((1, len(now.x)))
        H[0, 2], H[0, self._ground] = 1, -1
        return [Measurement(depth - H.dot(now.x), H, np.full(1, (RELIEF * depth) ** 2 + NOISE_M**2), self._trust)]
