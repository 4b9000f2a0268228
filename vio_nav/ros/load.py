"""How many images a second the processor can bear, by the share of the time that the estimator's thread is busy."""

import math

MEMORY_S = 2.0
SHORT_ABOVE, AMPLE_BELOW = 0.8, 0.4
LONGEST_SPELL_S = 0.5  # photos take longer, but so does the time between them
LEAST_RATE_HZ = 3.0  # fewer would leave the keyframes too little overlap
STEP_S, STEP_DOWN, STEP_UP = 1.0, 0.6, 1.1
SLACK = 2.0  # a limit this far above the rate of the images is lifted


class Load:
    def __init__(self, now: float) -> None:
        self.rate_hz = 0.0  # zero is no limit
        self._busy = self._decoded_hz = 0.0
        self._t = self._stepped_at = now

    @property
    def is_short(self) -> bool:
        return self.rate_hz > 0

    def add(self, started: float, ended: float, decoded: int) -> None:
        """One spell of work, by any steady clock. Time spent waiting for the processor counts as work."""
        self._busy *= math.exp((self._t - started) / MEMORY_S)
        self._busy += (self._busy - 1) * math.expm1(-min(ended - started, LONGEST_SPELL_S) / MEMORY_S)
        self._decoded_hz = self._decoded_hz * math.exp((self._t - ended) / MEMORY_S) + decoded / MEMORY_S
        self._t = ended
        if ended - self._stepped_at < STEP_S:
            return
        if self._busy > SHORT_ABOVE:
            self.rate_hz = max(STEP_DOWN * min(self.rate_hz or math.inf, self._decoded_hz), LEAST_RATE_HZ)
            self._stepped_at = ended
        elif self._busy < AMPLE_BELOW and self.rate_hz:
            self.rate_hz = STEP_UP * self.rate_hz if self.rate_hz < SLACK * self._decoded_hz else 0.0
            self._stepped_at = ended
