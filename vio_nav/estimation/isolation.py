"""Fault isolation by parallel solutions: the last seconds are worked through again without each suspect in turn.

A slow fault bends the state, and then sound sources object too. The culprit is the one without which the rest agree.
"""

import math
from functools import partial
from typing import NamedTuple

from vio_nav.estimation import state
from vio_nav.estimation.exclusions import Exclusions
from vio_nav.estimation.recovery import Recovery
from vio_nav.estimation.sources import ACCELEROMETER, CAMERA, GNSS, GYRO, SCENE, SOURCES, VELOCITY, Source
from vio_nav.estimation.window.visual_updater import VisualUpdater

MARGIN_S = 1.0  # a fault begins before it shows
RECENT_S = 6.0  # for which a source that was excluded still counts as one that objects
RETRY_S, RETRY_STRAIN = 8.0, 1.0  # trials are costly: the next waits this long, or for this much more strain
FAILING = 4.0  # the strain of a source that is outside its gate, or excluded
LEAST_STRAIN = 5.0  # real sensors reach less in a hard manoeuvre
SEPARATION = 5.0  # in sigmas: on the camera's word alone, the velocity must change by more
LEFT_OVER = 1 / 3  # the most of the strain that may remain without the culprit
LIKELIER_SCENE = 0.5  # of strain: scenes move more often than sensors fail


class Culprit(NamedTuple):
    source: Source
    since: float
    wronged: list[Source]  # those that were excluded in its place


class Isolation:
    def __init__(self, recovery: Recovery, exclusions: Exclusions) -> None:
        self._recovery, self._exclusions = recovery, exclusions
        self._tried_t, self._tried_strain = -math.inf, 0.0

    def culprit(self, t: float) -> Culprit | None:
        """Asked for when two devices object to the prediction, or the camera insists."""
        solution, excluded = self._recovery.solution, self._exclusions.last
        if t - self._tried_t < MARGIN_S or (solution.monitor.vouches(t) and not _has_failed(solution, t)):
            return None
        # False fixes drag the INS along, so once they are excluded the two are no independent witnesses.
        wronged = [source for source, each in excluded.items() if t - each.t < RECENT_S and source is not GNSS]
        onsets = {source: excluded[source].since for source in wronged} | _objections(solution, t)
        strain, camera = _strain(solution, t) + FAILING * len(wronged), solution.monitor
        is_shared = len({source.device for source in onsets}) > 1 and strain > LEAST_STRAIN
        insists = camera.has_alarm or (_has_failed(solution, t) and not camera.failing_s)
        is_new = t - self._tried_t > RETRY_S or strain > self._tried_strain + RETRY_STRAIN
        if not (is_new and (is_shared or (insists and CAMERA in onsets))):
            return None
        self._tried_t, self._tried_strain = t, strain
        since, void = min(onsets.values()), [excluded[each].change for each in wronged]
        suspects = _suspects(solution, t, list(onsets), is_shared)
        trials = {each: self._recovery.replayed(since, partial(each.exclude, t), void) for each in suspects}
        strains = {each: _strain_without(each, trial, t) for each, trial in trials.items()}
        best = min(strains, key=strains.__getitem__, default=None)
        if best is None or strains[best] > LEFT_OVER * (_strain(solution, t, best) + FAILING * len(wronged)):
            return None
        if not (is_shared or best is SCENE or _separation(solution, trials[best]) > SEPARATION):
            self._tried_strain = 0.0  # it may soon matter
            return None
        return Culprit(best, since, wronged)


def _has_failed(solution: VisualUpdater, t: float) -> bool:
    """A link that is refused cuts the window. The next may then pass at a wrong scale, so that one proves little."""
    return t - solution.monitor.failed_t < RECENT_S / 2


def _objections(solution: VisualUpdater, t: float) -> dict[Source, float]:
    """When each began. Real sensors are often strained, so without the camera only those outside their gates count."""
    found, is_seen = {}, solution.monitor.doubts(t) or _has_failed(solution, t)
    for source in SOURCES:
        monitor = source.monitor(solution)
        objects = is_seen if source is CAMERA else monitor.objects(t) and (is_seen or monitor.failing_s > 0)
        if objects and not (monitor.is_faulty or monitor.has_jumped):
            failed_t = monitor.failed_t if t - monitor.failed_t < RECENT_S else t
            found[source] = min(monitor.sound_t, failed_t - MARGIN_S) - 2 * MARGIN_S
    return found


def _suspects(solution: VisualUpdater, t: float, objectors: list[Source], is_shared: bool) -> list[Source]:
    """Only GNSS can tell a layer that drifts from the ground, or from a velocity that drifts."""
    now, suspects = solution.filter, []
    if now.nominal.is_inertial and (is_shared or solution.scene.seems_fixed):
        suspects += [GYRO, ACCELEROMETER, *(each for each in objectors if each not in (CAMERA, GNSS, SCENE))]
    if (now.gnss.is_aiding(t) or now.inputs.aided) and CAMERA in objectors and not solution.scene.moves:
        suspects += [SCENE, VELOCITY] if now.nominal.is_inertial else [SCENE]
    return [each for each in dict.fromkeys(suspects) if not each.monitor(solution).is_faulty]


def _strain_without(suspect: Source, trial: VisualUpdater, t: float) -> float:
    if trial.monitor.objects(t) or (suspect is SCENE and trial.filter.surface.may_rest(trial.filter.belief)):
        return math.inf
    return _strain(trial, t) - LIKELIER_SCENE * (suspect is SCENE)


def _separation(solution: VisualUpdater, trial: VisualUpdater) -> float:
    apart = math.dist(solution.filter.nominal.velocity, trial.filter.nominal.velocity)
    return apart / math.sqrt(solution.filter.covariance.diagonal()[state.VELOCITY].max())


def _strain(solution: VisualUpdater, t: float, but_for: Source | None = None) -> float:
    """The cumulative sums of the sources in use, added up."""
    monitors = [source.monitor(solution) for source in SOURCES if source is not but_for]
    in_use = [monitor for monitor in monitors if not monitor.is_faulty and t - monitor.tested_t < RECENT_S]
    failing = [_has_failed(solution, t) if each is solution.monitor else each.failing_s > 0 for each in in_use]
    return sum(math.log(monitor.noise_scale) for monitor in in_use) + FAILING * sum(failing)
