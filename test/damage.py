"""For property-based tests: damage to a file, and a cap on what it may cost."""

import resource
import time
from contextlib import contextmanager
from pathlib import Path

MOST_BYTES, MOST_SECONDS = 700 << 20, 5.0


def mutated(data, rng):
    """Overwritten, or with bytes lost or repeated, in a few places. Heads and indexes are at a file's ends."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 5)):
        at, size = int(len(data) * rng.beta(0.4, 0.4)), int(rng.choice([1, 1, 4, 8, 200]))
        others = [rng.bytes(size), b"\xff" * size, bytes(size), b"", 2 * data[at : at + size]]
        data[at : at + size] = others[rng.choice(5, p=[0.4, 0.25, 0.25, 0.05, 0.05])]
    return bytes(data)


@contextmanager
def capped():
    """More memory raises MemoryError, and more processor time fails."""
    limits, started = resource.getrlimit(resource.RLIMIT_DATA), time.process_time()
    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (used + MOST_BYTES, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)
    assert time.process_time() - started < MOST_SECONDS
