"""The monitor of one source: an innovation gate for sudden faults, and a cumulative-sum test for slow ones.

It only tests. `integrity.py` weighs the monitors against each other and excludes the odd one out. An excluded source
goes on being tested, and has one way back: to agree again for a while.
"""

import math
from enum import Enum

import numpy as np

from vio_nav.estimation.gaussian import solved

GATES = {1: 16.0, 2: 19.3, 3: 22.1}  # chi-square by degrees of freedom, each as rare as four sigma
JUMP = 4.0  # gates
TOLERATED_NIS = 2.0  # per degree of freedom: at this the noise scale neither grows nor fades
ADAPTATION_PER_S = 0.15  # of the noise scale's logarithm, for each unit of NIS
LARGEST_NOISE_SCALE = 1e4
MEAN_TIME_S = 3.0  # over which innovations are averaged, to see whether they keep one sign
PROBATION_S = 5.0  # of agreement, before a source is active. Each relapse adds as much


class Health(Enum):
    STARTING, ACTIVE, FAULTY = range(3)


class Monitor:
    def __init__(self, timeout_s: float, alarm_scale: float = math.inf) -> None:
        """It raises the alarm after `timeout_s` outside the gate, or once the noise scale exceeds `alarm_scale`."""
        self.health, self.faults = Health.STARTING, 0
        self.noise_scale = 1.0  # multiplies the source's variances; its logarithm is the cumulative sum
        self.failing_s = 0.0  # outside the gate
        self.residual = np.zeros(1)  # the last
        self.has_jumped = False  # far beyond the gate in one step, as no drift of the prediction does
        self.tested_t = self.sound_t = -math.inf  # the latter is when it last gave no cause for suspicion
        self.failed_t = -math.inf  # when it was last outside the gate
        self._timeout_s, self._alarm_scale = timeout_s, alarm_scale
        self._mean: np.ndarray | float = 0.0
        self._mean_variance = 0.0  # that it would have if the innovations were white
        self._agreed_s, self._fault_size, self._barred_until = 0.0, math.inf, -math.inf

    @property
    def is_faulty(self) -> bool:
        return self.health is Health.FAULTY

    @property
    def has_alarm(self) -> bool:
        return not self.is_faulty and (self.failing_s > self._timeout_s or self.noise_scale > self._alarm_scale)

    def objects(self, t: float) -> bool:
        """Whether it disagrees with the prediction now, and by more than one odd sample."""
        is_strained = self.failing_s > self._timeout_s / 4 or self.noise_scale**2 > self._alarm_scale
        return t - self.tested_t < MEAN_TIME_S and is_strained

    def doubts(self, t: float) -> bool:
        """Whether its last test, which is recent, gave cause for suspicion."""
        return t - self.tested_t < MEAN_TIME_S and self.sound_t < self.tested_t

    def vouches(self, t: float) -> bool:
        """Whether it bears the prediction out now."""
        return t - self.sound_t < 1.5 and not (self.is_faulty or self.failing_s)

    def test(self, t: float, residual: np.ndarray, covariance: np.ndarray) -> bool:
        """Whether an innovation of this covariance is within the gate."""
        whitened, freedom = residual / np.sqrt(covariance.diagonal()), len(residual)
        nis = float(residual.dot(solved(covariance, residual)))
        passes, dt = bool(nis <= GATES[freedom]), self._elapsed_s(t)
        if passes:
            share, before = max(-math.expm1(-dt / MEAN_TIME_S), 1e-9), self.noise_scale
            mean = self._mean + share * (whitened - self._mean)
            self._mean_variance = (1 - share) ** 2 * self._mean_variance + share**2
            self.adapt(max(nis, mean.dot(mean) / self._mean_variance) / freedom, dt)
            self._mean = mean * math.sqrt(min(before / self.noise_scale, 1.0))
        self.residual = residual
        self.has_jumped = not passes and (self.has_jumped if self.failing_s else nis > JUMP * GATES[freedom])
        self.record(t, passes, math.hypot(*residual.tolist()))
        return passes

    def adapt(self, nis: float, dt: float) -> None:
        """`nis` is per degree of freedom."""
        change = ADAPTATION_PER_S * dt * (min(nis, 10 * TOLERATED_NIS) - TOLERATED_NIS)
        self.noise_scale = min(max(self.noise_scale * math.exp(change), 1.0), LARGEST_NOISE_SCALE)

    def record(self, t: float, passes: bool, size: float = 0.0) -> None:
        """The outcome of a test. A gate that has merely widened lets no fault back in: the error must have halved."""
        dt = self._elapsed_s(t)
        self.failing_s = 0.0 if passes else self.failing_s + dt if self.failing_s else 1e-6
        is_calm = passes and self.noise_scale**4 < self._alarm_scale
        self.sound_t = t if is_calm or self.tested_t == -math.inf else self.sound_t
        self.tested_t, self.failed_t = t, self.failed_t if passes else t
        self._fault_size = max(self._fault_size, size)
        agrees = is_calm and size <= self._fault_size / 2 and t > self._barred_until
        self._agreed_s = self._agreed_s + dt if agrees else 0.0
        if self._agreed_s > PROBATION_S * max(self.faults, 1):
            self.noise_scale = 1.0 if self.is_faulty else self.noise_scale
            self.health, self._fault_size = Health.ACTIVE, math.inf

    def exclude(self, until_t: float, size: float = math.inf) -> None:
        """It cannot begin to come back before `until_t`. `size` is that of the fault, where that is known."""
        self.health, self.faults = Health.FAULTY, self.faults + (not self.is_faulty)
        self.noise_scale, self._agreed_s, self._fault_size, self._barred_until = 1.0, 0.0, size, until_t

    def restart(self) -> None:
        """What it was tested against has turned out wrong, or it has been silent for long."""
        self.health, self.noise_scale, self.failing_s, self._mean = Health.STARTING, 1.0, 0.0, 0.0
        self._agreed_s, self._fault_size, self._barred_until = 0.0, math.inf, -math.inf

    def _elapsed_s(self, t: float) -> float:
        return 0.0 if self.tested_t == -math.inf else min(t - self.tested_t, 1.5)
