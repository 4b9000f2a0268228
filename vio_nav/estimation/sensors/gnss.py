"""GNSS fixes: reading = position a little earlier + where the origin lies on the chart + slow error + noise."""

import math

import numpy as np

from vio_nav.errors import Notices
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import EYE, POSITION, VELOCITY, Layout, Now, Transition
from vio_nav.estimation.timeline.alignment import Motion
from vio_nav.geodesy import Chart
from vio_nav.samples import Fix

DEFAULT_SIGMA_M = np.array([2.0, 2.0, 4.0])  # of a consumer receiver under open sky
LEAST_SIGMA_M = 0.1  # the antenna's place on the aircraft is not known
ERROR_TIME_S, NOISE_SHARE = 60.0, 0.2  # most of the error is the atmosphere's and multipath, and lasts
DELAY_SIGMA_S = 0.1  # many drivers stamp a fix when it arrives
JUMP_PATIENCE_S, RETURN_PATIENCE_S = 30.0, 5.0  # after an outage the fault is more likely ours
OUTAGE_S = 10.0


class Gnss(Sensor):
    def __init__(self, layout: Layout, notices: Notices) -> None:
        self._notices = notices
        self.origin, self._error = layout.add([0.0] * 3), layout.add([1.0] * 3)  # the error is in sigmas
        self._delay = layout.add_one(DELAY_SIGMA_S)
        self._trust = Trust(JUMP_PATIENCE_S)
        self.chart: Chart | None = None
        self._sigma = DEFAULT_SIGMA_M
        self._fix_t = self.taken_t = -math.inf

    def is_aiding(self, t: float) -> bool:
        return t - self.taken_t < OUTAGE_S / 2

    def wander(self, step: Transition, motion: Motion, now: Now) -> None:
        step.markov(self._error, self._trust.doubt, ERROR_TIME_S)
        if self.chart:
            self.chart.follow(now.position + now.x[self.origin])

    def measure(self, motion: Motion, now: Now) -> list[Measurement]:
        if not self._trust.refused_s:
            self.taken_t = self._fix_t
        fix = motion.fix
        if fix is None:
            return []
        is_first = self.chart is None
        self.chart = self.chart or Chart(fix.place)
        if not self._trust.refused_s:
            self._trust.patience_s = RETURN_PATIENCE_S if fix.t - self._fix_t > OUTAGE_S else JUMP_PATIENCE_S
        self._fix_t, sigma, age = fix.t, _sigma(fix), motion.t - fix.t
        H = np.zeros((3, len(now.x)))
        H[:, POSITION], H[:, self.origin], H[:, self._error] = EYE, EYE, np.diag(sigma)
        H[:, VELOCITY] = -(age + now.x[self._delay]) * EYE
        residual = self.chart.point(fix.place) - H.dot(now.x) - now.acceleration * (age * age / 2)
        H[:, self._delay] = -now.velocity
        noise = (NOISE_SHARE * sigma) ** 2 * self._trust.doubt + (age * age / 2) ** 2
        return [Measurement(residual, H, noise, self._trust, self.origin, is_first)]


def _sigma(fix: Fix) -> np.ndarray:
    return DEFAULT_SIGMA_M if fix.variance is None else np.maximum(np.sqrt(fix.variance), LEAST_SIGMA_M)
