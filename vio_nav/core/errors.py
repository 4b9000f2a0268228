"""How the product says that something is wrong: one error that ends the work, and notices that do not."""

from collections.abc import Callable
from dataclasses import dataclass


class InputError(Exception):
    """Input that cannot be used. The message names the cause and the remedy."""


@dataclass
class Notice:
    cause: str
    remedy: str  # empty where the notice only tells of a choice that was made
    count: int = 1

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


class Notices:
    """Keeps the first notice of each kind, counts its repeats, and passes every one to a listener."""

    def __init__(self, listener: Callable[[str, Notice], None] | None = None) -> None:
        self.by_kind: dict[str, Notice] = {}
        self._listener = listener

    def add(self, kind: str, cause: str, remedy: str = "") -> None:
        first = self.by_kind.setdefault(kind, Notice(cause, remedy, 0))
        first.count += 1
        if self._listener:
            self._listener(kind, Notice(cause, remedy, first.count))

    def count(self, kind: str) -> int:
        return self.by_kind[kind].count if kind in self.by_kind else 0
