"""Measures CPU time by stage, for the benchmark."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

UNTIMED = nullcontext()


class Stopwatch:
    def __init__(self) -> None:
        self.is_on = False  # reading the clock is a system call
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def stage(self, name: str) -> AbstractContextManager[None]:
        return self._timed(name) if self.is_on else UNTIMED

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.thread_time()
        try:
            yield
        finally:
            self.seconds[name] += time.thread_time() - start
