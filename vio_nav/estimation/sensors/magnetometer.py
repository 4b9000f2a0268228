"""The magnetometer: reading = R^T Rz(turn) field + hard iron, in microtesla, and late by a delay."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import ATTITUDE, EYE, YAW, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

WEAKEST_UT, STRONGEST_UT = 18.0, 80.0  # the Earth's field is 22 to 67
LEAST_HORIZONTAL_UT = 5.0  # nearer to a pole, the dip is too steep for a heading
FIELD_SIGMA_UT = 10.0  # about the first reading
UNKNOWN_TURN = 10.0  # radians: so wide that tying it to the heading's error tells nothing of the heading
HARD_IRON_SIGMA_UT = 3.0  # what a calibration leaves
HARD_IRON_WALK = 0.02**2  # a second, as currents and temperature change
DELAY_SIGMA_S = 0.05  # autopilots average the readings, and send the mean with a later stamp
NOISE_UT = 1.0  # mostly soft iron and the motors, which last, so
INTERVAL_S = 1.0  # the readings taken in this time count as one, which averages out their own noise


class Magnetometer(Sensor):
    """Holds the heading. All three axes are used, so a disturbance also shows in the field's strength and dip.

    The field is a vector in the world as it was estimated at the first reading, and `turn` is that heading's error.
    On a straight course, hard iron and field then trade along a line. Were the field a strength and a declination,
    that line would be curved, and the filter would find the iron in its own corrections.
    """

    def __init__(self, layout: Layout) -> None:
        self._field, self._turn = layout.add([FIELD_SIGMA_UT] * 3), layout.add_one(UNKNOWN_TURN)
        self._hard_iron, self._delay = layout.add([HARD_IRON_SIGMA_UT] * 3), layout.add_one(DELAY_SIGMA_S)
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
        field = 1e6 * R_wb.dot(tesla)
        if WEAKEST_UT < math.hypot(*field) < STRONGEST_UT and math.hypot(*field[:2]) > LEAST_HORIZONTAL_UT:
            belief.move(self._field, field)
            belief.move(self._turn, -belief.posterior.mean[self._turn])
            H = np.zeros((1, belief.size))
            H[0, self._turn], H[0, YAW] = 1, -1
            belief.measure(H, np.zeros(1), np.full(1, 1e-8))
            self._has_begun = True

    def turn(self, belief: Belief, angle: float) -> None:
        """Our heading has been turned by this much."""
        belief.move(self._turn, angle)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if motion.field is None or not self._has_begun or motion.t <= self._t:
            return []
        share = min((motion.t - self._t) / INTERVAL_S, 1.0)
        self._t, turn = motion.t, rotations.exp(now.x[self._turn] * EYE[2])
        R_bw = now.R_wb.T.dot(rotations.exp(now.x[self._delay] * now.rate))  # when it was read
        field = turn.dot(now.x[self._field])
        by_turn = R_bw.dot(rotations.skew(field))
        H = np.zeros((3, len(now.x)))
        H[:, ATTITUDE], H[:, self._turn], H[:, self._delay] = by_turn, -by_turn[:, 2], -by_turn.dot(now.rate)
        H[:, self._field], H[:, self._hard_iron] = R_bw.dot(turn), EYE
        residual = 1e6 * motion.field - R_bw.dot(field) - now.x[self._hard_iron]
        return [Measurement(residual, H, np.full(3, NOISE_UT**2 / share))]

    def follow(self, steps: np.ndarray) -> None:
        steps[:, self._turn] = steps[:, YAW]
