"""The autopilot's parameters that the feed depends on. They are only ever read."""

import re
import struct
from pathlib import Path

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_text

FILES = Path(__file__).parent / "parameters"
ARDUPILOT, PX4 = 3, 12  # MAV_AUTOPILOT
FLOAT, EXTERNAL_NAVIGATION = 9, 6
SOURCE_SETS = ("EK3_SRC1_", "EK3_SRC2_", "EK3_SRC3_")
SHOWS_OTHERS = "VISO_TYPE"  # ArduPilot lists the other VISO_ parameters only once this is set
MOST_ASKS = 4  # a parameter that this firmware lacks is never answered
LINE = re.compile(r"(?:\d+\s+\d+\s+)?([A-Z][A-Z0-9_]{1,15})[\s,=]+([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?:[\s,]+\d+)?")


def read_parameters(path: Path) -> dict[str, float]:
    """A file as Mission Planner, MAVProxy or QGroundControl saves it."""
    values = {}
    for number, line in enumerate(read_text(path, 1 << 20).splitlines(), 1):
        if line := line.partition("#")[0].strip():
            try:
                name, value = LINE.fullmatch(line).groups()  # type: ignore[union-attr]
                values[name] = float(value)
            except (AttributeError, ValueError):
                raise InputError(
                    f"{path}, line {number}, is no parameter. Write a name and a number on each line."
                ) from None
    return values


class ParameterCheck:
    def __init__(self, autopilot: int, notices: Notices) -> None:
        self._notices, self._is_px4, self._asks = notices, autopilot == PX4, 0
        file = {ARDUPILOT: "ardupilot.parm", PX4: "px4.params"}.get(autopilot)
        self._wanted = read_parameters(FILES / file) if file else {}
        self._sourced = {
            name.removeprefix("EK3_SRC2_"): self._wanted.pop(name)
            for name in list(self._wanted)
            if name.startswith("EK3_SRC2_")
        }
        self._names = [*self._wanted, *(prefix + name for prefix in SOURCE_SETS for name in self._sourced)]
        self._values: dict[str, float] = {}

    def to_ask(self) -> list[str]:
        """A wrong one is read again and again, so that its warning ends when it has been set."""
        self._asks += 1
        unanswered = [name for name in self._names if name not in self._values] if self._asks <= MOST_ASKS else []
        return unanswered + list(self._wrong())

    def take(self, name: str, value: float, kind: int) -> None:
        if name == SHOWS_OTHERS and self._values.get(name, value) != value:
            self._asks = 0
        if name in self._names:
            is_integer = self._is_px4 and kind != FLOAT  # PX4 sends an integer's bytes in the float
            self._values[name] = struct.unpack("<i", struct.pack("<f", value))[0] if is_integer else value

    def warn(self) -> None:
        for name, wanted in self._wrong().items():
            twice = f" Load them twice: the first time, only {SHOWS_OTHERS} of the VISO_ ones is taken."
            self._notices.add(
                f"parameter:{name}",
                f"The autopilot's {name} is {self._values[name]:g}, and the feed is made for {wanted:g}.",
                f"Set it with a ground station; the files in {FILES} have them all." + twice * name.startswith("VISO_"),
            )

    def _wrong(self) -> dict[str, float]:
        """With the values that they should have."""
        values, wanted = self._values, dict(self._wanted)
        if self._sourced and all(prefix + each in values for prefix in SOURCE_SETS for each in self._sourced):
            fed = next((each for each in SOURCE_SETS if values[each + "POSXY"] == EXTERNAL_NAVIGATION), "EK3_SRC2_")
            wanted |= {fed + each: value for each, value in self._sourced.items()}
        return {name: value for name, value in wanted.items() if abs(values.get(name, value) - value) > 1e-4}
