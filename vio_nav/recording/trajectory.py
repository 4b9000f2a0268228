"""TUM trajectory files: `t x y z qx qy qz qw`, a pose a line."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_text
from vio_nav.recording.trajectory_header import Header, header_of

LARGEST_FILE_BYTES = 256 * 1024 * 1024

NO_NUMBER = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)|(?<![^\s,;])[nN]/[aA](?![^\s,;])")  # from a spreadsheet
GROUPED = re.compile(r"[-+]?\d{1,3}([,. '])\d{3}(?:(?:\1\d{3})+|(?=[,.]\d))(?:\1\d{3})*(?:(?!\1)[,.]\d+)?")


class Trajectory(NamedTuple):
    t: np.ndarray  # ascending
    position: np.ndarray
    quat_xyzw: np.ndarray | None


def seconds_text(stamp_ns: int) -> str:
    whole, part = divmod(abs(stamp_ns), 10**9)
    return f"{'-' * (stamp_ns < 0)}{whole}.{part:09d}"


def tum_line(stamp_ns: int, position: Iterable[float], quat_xyzw: Iterable[float]) -> str:
    return "{} {:.4f} {:.4f} {:.4f} {:.8f} {:.8f} {:.8f} {:.8f}\n".format(seconds_text(stamp_ns), *position, *quat_xyzw)


def read_trajectory(path: Path, notices: Notices) -> Trajectory:
    """Also takes commas, semicolons or tabs, `t x y z` alone, a title, and a header row that names the columns."""
    rows: list[list[float]] = []
    header: Header | None = None
    width: int | None = None  # of the header
    for number, line in enumerate(NO_NUMBER.sub("nan", read_text(path, LARGEST_FILE_BYTES)).split("\n"), 1):
        is_comment = line.lstrip(' \t"').startswith(("#", "%", "//"))
        fields = fields_of(line.lstrip(" \t#%/") if is_comment else line.partition("#")[0])
        if not rows and (named := header_of(fields)):
            header, width = named, None if is_comment else len(fields)
        if is_comment or not fields or line.startswith("```"):
            continue
        columns = header.columns if header else range(len(fields))
        try:
            values = [float(fields[i]) for i in columns if not _is_shifted(line, fields, width)]
        except (ValueError, IndexError):
            values = []
        if len(values) == len(rows[0]) if rows else len(values) in (4, 8):
            rows.append(values)
        elif (rows and header_of(fields) is None) or len(values) > 2 or (not rows and _mostly_numbers(fields)):
            raise InputError(f"{path}, line {number}: {line[:80]!r} is not `t x y z qx qy qz qw`. Correct that line.")
    table = np.array(rows).reshape(len(rows), -1 if rows else 4)
    usable = np.isfinite(table).all(axis=1)
    if not usable.all():
        notices.add(f"not_finite:{path.name}", f"Skipped {np.sum(~usable)} rows of {path} that are not finite.")
    if usable.sum() < 2:
        raise InputError(f"{path} holds fewer than two poses. Give a TUM file: `t x y z qx qy qz qw` on each line.")
    table = header.converted(table[usable]) if header else table[usable]
    if not np.isfinite(table).all():
        raise InputError(f"{path} has a latitude beyond 90, or a number that is too large. Give degrees and metres.")
    return _in_order(table, path, notices)


def _is_shifted(line: str, fields: list[str], width: int | None) -> bool:
    """Whether a comma within a number has made the row longer than its header."""
    return width is not None and len(fields) > width and "," in line and not all("." in each for each in fields[:width])


def fields_of(line: str) -> list[str]:
    """Split a row at its separator, and undo a spreadsheet's quotes, decimal commas and marks of thousands."""
    line = line.strip(" \t,;")
    if '"' in line or "'" in line:
        line = re.sub(r'"([-+]?\d[\d,. ]*)"', lambda cell: _plain(cell[1]), line)
        line = line.replace('"', "").replace("'", "").strip(" \t,;")
    if "," not in line and ";" not in line:
        return line.split()
    for separator in (";", "\t", " "):  # with any of these between the fields, a comma within one is a decimal mark
        fields = [_ungrouped(field.strip()) for field in line.split(separator) if field.strip() or separator != " "]
        if len(fields) > 3 and not any(field.endswith(",") or field.count(",") > 1 for field in fields):
            return [field.replace(",", ".") for field in fields]
    return [field.strip() for field in line.split(",")]


def _ungrouped(field: str) -> str:
    """Without its marks of thousands, where they can be nothing else."""
    return field.replace(grouped[1], "") if (grouped := GROUPED.fullmatch(field)) else field


def _plain(cell: str) -> str:
    cell = _ungrouped(cell)
    return cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell


def _mostly_numbers(fields: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"[-+]?\d*\.\d+", field)) for field in fields) > 2


def _in_order(table: np.ndarray, path: Path, notices: Notices) -> Trajectory:
    backwards = np.flatnonzero(np.diff(table[:, 0]) < -1.0)
    if 0 < len(backwards) < len(table) / 10 and backwards[0] > 0:
        notices.add(f"time_jump:{path.name}", f"Time jumps back in {path}. Only the poses before the jump are scored.")
        table = table[: backwards[0] + 1]
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    has_attitude = table.shape[1] == 8 and np.linalg.norm(table[:, 4:], axis=1).min() > 0.5
    return Trajectory(table[:, 0], table[:, 1:4], table[:, 4:] if has_attitude else None)
