"""How many images a second the processor can bear.

The rate falls at once when the estimator's thread is nearly always busy, or images keep queueing up. It rises slowly,
and ever more seldom where that fails: under a CPU quota nothing shows a limit until it has been reached.
"""

import math
from collections import deque

MEMORY_S = 2.0
SHORT_ABOVE, AMPLE_BELOW = 0.8, 0.4  # shares of the time
LONGEST_SPELL_S = 0.5  # photos take longer, but so does the time between them
BACKLOGS, BACKLOGS_APART_S, BACKLOGS_WITHIN_S = 3, 0.1, 2.0  # one stall of the whole computer counts once
CATCH_UP_S = 0.2  # after a backlog, in which images are decoded at the least rate
LEAST_RATE_HZ = 3.0  # fewer would leave the keyframes too little overlap
STEP_DOWN, STEP_DOWN_S = 0.6, 0.5
STEP_UP, STEP_UP_S = 1.2, 2.0
FIRST_HOLD_S, LONGEST_HOLD_S = 10.0, 160.0  # from a step down to the next one up
SLACK, SLACK_HZ = 1.3, 2.0  # a limit this far above the rate of the images is lifted; a count of few is rough


class Load:
    def __init__(self, now: float) -> None:
        self.rate_hz = 0.0  # zero is no limit
        self._busy = self._decoded = self._weight = 0.0  # each fades with MEMORY_S
        self._backlogs: deque[float] = deque([-math.inf] * BACKLOGS, BACKLOGS)
        self._t = self._lowered_at = self._raise_at = now
        self._hold_s, self._raised_at = FIRST_HOLD_S, -math.inf

    @property
    def is_short(self) -> bool:
        return self.rate_hz > 0

    def is_catching_up(self, now: float) -> bool:
        return now - self._backlogs[-1] < CATCH_UP_S

    def add_backlog(self, now: float) -> None:
        """An image found others still waiting."""
        if now - self._backlogs[-1] > BACKLOGS_APART_S:
            self._backlogs.append(now)

    def add(self, started: float, ended: float, is_decoded: bool) -> None:
        """One spell of work, by any steady clock. Time spent waiting for the processor counts as work."""
        self._busy *= math.exp((self._t - started) / MEMORY_S)
        self._busy += (self._busy - 1) * math.expm1(-min(ended - started, LONGEST_SPELL_S) / MEMORY_S)
        kept = math.exp((self._t - ended) / MEMORY_S)
        self._decoded = kept * self._decoded + is_decoded
        self._weight = kept * self._weight + MEMORY_S * (1 - kept) if self._decoded else 0.0
        self._t, decoded_hz = ended, self._decoded / max(self._weight, 1e-3)
        is_behind = self._backlogs[0] > max(ended - BACKLOGS_WITHIN_S, self._lowered_at)
        if (is_behind or self._busy > SHORT_ABOVE) and ended - self._lowered_at > STEP_DOWN_S:
            self._lower(ended, decoded_hz)
        elif self.rate_hz and self._busy < AMPLE_BELOW and ended > self._raise_at:
            self.rate_hz = STEP_UP * self.rate_hz if self.rate_hz < SLACK * decoded_hz + SLACK_HZ else 0.0
            self._raised_at, self._raise_at = ended, ended + STEP_UP_S

    def _lower(self, now: float, decoded_hz: float) -> None:
        if self._raised_at > self._lowered_at:
            has_failed = now - self._raised_at < FIRST_HOLD_S
            self._hold_s = min(2 * self._hold_s, LONGEST_HOLD_S) if has_failed else FIRST_HOLD_S
        self.rate_hz = max(STEP_DOWN * min(self.rate_hz or math.inf, decoded_hz), LEAST_RATE_HZ)
        self._lowered_at, self._raise_at = now, now + self._hold_s
        self._busy *= STEP_DOWN  # so that the next step waits for new evidence
