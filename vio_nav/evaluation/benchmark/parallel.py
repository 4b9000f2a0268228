"""Runs flights in worker processes."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def mapped(
    work: Callable[[Job], Result], jobs: Sequence[Job], processes: int, on_done: Callable[[], object]
) -> list[Result]:
    """Return the result of `work` for each job, in order."""
    results = []
    with multiprocessing.get_context("spawn").Pool(min(processes, len(jobs)), _leave_interrupts_to_the_parent) as pool:
        for result in pool.imap(work, jobs):
            results.append(result)
            on_done()
    return results


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
