"""The product's commands as measured child processes."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.errors import InputError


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


def peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0
