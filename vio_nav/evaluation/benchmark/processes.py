"""The product's commands as measured child processes."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.errors import InputError

PERIOD_S, LOOK_S = 0.1, 0.004  # the first is that of Linux's own CPU quotas


class Usage(NamedTuple):
    cpu_s: float
    peak_mb: float


def start(*arguments: object) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([sys.executable, "-m", "vio_nav", *map(str, arguments)], stdout=subprocess.DEVNULL)


def finish(process: "subprocess.Popen[bytes]") -> Usage:
    """The peak is read from /proc while it runs: the figure that wait4 gives starts from this process's own."""
    peak = 0.0
    while True:
        peak = max(peak, peak_mb(process.pid))
        pid, status, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            break
        time.sleep(0.02)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise InputError(f"A measured process ended with status {process.returncode}. Its message is above.")
    return Usage(usage.ru_utime + usage.ru_stime, peak)


@contextmanager
def held_to(process: "subprocess.Popen[bytes]", share: float) -> Iterator[None]:
    """Stops the process whenever it has had its share of a core, as a quota would. A quota itself needs privileges."""
    done, clock = threading.Event(), ~process.pid << 3 | 2  # Linux's number for that process's CPU clock

    def hold() -> None:
        allowed_s, then = time.clock_gettime(clock) + share * PERIOD_S, time.monotonic()
        while not done.wait(LOOK_S):
            used_s, now = time.clock_gettime(clock), time.monotonic()
            allowed_s, then = min(allowed_s + share * (now - then), used_s + share * PERIOD_S), now
            os.kill(process.pid, signal.SIGSTOP if used_s > allowed_s else signal.SIGCONT)

    thread = threading.Thread(target=hold)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        os.kill(process.pid, signal.SIGCONT)


def peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0
