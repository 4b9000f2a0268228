"""What the pilot is told through the ground station, and how sparingly."""

import math
from typing import NamedTuple

from vio_nav.core.errors import Notices

CRITICAL, WARNING, NOTICE = 2, 4, 5  # MAV_SEVERITY
LONGEST_TEXT = 49  # of a STATUSTEXT; MAVROS keeps the 50th byte for a zero
STOPPED_AFTER_S = 0.3  # no autopilot notices a shorter pause
FIRST_WAIT_S = 20.0  # before a feed that has never run is worth a word
REPEAT_AFTER_S = 30.0  # and twice as long each time
BURST, EVERY_S = 4, 5.0  # so many messages at once, and one in this time thereafter
FIRST_SIGMA_M = 10.0  # ArduPilot takes any larger sigma for this one, so its own failsafe does not see it
# Warnings by kind, or by what precedes its colon. Any other that has a remedy is told by the start of its own words.
WORDS = {
    "moving_scene": "moving scene below, such as water",
    "contradiction": "vision and INS disagree",
    "diverged": "estimate diverged",
    "silent:image": "no images from the camera",
    "feed_limit": "feed.max_sigma_m is not set: 100 m is flown",
    "frozen_camera": "camera frozen",
    "heading_step": "heading jumped, check compass",
    "logout": "a logout can cut off the camera",
    "two_cameras": "two cameras: is ours the one in use?",
    "overload": "computer overloaded",
    "internal": "internal error",
    "output": "internal error",
}
FOR_THE_LOG_ALONE = ("skipped", "qos", "type", "sim_time", "set_position", "pressure_unit", "economy", "status_link")
SAID_ONCE = ("feed_limit", "logout")  # at the start, so they wait until the autopilot can pass them on


class Message(NamedTuple):
    severity: int
    text: str  # ASCII, of at most LONGEST_TEXT


class Repeats(NamedTuple):
    at: float = -math.inf
    wait_s: float = REPEAT_AFTER_S / 2

    def again(self, now: float) -> "Repeats":
        is_afresh = now - self.at > 4 * self.wait_s
        return Repeats(now, REPEAT_AFTER_S if is_afresh else 2 * self.wait_s)

    def is_due(self, now: float) -> bool:
        return now - self.at >= self.wait_s


class Announcer:
    def __init__(self, notices: Notices, now: float) -> None:
        self._notices = notices
        self._allowance, self._polled_at = float(BURST), now
        self._is_told_running = self._has_run = False
        self._ran_at, self._silence = now, Repeats(now, FIRST_WAIT_S)
        self._sigma_limit_m = FIRST_SIGMA_M
        self._counts: dict[str, int] = {}
        self._warned: dict[str, Repeats] = {}

    def message(self, now: float, reason: str, sigma_m: float, is_heard: bool = True) -> Message | None:
        """Return what to say now, if anything. Call it often, with the feed's `reason` and `is_heard`.

        Only a stop may use the last of the allowance, so it is never late.
        """
        self._allowance = min(self._allowance + (now - self._polled_at) / EVERY_S, BURST)
        self._polled_at, self._ran_at = now, self._ran_at if reason else now
        if self._is_told_running and now - self._ran_at > STOPPED_AFTER_S:
            self._is_told_running, self._silence = False, Repeats().again(now)
            found: Message | None = Message(CRITICAL, f"feed stopped: {reason}")
        elif self._allowance < 2:
            return None
        else:
            found = self._of_feed(now, reason) or self._of_sigma(sigma_m) or self._of_notices(now, is_heard)
        if found is None:
            return None
        self._allowance -= 1
        return _fitted(found)

    def farewell(self, reason: str) -> Message | None:
        return _fitted(Message(CRITICAL, f"feed stopped: {reason}")) if self._is_told_running else None

    def _of_feed(self, now: float, reason: str) -> Message | None:
        if not reason and not self._is_told_running:
            self._is_told_running = self._has_run = True
            return Message(NOTICE, "feed running")
        if not self._is_told_running and self._silence.is_due(now):
            self._silence = self._silence.again(now)
            return Message(WARNING, f"feed {'stopped' if self._has_run else 'waits'}: {reason}")
        return None

    def _of_sigma(self, sigma_m: float) -> Message | None:
        """At each doubling."""
        if sigma_m >= self._sigma_limit_m:
            self._sigma_limit_m = 2 * sigma_m
            return Message(WARNING, f"position uncertain: sigma {sigma_m:.0f} m")
        if sigma_m < FIRST_SIGMA_M / 2:
            self._sigma_limit_m = FIRST_SIGMA_M
        return None

    def _of_notices(self, now: float, is_heard: bool) -> Message | None:
        for kind, notice in list(self._notices.by_kind.items()):
            family, warned = kind.partition(":")[0], self._warned.get(kind, Repeats())
            if notice.count == self._counts.get(kind) or not notice.remedy or family in FOR_THE_LOG_ALONE:
                continue
            if family in SAID_ONCE and not is_heard:
                continue
            self._counts[kind] = notice.count
            if warned.is_due(now):
                self._warned[kind], words = warned.again(now), notice.cause.removeprefix("The ").partition("\n")[0]
                return Message(WARNING, WORDS.get(kind) or WORDS.get(family) or words)
        return None


def _fitted(message: Message) -> Message:
    return Message(message.severity, f"VIO {message.text}".encode("ascii", "replace").decode()[:LONGEST_TEXT])
