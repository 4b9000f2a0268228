"""GNSS fixes: reading = position a little earlier + where odom lies on the map + slow error + noise."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation.earth import MapFix
from vio_nav.estimation.sensors.sensor import Measurement, Sensor
from vio_nav.estimation.sensors.trust import Trust
from vio_nav.estimation.state import EYE, POSITION, VELOCITY, Layout, Nominal, Transition
from vio_nav.estimation.synchronisation.alignment import Motion

ERROR_TIME_S, NOISE_SHARE = 60.0, 0.2  # most of the error is the atmosphere's and multipath, and lasts
DELAY_SIGMA_S = 0.15  # many drivers stamp a fix when it arrives
# Fixes that disagree are refused for as long as the earlier ones had agreed, within these limits.
LEAST_PATIENCE_S, MOST_PATIENCE_S = 8.0, 60.0
OUTAGE_S, AIDING_S, WARN_AFTER_S = 10.0, 3.0, 1.0
STEP_DOUBT_TIME_S = 60.0  # for which it stays open whether the fixes were right before a step or after it
STRAY_SIGMAS, STRAY_SLACK_M = 4.0, 2.0  # the most of a slow error that a receiver's stated sigma explains
MOST_REPORTS = 20


class Gnss(Sensor):
    def __init__(self, layout: Layout, notices: Notices) -> None:
        self._notices = notices
        self.origin, self._error = layout.add([0.0] * 3), layout.add([1.0] * 3)  # the error is in sigmas
        self._delay = layout.add_one(DELAY_SIGMA_S)
        self._trust, self._height_trust = Trust(LEAST_PATIENCE_S), Trust(LEAST_PATIENCE_S)
        self.has_begun = self._has_height = False
        self.step_variance = np.zeros(3)  # on the map
        self.missed_m = 0.0  # by which odom has been found to be off
        self.stray_variance = 0.0  # of each horizontal axis, while the fixes and the track have crept apart
        self._taken_t, self._agreed_since, self._reports = -math.inf, 0.0, 0
        self._moved_m = 0.0  # since the last fix: at rest, a receiver may repeat itself
        self._offered: tuple[float, float] | None = None  # the last fix's time, and its distance from the estimate

    def is_aiding(self, t: float) -> bool:
        return t - self._taken_t < AIDING_S

    def process(self, step: Transition, motion: Motion, now: Nominal) -> None:
        step.markov(self._error, np.array([self._trust.doubt] * 2 + [self._height_trust.doubt]), ERROR_TIME_S)
        self._moved_m += step.dt * max(math.hypot(*now.velocity[:2].tolist()) - 0.2, 0.0)
        if self.is_aiding(motion.t):
            self.step_variance *= math.exp(-2 * step.dt / STEP_DOUBT_TIME_S)

    def measure(self, motion: Motion, now: Nominal) -> list[Measurement]:
        fix: MapFix | None = motion.map_fix
        if fix is None:
            return []
        age, first = motion.t - fix.t, self.origin.start
        H = np.zeros((3, len(now.x)))
        H[:, POSITION], H[:, self.origin], H[:, self._error] = EYE, EYE, np.diag(fix.sigma)
        H[:, VELOCITY] = -(age + now.x[self._delay]) * EYE
        residual = fix.point - H.dot(now.x) - now.acceleration * (age * age / 2)
        H[:, self._delay] = -now.velocity
        noise = (NOISE_SHARE * fix.sigma) ** 2 * self._trust.doubt + (age * age / 2) ** 2
        self._offered = fix.t, math.hypot(*residual[:2].tolist())
        self._watch_straying(fix, now)
        level, height = slice(first, first + 2), slice(first + 2, first + 3)
        found = [Measurement(residual[:2], H[:2], noise[:2], self._trust, level, not self.has_begun, self._stepped)]
        if math.isfinite(residual[2]):
            is_first, on_step = not self._has_height, self._height_stepped if self._has_height else None
            found.append(Measurement(residual[2:], H[2:], noise[2:], self._height_trust, height, is_first, on_step))
            self._has_height = True
        return found

    def settle(self) -> None:
        if self._offered is None:
            return
        (t, distance_m), self._offered, trust = self._offered, None, self._trust
        if trust.refused_s > WARN_AFTER_S:
            self._notices.add(
                "gnss_disagrees",
                f"GNSS and vision disagree by {distance_m:.0f} m, so the fixes are left out.",
                "Near buildings or a jammer, that is the receiver's fault. Fixes that persist are taken up again.",
            )
        if trust.refused_s:
            trust.patience_s = min(max(self._taken_t - self._agreed_since, LEAST_PATIENCE_S), MOST_PATIENCE_S)
            if t - trust.refused_s - self._taken_t > OUTAGE_S:  # after an outage the fault is more likely ours
                trust.patience_s = LEAST_PATIENCE_S
            self._height_trust.patience_s = trust.patience_s
            return
        if t - self._taken_t > OUTAGE_S:
            if self.has_begun and self._moved_m > 1 and self._reports < MOST_REPORTS:
                self._reports += 1
                words = (
                    f"GNSS was taken up again after {t - self._taken_t:.0f} s, {distance_m:.1f} m from the estimate."
                )
                self._notices.add(f"gnss_return:{self._reports}", words)
            self._agreed_since = t
        self._taken_t, self._moved_m, self.has_begun = t, 0.0, True

    def _watch_straying(self, fix: MapFix, now: Nominal) -> None:
        """The filter puts a gradual disagreement down to the receiver, but the track is as likely to be at fault."""
        apart_m = math.hypot(*(now.x[self._error] * fix.sigma)[:2].tolist())
        explained_m = STRAY_SIGMAS * float(fix.sigma[:2].max()) + STRAY_SLACK_M
        self.stray_variance = max(apart_m**2 - explained_m**2, 0.0) / 4
        if self.stray_variance:
            self._notices.add(
                "gnss_strays",
                f"GNSS and vision have crept over {explained_m:.0f} m apart, and either may be wrong, so sigma grows.",
                "If the receiver is sound, check the INS velocity's size and frame, and the lens.",
            )

    def _stepped(self, residual: np.ndarray) -> None:
        if self.has_begun:
            self.step_variance[:2] = residual.dot(residual) / 4
            self.missed_m = math.hypot(self.missed_m, math.sqrt(self.step_variance[0]))

    def _height_stepped(self, residual: np.ndarray) -> None:
        self.step_variance[2] = residual.dot(residual) / 4
