"""A rangefinder that looks down along the body: reading * cos(tilt) = depth of the ground level * (1 + relief)."""

import math

import numpy as np

from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.sensors.camera import KNOWN_DEPTH, CameraErrors
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import Nominal
from vio_nav.estimation.synchronisation.alignment import Motion

RELIEF = 0.1  # of the depth: it sees one spot, and the ground level is the mean of the whole view
NOISE_M = 0.1
STRIDE = 0.3  # one reading counts for each move of this many heights,
LONGEST_PAUSE_S = 5.0  # or after this long
LEAST_UPRIGHT = 0.8  # cosine of the tilt
TIMEOUT_S = 4.0  # longer than a roof or a tree takes to pass


class Rangefinder(Sensor):
    def __init__(self, camera: CameraErrors) -> None:
        self._camera, self.monitor = camera, Monitor(TIMEOUT_S)
        self._last: tuple[float, np.ndarray] | None = None
        self.reading_m = 0.0

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        """While the depth is unknown a reading cannot be tested, so it sets the scale only if nothing else can."""
        if motion.range_m is None or now.R_wb[2, 2] < LEAST_UPRIGHT:
            return []
        is_needed = "velocity" in motion.stale and not motion.aided and not self.monitor.is_faulty
        if self._camera.depth_sigma(now.x, covariance) > KNOWN_DEPTH and not is_needed:
            return []
        self.reading_m = depth = motion.range_m * now.R_wb[2, 2]
        if self._last:
            t, position = self._last
            if motion.t - t < LONGEST_PAUSE_S and math.dist(position, now.position) < STRIDE * depth:
                return []
        self._last = motion.t, now.position
        H = np.zeros((1, len(now.x)))
        H[0, 2], H[0, self._camera.ground] = 1, -1
        return [Measurement(depth - H.dot(now.x), H, np.full(1, (RELIEF * depth) ** 2 + NOISE_M**2), self.monitor)]
