"""The magnetometer: reading = R^T Rz(-declination) (0, horizontal, -downward) + hard iron, in microtesla."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import ATTITUDE, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

WEAKEST_UT, STRONGEST_UT = 18.0, 80.0  # the Earth's field is 22 to 67
LEAST_HORIZONTAL_UT = 5.0  # nearer to a pole, the dip is too steep for a heading
FIELD_SIGMA_UT = 10.0  # about the first reading
DECLINATION_SIGMA = math.radians(30)  # likewise: north comes from the attitude, a setting or the fixes
HARD_IRON_SIGMA_UT = 3.0  # what a calibration leaves
HARD_IRON_WALK = 0.02**2  # a second, as currents and temperature change
NOISE_UT = 1.0  # mostly soft iron and the motors, which last, so
INTERVAL_S = 1.0  # one reading counts in this time


class Magnetometer(Sensor):
    """Holds the heading. All three axes are used, so a disturbance also shows in the field's strength and dip."""

    def __init__(self, layout: Layout) -> None:
        self._field = layout.add([FIELD_SIGMA_UT, FIELD_SIGMA_UT, DECLINATION_SIGMA])
        self._hard_iron = layout.add([HARD_IRON_SIGMA_UT] * 3)
        self._has_begun, self._t = False, -math.inf

    @property
    def biases(self) -> dict[str, slice]:
        return {"magnetometer": self._hard_iron}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.walk[self._hard_iron] = HARD_IRON_WALK * step.dt

    def begin(self, belief: Belief, tesla: np.ndarray, R_wb: np.ndarray) -> None:
        """Linearise at the first reading that can be the Earth's field."""
        if self._has_begun:
            return
        east, north, up = (1e6 * R_wb.dot(tesla)).tolist()
        horizontal = math.hypot(east, north)
        if WEAKEST_UT < math.hypot(horizontal, up) < STRONGEST_UT and horizontal > LEAST_HORIZONTAL_UT:
            belief.move(self._field, np.array([horizontal, -up, math.atan2(east, north)]))
            self._has_begun = True

    def turn(self, belief: Belief, angle: float) -> None:
        """Our heading has been turned by this much."""
        if self._has_begun:
            belief.move(self._field.stop - 1, -angle)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if motion.field is None or not self._has_begun or motion.t - self._t < INTERVAL_S:
            return []
        self._t, R_bw = motion.t, now.R_wb.T
        horizontal, downward, declination = now.x[self._field].tolist()
        sine, cosine = math.sin(declination), math.cos(declination)
        field = np.array([horizontal * sine, horizontal * cosine, -downward])
        H = np.zeros((3, len(now.x)))
        H[:, ATTITUDE], H[:, self._hard_iron] = R_bw.dot(rotations.skew(field)), np.eye(3)
        H[:, self._field] = R_bw.dot(np.array([[sine, 0, field[1]], [cosine, 0, -field[0]], [0, -1, 0]]))
        residual = 1e6 * motion.field - R_bw.dot(field) - now.x[self._hard_iron]
        return [Measurement(residual, H, np.full(3, NOISE_UT**2))]

    def follow(self, steps: np.ndarray) -> None:
        steps[:, self._field.stop - 1] = -steps[:, ATTITUDE.stop - 1]
