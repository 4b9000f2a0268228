"""Whether the processor is short, by the share of the time that the estimator's thread is busy."""

import math

MEMORY_S = 2.0
SHORT_ABOVE, AMPLE_BELOW = 0.8, 0.4
LEAST_RATE_HZ = 2.0  # photos take long, but the time between them is longer


class Load:
    def __init__(self, now: float) -> None:
        self.is_short = False
        self._busy, self._t = 0.0, now

    def add(self, started: float, ended: float) -> None:
        """One spell of work, by any steady clock. Time spent waiting for the processor counts as work."""
        self._busy *= math.exp((self._t - started) / MEMORY_S)
        self._busy += (self._busy - 1) * math.expm1(-min(ended - started, 1 / LEAST_RATE_HZ) / MEMORY_S)
        self._t, self.is_short = ended, self._busy > (AMPLE_BELOW if self.is_short else SHORT_ABOVE)
