"""When the depth of the ground, once known, gives way to what the newest links show.

A match that is one row of crops off looks like much nearer ground, and a few such may come in a row, or come first.
So nearer ground must outvote the known depth, and further ground is believed at once.
"""

import math

MOST_SUPPORT = 10  # links


def are_alike(depth: float, other: float) -> bool:
    return 0.5 < depth / other < 2


class DepthVotes:
    def __init__(self, timeout_s: float) -> None:
        """A depth that no link has borne out for `timeout_s` has no support left."""
        self._timeout_s = timeout_s
        self._support, self._supported_t = 0, -math.inf
        self._rival = math.inf

    def outvotes(self, seen: float, known: float, t: float) -> bool:
        """Counts the depth that one link shows, and returns whether it should replace the known one."""
        if are_alike(seen, known):
            self._support, self._supported_t = min(self._support + 1, MOST_SUPPORT), t
            return False
        self._support = max(self._support - 1, 0) if t - self._supported_t < self._timeout_s else 0
        rival, self._rival = self._rival, seen
        if seen > known or (not self._support and are_alike(seen, rival)):
            self._support = 0
            return True
        return False
