"""Stops a process whenever it has had its share of a core, as a quota would. A quota itself needs privileges.

This is a process of its own. A publisher may wait, with Python's lock in hand, for a lock in shared memory that the
stopped process holds: a thread beside that publisher could not let the process go on.
"""

import os
import select
import signal
import sys
import time
from contextlib import suppress

PERIOD_S, LOOK_S = 0.1, 0.004  # the first is that of Linux's own CPU quotas


def hold(pid: int, share: float) -> None:
    """Stop and continue a process so that it gets `share` of a core, until standard input is closed."""
    clock = ~pid << 3 | 2  # Linux's number for that process's CPU clock
    allowed_s, then = time.clock_gettime(clock) + share * PERIOD_S, time.monotonic()
    print("holding", flush=True)
    try:
        while not select.select([sys.stdin], [], [], LOOK_S)[0]:
            used_s, now = time.clock_gettime(clock), time.monotonic()
            allowed_s, then = min(allowed_s + share * (now - then), used_s + share * PERIOD_S), now
            os.kill(pid, signal.SIGSTOP if used_s > allowed_s else signal.SIGCONT)
    finally:
        os.kill(pid, signal.SIGCONT)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, OSError):  # the latter once the process has ended
        hold(int(sys.argv[1]), float(sys.argv[2]))
