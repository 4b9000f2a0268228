"""Reads and writes TUM trajectory files: `t x y z qx qy qz qw`, a pose a line."""

import re
from array import array
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_table_lines
from vio_nav.recording.trajectory_header import LAYOUTS, Header, contradicts_default, header_of

LARGEST_FILE_BYTES = 256 * 1024 * 1024
UNIX_TIMES_S = 0.9e9, 4.2e9  # from 1998 to 2103
SLOWEST_MPS, SPARSE_S = 0.1, 2.0  # no flight stays below this speed, so such times are in a finer unit
SMALLEST_EXTENT_M = 0.2
PLAIN_ROW = re.compile(r"[-+.\deE ]+")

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
    """Read a TUM file, or a table with other separators, with `t x y z` alone, or with a header that names them."""
    table, header = _read_table(path, notices)
    usable = np.isfinite(table).all(axis=1)
    if not usable.all():
        notices.add(f"not_finite:{path.name}", f"Skipped {np.sum(~usable)} rows of {path} that are not finite.")
        table = table[usable]
    if len(table) < 2:
        raise InputError(f"{path} holds fewer than two poses. Give a TUM file: `t x y z qx qy qz qw` on each line.")
    if header:
        header.convert(table)
    else:
        _warn_of_degrees(table, path, notices)
    if not np.isfinite(table).all():
        raise InputError(f"{path} has a latitude beyond 90, or a number that is too large. Give degrees and metres.")
    if not (header and header.has_time_unit):
        table[:, 0] /= _ticks_a_second(table, path, notices)
    table = _in_order(table, path, notices)
    return Trajectory(table[:, 0], table[:, 1:4], _attitudes(table, header, path, notices))


def _read_table(path: Path, notices: Notices) -> tuple[np.ndarray, Header | None]:
    """Read the rows of numbers, with the columns in the order of the header's layout."""
    numbers, count = array("d"), 0  # the latter of each row
    header: Header | None = None
    width: int | None = None  # of the header
    above: list[str] = []  # the last line of text before the rows
    for number, line in read_table_lines(path, LARGEST_FILE_BYTES):
        if PLAIN_ROW.fullmatch(line):
            is_comment, fields = False, line.split()
        else:
            line = NO_NUMBER.sub("nan", line)
            is_comment = line.lstrip(' \t"').startswith(("#", "%", "//"))
            fields = fields_of(line.lstrip(" \t#%/") if is_comment else line.partition("#")[0])
        if not count and (named := header_of(fields)):
            header, width = named, None if is_comment else len(fields)
        values: list[float] = []
        if fields and not (is_comment or line.startswith("```")):
            with suppress(ValueError, IndexError):
                if not _is_shifted(line, fields, width):
                    values = [float(fields[i]) for i in (header.columns if header else range(len(fields)))]
            if len(values) == count if count else len(values) in (4, 8):
                if not (count or header):
                    _check_unknown_header(above, len(values), path, notices)
                numbers.extend(values)
                count = len(values)
            elif (count and header_of(fields) is None) or len(values) > 2 or (not count and _mostly_numbers(fields)):
                raise InputError(
                    f"{path}, line {number}: {line[:80]!r} is not `t x y z qx qy qz qw`. Correct that line."
                )
        above = fields if len(fields) > 2 else above
    return np.frombuffer(numbers).reshape(-1, count or 4), header


def _check_unknown_header(fields: list[str], count: int, path: Path, notices: Notices) -> None:
    """Refuse or report a line above the rows that may be a header with names that are not known."""
    remedy = "Name the columns `t x y z`, `t north east down` or `t lat lon alt`, with any units in brackets."
    cause = f"The header of {path}, {' '.join(fields)[:80]!r}, is not understood"
    is_as_wide = sum(not field.startswith(("(", "[")) for field in fields) == count
    if is_as_wide and contradicts_default(fields):
        raise InputError(f"{cause}. {remedy}")
    if is_as_wide:
        notices.add(f"header:{path.name}", f"{cause}. Its columns are read as {' '.join(LAYOUTS[0][:count])}.", remedy)


def _warn_of_degrees(table: np.ndarray, path: Path, notices: Notices) -> None:
    horizontal = table[:, 1:3]
    if 0 < np.ptp(horizontal, axis=0).max() < SMALLEST_EXTENT_M and 1 < np.abs(horizontal[0]).max() <= 180:
        notices.add(
            f"degrees:{path.name}",
            f"The positions in {path} are read as metres, and stay within {SMALLEST_EXTENT_M} m.",
            "If they are degrees, add the header `t lat lon alt`.",
        )


def _ticks_a_second(table: np.ndarray, path: Path, notices: Notices) -> float:
    """Find the unit of times that state none. Raises InputError if they are not seconds and may be several units."""
    for unit, ticks in ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9):
        if UNIX_TIMES_S[0] < np.median(table[:, 0]) / ticks < UNIX_TIMES_S[1]:
            notices.add(f"time_unit:{path.name}", f"The times in {path} are read as {unit} since 1970.")
            return ticks
    intervals = np.abs(np.diff(table[:, 0]))
    if np.median(intervals) >= SPARSE_S and np.ptp(table[:, 1:3], axis=0).max() > 1:
        steps = np.linalg.norm(np.diff(table[:, 1:3], axis=0), axis=1)
        if (steps < SLOWEST_MPS * intervals)[intervals > 0].all():
            raise InputError(
                f"The times in {path} do not look like seconds: they are {np.median(intervals):g} apart, and the speed "
                f"would stay under {SLOWEST_MPS} m/s. Give their unit in a header, such as `t [ms] x y z`."
            )
    return 1.0


def _attitudes(table: np.ndarray, header: Header | None, path: Path, notices: Notices) -> np.ndarray | None:
    """Give the quaternions, or None. A note says why those that the file seems to have are not used."""
    if table.shape[1] == 8:
        invalid = np.sum(np.einsum("ni,ni->n", table[:, 4:], table[:, 4:]) <= 0.25)
        if not invalid:
            return table[:, 4:]
        reason = f"{invalid} of its quaternions are not of unit length"
    elif header and any(re.fullmatch(r"q\W*[xyzw\d]\W*", name) for name in header.unused):
        reason = "its header does not name all of qx, qy, qz and qw, beside x, y and z"
    else:
        return None
    notices.add(f"attitudes:{path.name}", f"The attitudes in {path} are not used: {reason}.")
    return None


def _is_shifted(line: str, fields: list[str], width: int | None) -> bool:
    """Tell whether a comma within a number has made the row longer than its header."""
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
    """Remove the marks of thousands, where they can be nothing else."""
    return field.replace(grouped[1], "") if (grouped := GROUPED.fullmatch(field)) else field


def _plain(cell: str) -> str:
    cell = _ungrouped(cell)
    return cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell


def _mostly_numbers(fields: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"[-+]?\d*\.\d+", field)) for field in fields) > 2


def _in_order(table: np.ndarray, path: Path, notices: Notices) -> np.ndarray:
    """Sort the rows by time and drop repeats, or cut them where the clock starts over."""
    backwards = np.flatnonzero(np.diff(table[:, 0]) < -1.0)
    if 0 < len(backwards) < len(table) / 10 and backwards[0] > 0:
        notices.add(f"time_jump:{path.name}", f"Time jumps back in {path}. Only the poses before the jump are scored.")
        table = table[: backwards[0] + 1]
    return table if (np.diff(table[:, 0]) > 0).all() else table[np.unique(table[:, 0], return_index=True)[1]]
