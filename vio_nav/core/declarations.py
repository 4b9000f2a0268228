"""Named, typed and range-checked values, declared as the fields of a dataclass."""

import dataclasses
import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from vio_nav.core.errors import InputError

TOPIC_NAME = re.compile(r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
MAY_BE_EMPTY = ("topics.gnss", "topics.range", "topics.magnetometer", "topics.autopilot")
T = TypeVar("T")


@dataclass(frozen=True)
class Declaration:
    name: str
    default: Any
    description: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)

    @property
    def constraint(self) -> str:
        """The range or the choices, in words. Empty if there are none."""
        low, high = self.limits
        return f"{low:g} to {high:g}" if math.isfinite(low) else ", ".join(self.choices)

    def checked(self, value: object) -> Any:
        """Check `value` and convert it to this setting's type.

        An integer serves for a float; case and quotes are ignored.
        """
        if isinstance(value, str) and (self.choices or not isinstance(self.default, str)):
            value = _unquoted(value)
        if isinstance(self.default, bool):
            if not isinstance(value, bool):
                raise self._refusal(value, "true or false")
            return value
        if isinstance(self.default, str):
            return self._text(value)
        if isinstance(self.default, tuple):
            if not isinstance(value, list | tuple) or len(value) != len(self.default):
                raise self._refusal(value, f"a list of {len(self.default)} numbers")
            return tuple(self._number(_unquoted(item) if isinstance(item, str) else item) for item in value)
        number = self._number(value)
        if isinstance(self.default, int) and not number.is_integer():
            raise self._refusal(value, "a whole number")
        return type(self.default)(number)

    def _text(self, value: object) -> str:
        if self.choices and value not in self.choices:
            raise self._refusal(value, f"one of {', '.join(self.choices)}")
        if not isinstance(value, str):
            raise self._refusal(value, "text")
        if (
            self.name.startswith("topics.")
            and not TOPIC_NAME.fullmatch(value)
            and (value or self.name not in MAY_BE_EMPTY)
        ):
            raise self._refusal(value, "a ROS topic name")
        return value

    def _number(self, value: object) -> float:
        low, high = self.limits
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise self._refusal(value, f"a number from {low:g} to {high:g}")
        return float(value)

    def _refusal(self, value: object, wanted: str) -> InputError:
        return InputError(f"The setting {self.name} is {repr(value)[:80]}. It must be {wanted}.")


def _unquoted(text: str) -> object:
    word = text.strip().lower()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word, re.ASCII):
        return float(word)
    if word.startswith("[") and word.endswith("]"):
        return word[1:-1].split(",")
    return {"true": True, "false": False}.get(word, word)


def setting(name: str, default: T, description: str, **rules: Any) -> T:
    declaration = Declaration(name, default, description, **rules)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


def declarations_of(declaring: Any) -> dict[str, Declaration]:
    """Give the declarations of a dataclass or its instance, by field name."""
    return {field.name: field.metadata["declaration"] for field in dataclasses.fields(declaring) if field.metadata}


def checked_fields(declaring: Any, values: Mapping[str, object]) -> dict[str, Any]:
    """Check values that are given by dotted name, and key them by the dataclass's field names."""
    known = {declaration.name: (field, declaration) for field, declaration in declarations_of(declaring).items()}
    for name in values:
        if name not in known:
            nearest = max(known, key=lambda candidate: _likeness(name[:80], candidate))
            raise InputError(f"There is no setting {name[:80]!r}. The nearest is {nearest}.")
    return {known[name][0]: known[name][1].checked(value) for name, value in values.items()}


def _likeness(name: str, known: str) -> float:
    return max(difflib.SequenceMatcher(None, name, form).ratio() for form in (known, known.split(".")[-1]))
