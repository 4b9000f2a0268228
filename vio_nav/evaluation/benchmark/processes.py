"""Runs the product's commands as child processes, and measures them."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from vio_nav.core.errors import InputError
from vio_nav.evaluation.benchmark import quota


class Usage(NamedTuple):
    cpu_s: float
    peak_mb: float


def start(*arguments: object) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([sys.executable, "-m", "vio_nav", *map(str, arguments)], stdout=subprocess.DEVNULL)


def finish(process: "subprocess.Popen[bytes]") -> Usage:
    """Wait for a process, and measure its peak memory.

    The peak is read from /proc while it runs: the figure that wait4 gives starts from this process's own.
    """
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
    """Limit a process to a share of a core."""
    command = [sys.executable, "-m", quota.__name__, str(process.pid), str(share)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout
        holder.stdout.readline()
        yield


def peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0
