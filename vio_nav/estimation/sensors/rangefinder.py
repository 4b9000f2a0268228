"""A rangefinder that looks down along the body: reading * cos(tilt) = height * (1 + relief + bias)."""

import math

import numpy as np

from vio_nav.estimation.sensors.scene_depth import KNOWN_DEPTH, SceneDepth
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import Layout, Nominal
from vio_nav.synchronisation.alignment import Motion

RELIEF = 0.1  # of the depth: it sees one spot, and the ground level is the mean of the whole view
NOISE_M = 0.1
STRIDE = 0.3  # one reading counts for each move of this many heights,
LONGEST_PAUSE_S = 5.0  # or after this long
JUMP = 0.5  # or when the reading has changed by this share
LEAST_UPRIGHT = 0.8  # cosine of the tilt


class Rangefinder(Sensor):
    def __init__(self, layout: Layout, scene: SceneDepth) -> None:
        self._scene, self._bias = scene, layout.add([0.0])
        self._last: tuple[float, np.ndarray, float] | None = None
        self.reading_m = 0.0

    @property
    def biases(self) -> dict[str, slice]:
        return {"rangefinder": self._bias}

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        """Measure the height.

        While the depth is unknown a reading cannot be tested, so it sets the scale only if nothing else can.
        """
        if motion.range_m is None or now.R_wb[2, 2] < LEAST_UPRIGHT:
            return []
        is_needed = "velocity" in motion.stale and not motion.aided
        is_known = self._scene.height_sigma(now.x, covariance) < KNOWN_DEPTH
        if not (is_known or is_needed):
            return []
        self.reading_m = depth = motion.range_m * now.R_wb[2, 2]
        height, gain = self._scene.height(now.x), 1 + now.x[self._bias.start]
        unit_m = max(depth, height * is_known)
        if self._last and abs(depth - self._last[2]) < JUMP * unit_m:
            t, position, _ = self._last
            if motion.t - t < LONGEST_PAUSE_S and math.dist(position, now.position) < STRIDE * unit_m:
                return []
        self._last, H = (motion.t, now.position, depth), np.zeros((1, len(now.x)))
        H[0, 2], H[0, self._scene.ground], H[0, self._bias] = gain, -gain, height
        return [Measurement(np.array([depth - gain * height]), H, np.full(1, (RELIEF * unit_m) ** 2 + NOISE_M**2))]
