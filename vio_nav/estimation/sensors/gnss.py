"""GNSS fixes: reading = position a little earlier + where odom lies on the map + slow error + noise."""

import math

import numpy as np

from vio_nav.estimation.belief import Belief
from vio_nav.estimation.earth import MapFix
from vio_nav.estimation.monitor import Monitor
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.state import EYE, POSITION, VELOCITY, Layout, Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion

ERROR_TIME_S = 60.0  # most of the error is the atmosphere's and multipath, and lasts
NOISE_SHARE = 0.2  # of the stated sigma is white
DELAY_SIGMA_S = 0.15  # many drivers stamp a fix when it arrives
TIMEOUT_S = 1.0
OUTAGE_S = 10.0  # after which the fixes must prove themselves again
AIDING_S = 3.0  # for which a fix counts as aiding
LEAST_AIDED_M = 100.0  # of travel, over which a difference from the fixes can be told from their own error
STRAY_SIGMAS, STRAY_SLACK_M = 4.0, 2.0  # the most of a slow error that a receiver's stated sigma explains


class Gnss(Sensor):
    def __init__(self, layout: Layout) -> None:
        self.origin, self._error = layout.add([0.0] * 3), layout.add([1.0] * 3)  # the error is in sigmas
        self._step = layout.add([0.0] * 2)  # in case it was the fixes that were wrong when they were taken up
        self._delay = layout.add_one(DELAY_SIGMA_S)
        self.monitor, self.height_monitor = Monitor(TIMEOUT_S), Monitor(TIMEOUT_S)
        self.taken_t = self.close_t = -math.inf  # the latter is when the slow error was last an ordinary one
        self.last_fix: MapFix | None = None
        self.anchors, self.returned_m = 0, 0.0  # how often the fixes set the place; the offset after an outage
        self.offset = np.zeros(2)  # from the estimate to the last fix
        self.strays = False  # the fixes and the track have crept further apart than the receiver's sigma explains
        self._aided_m = self._excess_m = 0.0
        self._is_anchored, self._sigma = [False, False], np.ones(3)  # horizontally, and in height

    @property
    def has_begun(self) -> bool:
        return self.taken_t > -math.inf

    def is_aiding(self, t: float) -> bool:
        return t - self.taken_t < AIDING_S

    @property
    def explained_m(self) -> float:
        return STRAY_SIGMAS * float(self._sigma[:2].max()) + STRAY_SLACK_M

    @property
    def unexplained_share(self) -> float:
        """Of the travel, once the fixes have ended: that much was put down to them, and may have been ours."""
        return 0.0 if self.monitor.is_faulty else self._excess_m / max(self._aided_m, LEAST_AIDED_M)

    def place_covariance(self, P: np.ndarray) -> np.ndarray:
        rows = P[POSITION] + P[self.origin]
        return np.asarray(rows[:, POSITION] + rows[:, self.origin])

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        scales = np.array(
            [1.0 if self.monitor.is_faulty else self.monitor.noise_scale] * 2 + [self.height_monitor.noise_scale]
        )
        step.markov(self._error, scales, ERROR_TIME_S)
        self._aided_m += self.is_aiding(motion.t) * step.dt * math.hypot(*now.velocity[:2].tolist())
        if self.monitor.tested_t > self.taken_t and not (self.monitor.failing_s or self.monitor.is_faulty):
            self.taken_t = self.monitor.tested_t

    def measure(self, motion: Motion, now: Nominal, covariance: np.ndarray) -> list[Measurement]:
        if (fix := motion.map_fix) is None:
            return []
        if motion.t - self.monitor.tested_t > OUTAGE_S and not self.monitor.is_faulty:
            self.monitor.restart()
        age, first, self._sigma = motion.t - fix.t, self.origin.start, fix.sigma
        H = np.zeros((3, len(now.x)))
        H[:, POSITION], H[:, self.origin], H[:, self._error] = EYE, EYE, np.diag(fix.sigma)
        H[:2, self._step] = np.eye(2)
        H[:, VELOCITY] = -(age + now.x[self._delay]) * EYE
        residual = fix.point - H.dot(now.x) - now.acceleration * (age * age / 2)
        H[:, self._delay] = -now.velocity
        noise = (NOISE_SHARE * fix.sigma) ** 2 * self.monitor.noise_scale + (age * age / 2) ** 2
        slow = (now.x[self._error] * fix.sigma)[:2]
        self.offset = (residual[:2] + slow) * self._is_anchored[0]
        self.strays = math.hypot(*slow.tolist()) > self.explained_m
        self.last_fix, self._excess_m = fix, max(math.hypot(*slow.tolist()) - self.explained_m / 2, 0.0)
        self.close_t = motion.t if math.hypot(*slow.tolist()) < self.explained_m / 3 else self.close_t
        if motion.t - self.taken_t > OUTAGE_S and self._is_anchored[0]:
            self.returned_m = math.hypot(*self.offset)
        if self._is_anchored[0]:
            found = [Measurement(residual[:2], H[:2], noise[:2], self.monitor)]
        else:
            found = [Measurement(residual[:2], H[:2], noise[:2], None, slice(first, first + 2))]
            self._is_anchored[0], self.taken_t, self.anchors = True, motion.t, self.anchors + 1
        if math.isfinite(residual[2]) and not (self.monitor.is_faulty or self.monitor.failing_s):
            height = residual[2:], H[2:], noise[2:]
            found.append(
                Measurement(*height, self.height_monitor)
                if self._is_anchored[1]
                else Measurement(*height, None, slice(first + 2, first + 3))
            )
            self._is_anchored[1] = True
        return found

    def release(self, belief: Belief) -> None:
        """Forget the slow error, so that the fixes are tested against the track itself."""
        belief.decay(slice(self._error.start, self._error.start + 2), 0.0, 1.0)
        self.strays = False

    def take_up(self, belief: Belief) -> None:
        """The next fix sets the place anew. It may be the fixes that are off, so half the offset stays in sigma."""
        self.release(belief)
        belief.inflate_states(self._step, math.hypot(*self.offset) / 2)
        self._is_anchored = [False, False]
        self.monitor.restart()
        self.height_monitor.restart()
