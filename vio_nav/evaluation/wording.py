"""Numbers in sentences and tables."""

import math


def rounded(value: float, sigma: float | None = None, least_decimals: int = 1) -> str:
    """Format a value with the decimals that show two digits of its sigma, or of itself, so that none reads as zero."""
    size = abs(value if sigma is None else sigma)
    decimals = min(1 - math.floor(math.log10(size)), 8) if 0 < size < math.inf else 0
    return f"{value:.{max(decimals, least_decimals)}f}"


def metres(value: float) -> str:
    return f"{rounded(value)} m"


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")
