"""The barometer: reading = height + bias + scale * climb - suction * speed^2 / 2g."""

import numpy as np

from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import GRAVITY, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

NOISE_M, NOISE_TIME_S = 0.3, 0.1
WALK_M2PS = 0.01  # weather and gusts
SCALE_SIGMA = 0.02  # the air is 6 K off the standard atmosphere
SUCTION_SIGMA = 0.3  # the share of the dynamic pressure that reaches a sensor with no static port


class Barometer(Sensor):
    def __init__(self, layout: Layout) -> None:
        self._bias, self._scale, self._suction = (
            layout.add([0.0]),
            layout.add_one(SCALE_SIGMA),
            layout.add_one(SUCTION_SIGMA),
        )
        self._first: float | None = None

    @property
    def biases(self) -> dict[str, slice]:
        return {"barometer": self._bias}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.walk[self._bias] = WALK_M2PS * step.dt

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if "height" in motion.stale:
            return []
        is_first = self._first is None
        if self._first is None:
            self._first = motion.height
        climb, H = motion.height - self._first, np.zeros((1, len(now.x)))
        H[0, 2], H[0, self._bias], H[0, self._scale] = 1, 1, climb
        H[0, self._suction] = now.velocity.dot(now.velocity) / (2 * GRAVITY[2])
        noise = NOISE_M**2 * max(1.0, NOISE_TIME_S / (motion.dt or NOISE_TIME_S))
        return [Measurement(climb - H.dot(now.x), H, np.full(1, noise), self._bias if is_first else None)]
