"""The attitude that the INS reports: truth = exp(tilt error) Rz(heading error) reading."""

import math

import numpy as np

from vio_nav.core import rotations
from vio_nav.estimation.method import Uncertain
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import ATTITUDE, EYE, Layout, Nominal, Transition
from vio_nav.synchronisation.alignment import Motion

DEFAULT_SIGMA = np.radians([1.0, 1.0, 5.0])
SIGMA_LIMITS = math.radians(0.02), math.radians(25)  # a larger one is a placeholder, as MAVROS's 1 rad is
LEAST_HEADING_SIGMA = math.radians(2.0)  # an INS does not know its own compass error
SLOW_SHARE, FAST_SHARE = np.array([0.5, 0.5, 0.3]), np.array([0.7, 0.7, 0.4])  # of the reported sigma
SLOW_TIME_S, FAST_TIME_S = 60.0, 5.0
COMPASS_SHARE = 0.6  # iron on board gives an error that goes round once with the heading
NOISE, TIMING_S = math.radians(0.1), 0.02  # against the gyro: the INS filters, and may lag
PLUMB_NOISE = 0.2**2  # rad^2 s: the specific force points up, but for the manoeuvres


def reported_sigma(motion: Motion) -> np.ndarray:
    low, high = SIGMA_LIMITS
    if motion.attitude_variance is None or max(motion.attitude_variance) > high**2:
        return DEFAULT_SIGMA
    return np.maximum(np.sqrt(motion.attitude_variance), low)


class InsAttitude(Sensor):
    def __init__(self, layout: Layout, first: Motion) -> None:
        sigma = reported_sigma(first)
        compass = max(sigma[2], LEAST_HEADING_SIGMA)
        self._slow, self._fast = layout.add(SLOW_SHARE * sigma), layout.add(FAST_SHARE * sigma)
        self.heading, self._compass = layout.add([compass]), layout.add([COMPASS_SHARE * compass] * 2)
        self._tilt = layout.add([0.0] * 2)

    @property
    def biases(self) -> dict[str, slice]:
        return {"tilt": self._tilt, "heading": self.heading}

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        variance = reported_sigma(motion) ** 2
        step.markov(self._slow, SLOW_SHARE**2 * variance, SLOW_TIME_S)
        step.markov(self._fast, FAST_SHARE**2 * variance, FAST_TIME_S)

    def errors(self, R_ins: np.ndarray, size: int) -> np.ndarray:
        """Return the matrix that takes the state to the tilt (2) and heading errors at this reading."""
        E = np.zeros((3, size))
        E[:, self._slow] = E[:, self._fast] = EYE
        E[:2, self._tilt], E[2, self.heading], E[2, self._compass] = np.eye(2), 1, R_ins[:2, 0]
        return E

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if "attitude" in motion.stale or (motion.attitude_is_echo and now.is_inertial):
            return []
        difference = rotations.tilt_and_heading(now.R_wb.dot(motion.R_wb.T))
        H = self.errors(motion.R_wb, len(now.x))
        residual = difference - H.dot(now.x)
        residual[2] = math.remainder(residual[2], math.tau)
        H[:, ATTITUDE] = -EYE
        noise = 1e-10
        if now.is_inertial:
            noise = NOISE**2 + (TIMING_S + motion.attitude_age_s) ** 2 * now.rate.dot(now.rate)
        return [Measurement(residual[part], H[part], np.full(3, noise)[part]) for part in (slice(2), slice(2, 3))]

    def heading_bias_deg(self, now: Nominal, covariance: np.ndarray) -> Uncertain:
        """Return the lasting part of the INS's heading minus the truth, at the present heading."""
        h = self.errors(now.R_wb, len(now.x))[2]
        h[self._slow] = h[self._fast] = 0
        return Uncertain(-math.degrees(h.dot(now.x)), math.degrees(math.sqrt(max(h.dot(covariance).dot(h), 0))))

    def follow(self, steps: np.ndarray) -> None:
        slow_tilt = slice(self._slow.start, self._slow.start + 2)
        steps[:, slow_tilt], steps[:, self.heading] = steps[:, ATTITUDE][:, :2], steps[:, ATTITUDE][:, 2:]


def plumb_line(force: np.ndarray, now: Nominal, dt: float) -> Measurement:
    """Measure the tilt by the mean specific force, for as long as nothing better is known."""
    east, north, up = now.R_wb.dot(force).tolist()
    H = np.zeros((2, len(now.x)))
    H[:, ATTITUDE] = EYE[:2]
    residual = np.array([math.atan2(north, up), -math.atan2(east, up)])
    return Measurement(residual, H, np.full(2, PLUMB_NOISE / dt))
