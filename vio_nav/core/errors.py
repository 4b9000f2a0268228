"""Errors and warnings: InputError ends the work, and a Notice does not."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace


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
        self.causes: list[str] = []  # the kinds that explain others
        self.held: list[str] = []  # the kinds that the listener has yet to hear of
        self._listener = listener
        self._holding: Collection[str] = ()
        self._explained: set[str] = set()

    def add(self, kind: str, cause: str, remedy: str = "") -> None:
        family = kind.partition(":")[0]
        if family in self._explained:
            return
        if family not in self._holding:
            self._tell(kind, Notice(cause, remedy, self._counted(kind, cause, remedy)))
        elif self._counted(kind, cause, remedy) == 1:
            self.held.append(kind)

    def add_cause(self, kind: str, cause: str, remedy: str, symptoms: Collection[str]) -> None:
        """Add a root cause, and suppress the kinds in `symptoms`, earlier ones and later ones until `lift_causes`."""
        self._explained.update(symptoms)
        if kind not in self.causes:
            self._forget([each for each in list(self.by_kind) if each.partition(":")[0] in symptoms])
            self.causes.append(kind)
        self._tell(kind, Notice(cause, remedy, self._counted(kind, cause, remedy)))

    def lift_causes(self) -> None:
        """Stop suppressing symptoms, until a root cause is added again."""
        self._explained.clear()

    def hold(self, kinds: Collection[str]) -> None:
        """Hold these kinds back from the listener until `release`, since their root cause may yet be found."""
        self._holding = kinds

    def release(self) -> None:
        held, self.held, self._holding = self.held, [], ()
        for kind in held:
            self._tell(kind, replace(self.by_kind[kind], count=1))

    def withdraw(self, kinds: Collection[str]) -> None:
        """Drop the notices of these kinds that are still held back, since their cause has been mended."""
        self._forget([kind for kind in self.held if kind.partition(":")[0] in kinds])

    def count(self, kind: str) -> int:
        return self.by_kind[kind].count if kind in self.by_kind else 0

    def _counted(self, kind: str, cause: str, remedy: str) -> int:
        first = self.by_kind.setdefault(kind, Notice(cause, remedy, 0))
        first.count += 1
        return first.count

    def _tell(self, kind: str, notice: Notice) -> None:
        if self._listener:
            self._listener(kind, notice)

    def _forget(self, kinds: list[str]) -> None:
        for kind in kinds:
            if kind not in self.causes:
                del self.by_kind[kind]
        self.held = [kind for kind in self.held if kind not in kinds]
