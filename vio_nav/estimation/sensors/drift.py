"""How the INS's velocity error behaves, read from the variance that it reports."""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.synchronisation.alignment import Motion

ACCELERATION_TIME_S = 60.0  # for which an acceleration error persists
AIDED_TIME_S = 5.0  # in which GNSS takes a velocity error away
DEFAULT_NOISE_MPS = 0.07
LEAST_NOISE_MPS, MOST_NOISE_MPS = 0.02, 0.2  # a reported error beyond this is not noise but drift
LARGEST_ACCELERATION_MPS2 = 1.0
UNMODELLED_WALK = 0.003**2  # (m/s)^2 a second, beside the acceleration error
HELD_WALK = 1.5**2  # the same for a velocity that is held: the aircraft manoeuvres
WATCH_TIME_S, WATCH_SIGMAS = 10.0, 0.8  # "noise" that keeps this mean for this long is drift
UNSEEN_DRIFT_MPS = 0.3  # by the time that shows


class Drift(NamedTuple):
    """For one step: drift = keep * drift + acceleration error * dt + a random step."""

    keep: float
    step_variance: float
    acceleration_variance: float
    noise_variance: float  # of the short-lived error beside the drift


class DriftModel:
    def __init__(self, default_acceleration_mps2: float) -> None:
        self._default = default_acceleration_mps2**2
        self.hides_drift = False  # the velocity has been seen to err by more than its variance allows
        self._noise = math.inf
        self._base = self._peak = math.inf  # of the reported variance, since it last began to grow
        self._growing_s = 0.0
        self._lasting_noise, self._unseen = np.zeros(3), 0.0

    def watch(self, estimated_noise: np.ndarray, motion: Motion) -> None:
        """Look for a lasting error behind a variance that stays put. `fused` leaves that to its fault test."""
        if self._growing_s or motion.aided or motion.velocity_variance is None:
            self.hides_drift, self._lasting_noise = False, np.zeros(3)
        elif not self.hides_drift:
            self._lasting_noise -= (estimated_noise - self._lasting_noise) * math.expm1(-motion.dt / WATCH_TIME_S)
            self.hides_drift = self._lasting_noise.dot(self._lasting_noise) > WATCH_SIGMAS**2 * self._noise
            self._unseen = UNSEEN_DRIFT_MPS**2 * self.hides_drift

    def advance(self, motion: Motion) -> Drift:
        reported, dt = motion.velocity_variance, motion.dt
        if reported is None:
            noise, excess, keep, acceleration = DEFAULT_NOISE_MPS**2, 0.0, 1.0, 0.0
        else:
            noise = self._noise = max(min(self._noise, reported, MOST_NOISE_MPS**2), LEAST_NOISE_MPS**2)
            excess = max(reported - noise, 0.0)
            keep, acceleration = self._follow(reported, excess, dt)
        unaided = motion.aided is False or (reported is None and not motion.aided)
        if self.hides_drift or (unaided and not acceleration):
            acceleration = max(acceleration, self._default)
        if "velocity" in motion.stale:
            return Drift(1.0, HELD_WALK * dt, acceleration, noise)
        if dt == 0:
            return Drift(0.0, excess, acceleration, noise)
        if acceleration:
            unseen, self._unseen = self._unseen, 0.0
            return Drift(keep, excess * (1 - keep) + UNMODELLED_WALK * dt + unseen, acceleration, noise)
        keep *= math.exp(-dt / AIDED_TIME_S)
        return Drift(keep, excess * (1 - keep * keep), 0.0, noise)

    def _follow(self, reported: float, excess: float, dt: float) -> tuple[float, float]:
        """Return the share of the drift that this step leaves, and the acceleration variance that explains it."""
        if reported <= (self._base + self._peak) / 2:  # steady, or falling because aiding is back
            before = self._peak - self._noise
            self._base = self._peak = reported
            self._growing_s = 0.0
            return (excess / before if before > excess else 1.0), 0.0
        self._peak = max(self._peak, reported)
        self._growing_s += dt
        n = max(self._growing_s, 1e-3) / ACCELERATION_TIME_S
        unit_growth = 2 * ACCELERATION_TIME_S**2 * (n + math.expm1(-n))  # the variance of an integrated unit error
        return 1.0, min((self._peak - self._base) / unit_growth, LARGEST_ACCELERATION_MPS2**2)
