"""Reads text and YAML files as people save them, within limits that keep a wrong file from costing time or memory."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from vio_nav.core.errors import InputError

LARGEST_YAML_BYTES = 256 * 1024
DEEPEST_NESTING = 16
LONGEST_ROW = 1 << 16  # characters
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, largest_bytes: int) -> str:
    """Read a whole text file, with plain newlines, spaces and minus signs. A byte that is not UTF-8 becomes U+FFFD."""
    return "".join(_lines(path, largest_bytes, largest_bytes + 1))


def read_table_lines(path: Path, largest_bytes: int) -> Iterator[tuple[int, str]]:
    """Yield a table's numbered lines one at a time, as `read_text` would spell them. Binary content is refused."""
    nul_line = 0
    for number, line in enumerate(_lines(path, largest_bytes, LONGEST_ROW), 1):
        if "\0" in line or nul_line:  # a crash pads the end of a file with them, which is harmless
            if line.partition("\0")[2].strip("\0\n") or (nul_line and line.strip("\0\n")):
                raise InputError(
                    f"{path}, line {nul_line or number} has a NUL character, so the file is damaged or is not text. "
                    "Correct that line, or export the file again."
                )
            nul_line, line = nul_line or number, line.partition("\0")[0]
        if len(line) >= LONGEST_ROW:
            raise InputError(f"{path}, line {number} is over {LONGEST_ROW} characters long. Is it the right file?")
        yield number, line.rstrip("\n")


def _lines(path: Path, largest_bytes: int, longest: int) -> Iterator[str]:
    too_large = InputError(f"{path} is larger than the limit of {largest_bytes // 1024} KiB. Is it the right file?")
    try:
        with path.open("rb") as file:
            if path.stat().st_size > largest_bytes:
                raise too_large
            with io.TextIOWrapper(file, _encoding(file.peek(4)), errors="replace") as text:
                size = 0  # a pipe has none beforehand
                while line := text.readline(longest):
                    if (size := size + len(line)) > largest_bytes:
                        raise too_large
                    yield line.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None


def _encoding(start: bytes) -> str:
    if encoding := next((name for mark, name in MARKS if start.startswith(mark)), None):
        return encoding
    return "utf-8" if start[:2].count(0) != 1 else "utf-16-le" if start[0] else "utf-16-be"


class _Loader(yaml.SafeLoader):
    """A YAML loader that refuses repeated keys, and reads numbers as ROS does: 1e-3 is one, and 090 is ninety."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():  # the base class refuses the rest
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0] and re.fullmatch(r"[-+]?(0\d+|[\d.]+[eE][-+]?\d+|\.\d+)", value):
            return "tag:yaml.org,2002:float"
        return super().resolve(kind, value, implicit)


_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.construct_mapping)


def read_yaml(path: Path) -> dict[Any, Any]:
    saved = read_text(path, LARGEST_YAML_BYTES)
    text = re.sub(r"\A%YAML:.*|^```\w* *$", "", saved, flags=re.MULTILINE).expandtabs(4)  # OpenCV's header, or a fence
    try:
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST_NESTING:
                raise InputError(f"{path} is nested deeper than the limit of {DEEPEST_NESTING} levels. Flatten it.")
            if isinstance(event, yaml.AliasEvent):
                raise InputError(f"{path} uses the YAML alias *{event.anchor}, which ROS cannot read. Write it out.")
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Indent with spaces, not tabs." if "\n\t" in saved else "Correct it there."
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}. {remedy}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # the last three from tagged scalars
        raise InputError(f"{path} is not a YAML text file: {str(error).splitlines()[0][:200]}.") from None
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path} must hold `name: value` lines. Is it the right file?")
    return content or {}


def flattened(content: dict[Any, Any], path: Path, prefix: str = "") -> dict[str, object]:
    """Flatten nested mappings to dotted names. A heading with nothing under it is left out."""
    values: dict[str, object] = {}
    for key, value in content.items():
        name = f"{prefix}{key}"
        found = flattened(value, path, f"{name}.") if isinstance(value, dict) else {name: value}
        for repeated in found.keys() & values.keys():
            raise InputError(f"{path} gives {repeated} twice. Remove one.")
        values.update(found)
    return {name: value for name, value in values.items() if value is not None}
