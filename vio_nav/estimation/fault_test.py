"""When to act on the probes, and whom to name. Until then, the mixture that is published covers every hypothesis.

Deciding at the first alarm often blames a sound source, so it waits for one source to stand out, or for a few seconds.
It then replays the log from the onset, with each likely source loosened by the size that was found.
"""

import math
from typing import NamedTuple

import numpy as np

from vio_nav.estimation.event_log import EventLog
from vio_nav.estimation.gaussian import Gaussian
from vio_nav.estimation.probes import Suspect
from vio_nav.estimation.sensors.fault_states import Loosening
from vio_nav.estimation.solution import Solution
from vio_nav.estimation.sources import BY_NAME

SURE = 0.99  # the probability of a fault that raises the alarm, and of one source that ends the wait
LIKELY = 0.02  # the probability from which a rival is loosened too
LONGEST_WAIT_S, SHORTEST_WAIT_S = 3.0, 0.7
OUTGROWN_SIGMAS = 2.0  # by which a loosened bias must exceed the ordinary: its estimate wanders
LONGEST_LEAD_S = 2.0  # by which a fault may have begun before its likeliest onset: the probes lie this far apart


class Loosen(NamedTuple):
    """An event: a fault of this size may begin in a source now."""

    source: str
    size: float
    found_t: float

    def apply(self, solution: Solution) -> None:
        state, size = solution.filter, self.size
        if self.source == "gnss":
            size = state.gnss.share_blame(state.belief, size, state.inputs.t, state.zero_velocity.is_standing)
        if self.source == "scene" and state.surface.is_moving:
            return
        source = BY_NAME[self.source]
        lasting = 0.0 if source.is_unbiased else min(size, source.ordinary) / 2
        state.faults.loosen(state.belief, self.source, Loosening(size, self.found_t, lasting))


class Readmit(NamedTuple):
    """An event: a source's bias has come back to zero."""

    source: str

    def apply(self, solution: Solution) -> None:
        if self.source in solution.filter.faults.loosened:
            solution.filter.faults.readmit(solution.filter.belief, self.source)


class FaultTest:
    def __init__(self, log: EventLog) -> None:
        self._log, self._alarm_t = log, math.inf
        self._named: dict[str, None] = {}  # the sources that were the likeliest, in order
        self._unnamed: dict[str, tuple[list[Suspect], np.ndarray]] = {}  # findings of ordinary size, and the bias then

    @property
    def excluded(self) -> tuple[str, ...]:
        """The sources that were found faulty, and are still loose or still have the bias."""
        state = self._log.solution.filter
        return tuple(
            name
            for name in self._named
            if state.faults.is_loose(name, state.inputs.t)
            or (BY_NAME[name].is_unbiased and name in state.faults.loosened)
        )

    def review(self, patience_s: float = 0.0) -> list[Suspect]:
        """Act if it is time to, and return the sources to name. `patience_s` is for a cause that is about to show."""
        solution = self._log.solution
        t, probes = solution.filter.inputs.t, solution.probes
        if self._log.is_replaying or probes.fault_probability < SURE:
            self._alarm_t = math.inf
            return [] if self._log.is_replaying else self._follow_up(t)
        self._alarm_t = min(self._alarm_t, t)
        likely = [each for each in probes.suspects() if each.probability > LIKELY]
        is_isolated = likely[0].probability > SURE * probes.fault_probability
        if t - self._alarm_t < max(SHORTEST_WAIT_S if is_isolated else LONGEST_WAIT_S, patience_s):
            return []
        first, named, bias = likely[0].source, likely[:1] if is_isolated else likely, self._bias(likely[0].source)
        self._log.amend([change for each in likely for change in self._loosenings(each, t)])
        if likely[0].size < BY_NAME[first].ordinary:
            self._unnamed.setdefault(first, (named, bias.mean))
            return []
        self._named[first] = None
        return named

    def _loosenings(self, suspect: Suspect, t: float) -> list[tuple[float, Loosen]]:
        """Return the events that allow for a suspect's fault, and their times.

        A variance in proportion to the probability keeps the mixture's moments, where no data can tell the rivals. Half
        of it comes before the onset, which is the less certain the longer the fault took to show. Otherwise what the
        fault did before then would be blamed on another source.
        """
        lead_s = min((self._alarm_t - suspect.onset_t) / 2, LONGEST_LEAD_S)
        size = suspect.full_size * math.sqrt(suspect.probability / 2)
        return [(onset_t, Loosen(suspect.source, size, t)) for onset_t in (suspect.onset_t - lead_s, suspect.onset_t)]

    def _follow_up(self, t: float) -> list[Suspect]:
        """Readmit each source whose bias is gone, and name one whose bias has since outgrown the ordinary."""
        faults = self._log.solution.filter.faults
        for name in [name for name in faults.loosened if not faults.is_loose(name, t)]:
            self._unnamed.pop(name, None)
            bias, source = self._bias(name), BY_NAME[name]
            if source.is_unbiased and bias.mean.dot(bias.mean) + bias.covariance.diagonal().max() < source.ordinary**2:
                self._log.record(Readmit(name))
        for name, (suspects, before) in self._unnamed.items():
            bias = self._bias(name)
            size, sigma = math.dist(bias.mean, before), math.sqrt(abs(bias.covariance.diagonal().max()))
            if size - OUTGROWN_SIGMAS * sigma > BY_NAME[name].ordinary:
                del self._unnamed[name]
                self._named[name] = None
                return [suspects[0]._replace(size=size), *suspects[1:]]
        return []

    def _bias(self, name: str) -> Gaussian:
        state = self._log.solution.filter
        best, states = state.belief.posterior, state.faults.offsets[name]
        return Gaussian(best.mean[states], best.covariance[np.ix_(states, states)])
