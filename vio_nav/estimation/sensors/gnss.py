"""GNSS fixes: reading = antenna a little earlier + where odom lies on the map + slow error + bias + noise."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.belief import Belief
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import ATTITUDE, EYE, POSITION, VELOCITY, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

# Most of the error is the atmosphere's and multipath, and lasts. At a sigma of 2 m it wanders by 1.1 m in 10 s,
# which is how far consumer receivers' fixes stray from the integral of their own velocity in flight logs.
ERROR_TIME_S = 60.0
NOISE_SHARE = 0.2  # of the stated sigma is white
DELAY_SIGMA_S = 0.15  # many drivers stamp a fix when it arrives
AIDING_S = 3.0  # for which a fix counts as aiding
OUTAGE_S = 10.0  # after which the return of the fixes is noted
UNPROVEN_S = 5.0  # for which the first fixes may as well be the wrong ones
FOLLOWED_SIZES = 3.0  # the sigma, in sizes of a disagreement, that lets the fixes win it
BIASED_SIGMAS = 4.0  # of the receiver's own: fixes with a larger bias do not count as aiding


class Gnss(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.origin, self._error = layout.add([0.0] * 3), layout.add([1.0] * 3)  # the error is in sigmas
        self._bias, self._delay = layout.add([0.0] * 3), layout.add_one(DELAY_SIGMA_S)
        self.taken_t = self._heard_t = -math.inf  # of the last fix that aided, and of the last of all
        self.returned = 0.0, 0.0  # the length of the last outage, and how far the fix that ended it was off
        self._first_t = self._return_t = math.inf
        self._has_height = False

    @property
    def biases(self) -> dict[str, slice]:
        return {"gnss": self._bias}

    @property
    def has_begun(self) -> bool:
        return self._first_t < math.inf

    def is_aiding(self, t: float) -> bool:
        return t - self.taken_t < AIDING_S

    def place_covariance(self, P: np.ndarray) -> np.ndarray:
        rows = P[POSITION] + P[self.origin]
        return np.asarray(rows[:, POSITION] + rows[:, self.origin])

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.markov(self._error, 1.0, ERROR_TIME_S)

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if (fix := motion.map_fix) is None:
            return []
        age, first = motion.t - fix.t, self.origin.start
        H = np.zeros((3, len(now.x)))
        H[:, POSITION], H[:, self.origin], H[:, self._bias], H[:, self._error] = EYE, EYE, EYE, np.diag(fix.sigma)
        H[:, VELOCITY] = -(age + now.x[self._delay]) * EYE
        residual = fix.point - H.dot(now.x) - now.acceleration * (age * age / 2)
        H[:, self._delay] = -now.velocity
        if any(fix.antenna):
            back, arm = rotations.exp(-(age + now.x[self._delay]) * now.rate), now.R_wb.dot(fix.antenna)
            residual -= back.dot(arm)
            H[:, ATTITUDE] = -back.dot(rotations.skew(arm))
            H[:, self._delay] -= np.cross(now.rate, back.dot(arm))
        noise = (NOISE_SHARE * fix.sigma) ** 2 + (age * age / 2) ** 2
        found = [Measurement(residual[:2], H[:2], noise[:2], None if self.has_begun else slice(first, first + 2))]
        if math.isfinite(residual[2]):
            anchor, self._has_height = None if self._has_height else slice(first + 2, first + 3), True
            found.append(Measurement(residual[2:], H[2:], noise[2:], anchor))
        if math.hypot(*now.x[self._bias][:2].tolist()) < BIASED_SIGMAS * fix.sigma[:2].max():
            if self.has_begun and motion.t - self.taken_t > OUTAGE_S:
                self.returned = motion.t - self.taken_t, math.hypot(*residual[:2].tolist())
            self.taken_t = motion.t
        if self.has_begun and motion.t - self._heard_t > OUTAGE_S / 2:
            self._return_t = motion.t
        self._first_t, self._heard_t = min(self._first_t, motion.t), motion.t
        return found

    def share_blame(self, belief: Belief, size: float, t: float, is_standing: bool) -> float:
        """Return the size of the fixes' own fault, for a disagreement that begins now.

        The first fixes may have been the wrong ones, and in an outage it may be we who drifted. No data can tell, so
        then the fixes are followed, and half the disagreement stays in sigma.
        """
        if t - self._first_t < UNPROVEN_S or is_standing:
            belief.inflate_states(self.origin, FOLLOWED_SIZES * size)
        elif t - self._heard_t > AIDING_S or 0 <= t - self._return_t < AIDING_S:
            belief.inflate_position((FOLLOWED_SIZES * size) ** 2 * np.eye(2))
        else:
            return size
        return size / 2
