"""An autopilot's time since boot, turned into our own clock."""

from collections import deque

WINDOW_S = 10.0
LONGEST_ROUND_TRIP_S = 0.2
STEP_BEYOND_S, SLEW = 0.25, 0.02  # smaller corrections are spread out, so that stamps keep their order


class BootClock:
    """Uses TIMESYNC replies where they come, and otherwise the quickest recent arrival."""

    def __init__(self) -> None:
        self._arrivals: deque[tuple[float, float]] = deque()  # (when, offset), the offsets ascending
        self._replies: deque[tuple[float, float]] = deque(maxlen=10)  # (round trip, offset)
        self._offset = self._last_boot_s = 0.0

    def reply(self, sent_s: float, boot_s: float, now_s: float) -> None:
        if 0 <= now_s - sent_s < LONGEST_ROUND_TRIP_S:
            self._replies.append((now_s - sent_s, (sent_s + now_s) / 2 - boot_s))

    def peek(self, boot_s: float) -> float:
        """Our time for a stamp that says nothing of when its message was sent."""
        return boot_s + self._offset

    def local(self, boot_s: float, now_s: float) -> float:
        """Our time for a message stamped `boot_s` that arrives at `now_s`."""
        if boot_s < self._last_boot_s - 1.0:  # it has restarted
            self._arrivals.clear()
            self._replies.clear()
            self._last_boot_s = boot_s
        while self._arrivals and self._arrivals[-1][1] >= now_s - boot_s:
            self._arrivals.pop()
        self._arrivals.append((now_s, now_s - boot_s))
        while self._arrivals[0][0] < now_s - WINDOW_S:
            self._arrivals.popleft()
        wanted = self._arrivals[0][1]
        if self._replies and abs(min(self._replies)[1] - wanted) < STEP_BEYOND_S:  # else it answers from another clock
            wanted = min(min(self._replies)[1], wanted)  # a reply that lay unread would have messages come unsent
        change, allowed = wanted - self._offset, SLEW * max(boot_s - self._last_boot_s, 0.0)
        self._offset += change if abs(change) > STEP_BEYOND_S else max(-allowed, min(change, allowed))
        self._last_boot_s = max(boot_s, self._last_boot_s)
        return boot_s + self._offset
