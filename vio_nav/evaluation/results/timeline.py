"""Records when GNSS was absent, each source was excluded and each warning came, in seconds from the first frame."""

from collections import defaultdict

from vio_nav.core.errors import Notices
from vio_nav.core.samples import Estimate

Span = tuple[float, float]
MOST_SPANS, MOST_MARKS, MARK_INTERVAL_S = 200, 50, 5.0


class Timeline:
    def __init__(self) -> None:
        self.without_gnss: list[Span] = []
        self.excluded: dict[str, list[Span]] = defaultdict(list)
        self.warned: dict[str, list[float]] = defaultdict(list)  # by kind: the first time, and some of the repeats
        self._counts: dict[str, int] = {}
        self._last_s = 0.0

    def add(self, elapsed_s: float, e: Estimate, notices: Notices) -> None:
        span, self._last_s = (self._last_s, elapsed_s), elapsed_s
        if not (e.located and e.located.is_aided) and e.gnss_offset_m is None:
            _extend(self.without_gnss, span)
        for source in e.excluded:
            _extend(self.excluded[source], span)
        for kind, notice in notices.by_kind.items():
            if notice.count != self._counts.get(kind):
                self._counts[kind], marks = notice.count, self.warned[kind]
                if not marks or (elapsed_s - marks[-1] > MARK_INTERVAL_S and len(marks) < MOST_MARKS):
                    marks.append(elapsed_s)


def _extend(spans: list[Span], span: Span) -> None:
    """Append a span, or join it to the last. Of very many, the shortest go."""
    if spans and spans[-1][1] == span[0]:
        span = spans.pop()[0], span[1]
    elif len(spans) >= MOST_SPANS:
        spans.remove(min(spans, key=lambda each: each[1] - each[0]))
    if span[1] > span[0]:
        spans.append(span)
