"""Fixes that disagree with the track. They alone tell the place, so no other source can test them but by its motion."""

import math

import numpy as np

from vio_nav.core.errors import Notices
from vio_nav.estimation import faults
from vio_nav.estimation.exclusions import Exclusion, Exclusions
from vio_nav.estimation.monitor import Health
from vio_nav.estimation.recovery import Recovery
from vio_nav.estimation.sensors.gnss import OUTAGE_S
from vio_nav.estimation.sources import GNSS
from vio_nav.estimation.window.visual_updater import VisualUpdater

UNPROVEN_TIMEOUT_S = 8.0  # after which fixes win over a track that they had not borne out
COVERED_SIGMAS = 2.0  # at which the other of two rivals lies
CATCH_UP_S = 3.0  # in which a track that has crept away is taken to have done so
MOST_REPORTS = 20


class GnssIntegrity:
    def __init__(self, recovery: Recovery, exclusions: Exclusions, notices: Notices) -> None:
        self._recovery, self._exclusions, self._notices = recovery, exclusions, notices
        self._is_undecided, self._follow_t = False, math.inf
        self._taken_t, self._reports, self._taken_at = -math.inf, 0, np.zeros(3)

    def review(self, t: float, has_heading: bool) -> None:
        """`has_heading` is whether earlier fixes have borne the heading out."""
        gnss = self._recovery.solution.filter.gnss
        if not gnss.monitor.is_faulty:
            self._is_undecided, self._follow_t = False, math.inf
            if gnss.monitor.has_alarm or gnss.strays:
                self._judge(t, has_heading)
        elif gnss.monitor.tested_t > self._follow_t:
            self._recovery.apply(lambda s: s.filter.gnss.take_up(s.filter.belief))
        if self._is_undecided:
            self._cover()
        self._report_return()

    def _judge(self, t: float, has_heading: bool) -> None:
        solution = self._recovery.solution
        state, gnss = solution.filter, solution.filter.gnss
        monitor, apart_m = gnss.monitor, math.hypot(*gnss.offset)
        is_proven = monitor.health is Health.ACTIVE and not state.zero_velocity.is_standing
        is_hovering = solution.initialiser.is_idle
        has_witness = solution.monitor.vouches(t) and not (solution.scene.moves or solution.unscaled)
        has_witness &= has_heading or is_hovering
        if not (monitor.has_jumped or has_witness):  # we are the likelier to have drifted

            def loosen(s: VisualUpdater, offset: np.ndarray = gnss.offset) -> None:
                s.filter.belief.inflate_position(np.outer(offset, offset))
                s.filter.forget_velocity(apart_m / CATCH_UP_S)
                s.filter.gnss.release(s.filter.belief)
                s.filter.gnss.monitor.noise_scale, s.filter.gnss.monitor.failing_s = 1.0, 0.0

            self._recovery.apply(loosen)
        elif apart_m < gnss.explained_m:  # as when a satellite sets
            self._recovery.apply(lambda s: s.filter.gnss.release(s.filter.belief))
        else:
            faults.name(self._notices, "gnss_disagrees" if monitor.has_jumped else "gnss_strays", apart_m)
            self._is_undecided = not (is_proven and monitor.has_jumped)
            self._follow_t = math.inf if is_proven else t + UNPROVEN_TIMEOUT_S

            def exclude(s: VisualUpdater) -> None:
                s.filter.gnss.monitor.exclude(t, apart_m)

            self._exclusions.add(GNSS, Exclusion(t, min(monitor.sound_t, gnss.close_t - CATCH_UP_S), exclude))

    def _cover(self) -> None:
        state = self._recovery.solution.filter
        wanted = state.gnss.offset.dot(state.gnss.offset) / COVERED_SIGMAS**2
        lack = wanted - state.gnss.place_covariance(state.covariance).diagonal()[:2].min()
        if lack > 0:
            self._recovery.apply(lambda s: s.filter.belief.inflate_position(lack * np.eye(2)))

    def _report_return(self) -> None:
        state = self._recovery.solution.filter
        if state.gnss.taken_t <= self._taken_t:
            return
        gap_s, position = state.gnss.taken_t - self._taken_t, state.nominal.position
        has_moved = math.dist(position[:2], self._taken_at[:2]) > 1 or state.zero_velocity.has_flown
        if OUTAGE_S < gap_s < math.inf and has_moved and self._reports < MOST_REPORTS:
            self._reports += 1
            words = f"GNSS was taken up again after {gap_s:.0f} s, {state.gnss.returned_m:.1f} m from the estimate."
            self._notices.add(f"gnss_return:{self._reports}", words)
        self._taken_t, self._taken_at = state.gnss.taken_t, position
