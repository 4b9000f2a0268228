"""The sources that have been left out, so that the blame can be taken back when the true cause shows."""

from collections.abc import Iterable
from typing import NamedTuple

from vio_nav.core.errors import Notices
from vio_nav.estimation import faults
from vio_nav.estimation.recovery import Change, Recovery
from vio_nav.estimation.sources import Source

NAMED_AFTER_S = 2.5  # the IMU may yet be found to blame


class Exclusion(NamedTuple):
    t: float
    since: float  # when the fault had begun
    change: Change


class Exclusions:
    def __init__(self, recovery: Recovery, notices: Notices) -> None:
        self._recovery, self._notices = recovery, notices
        self.last: dict[Source, Exclusion] = {}
        self._unnamed: dict[Source, tuple[float, ...]] = {}  # the figures for their warnings

    def add(self, source: Source, exclusion: Exclusion) -> None:
        self.last[source] = exclusion
        if source.warning:
            self._unnamed[source] = source.figures(self._recovery.solution)
        self._recovery.roll_back(exclusion.since, exclusion.change)

    def revoke(self, sources: Iterable[Source] | None = None) -> None:
        """These, or all. It takes effect at the next roll-back."""
        for source in self.last.keys() & (self.last if sources is None else sources):
            self._recovery.revoke([self.last.pop(source).change])
            self._unnamed.pop(source, None)

    def name_due(self, t: float) -> None:
        for source in [each for each in self._unnamed if t - self.last[each].t > NAMED_AFTER_S]:
            faults.name(self._notices, source.warning, *self._unnamed.pop(source))
