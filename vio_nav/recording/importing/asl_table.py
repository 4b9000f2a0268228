"""Reads the data.csv files of the ASL layout: a stamp in nanoseconds and a sensor's values on each row."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_table_lines
from vio_nav.recording.trajectory import LARGEST_FILE_BYTES, NO_NUMBER, fields_of

STAMP = re.compile(r"\+?\d{1,19}(\.\d*)?([eE]\+?\d\d?)?")
LONG_NUMBER = re.compile(r"\d{9}")  # above the first row, it marks a line as a broken row and no title
LATEST_NS = 2**31 * 10**9  # of a ROS stamp
SHORTEST_INTERVAL_NS = 50_000  # 20 kHz: stamps that lie closer are in a coarser unit


def read_numbers(path: Path, columns: Sequence[str], notices: Notices) -> tuple[np.ndarray, np.ndarray]:
    """Read the stamps (n,) and the values (n, columns) of the rows that are finite."""
    all_stamps, numbers = array("q"), array("d")
    for stamp, cells in _rows(path, columns, float, notices):
        all_stamps.append(stamp)
        numbers.extend(cells)
    stamps, values = _by_stamp(np.asarray(all_stamps), np.asarray(numbers).reshape(len(all_stamps), -1), path)
    finite = np.isfinite(values).all(axis=1)
    if finite.sum() < 2:
        raise InputError(f"{path} has fewer than two rows of finite numbers. Check the file.")
    if not finite.all():
        notices.add(f"not_finite:{path.parent.name}", f"Skipped {np.sum(~finite)} rows of {path} that are not finite.")
    return stamps[finite], values[finite]


def read_column(path: Path, column: str, parse: Callable[[str], str], notices: Notices) -> dict[int, str]:
    """Read a column of text by its stamps, in time order."""
    all_stamps, cells = zip(*_rows(path, [column], parse, notices), strict=True)
    stamps, texts = _by_stamp(np.array(all_stamps), np.array(cells, object), path)
    return dict(zip(stamps.tolist(), texts[:, 0], strict=True))


def _rows(
    path: Path, columns: Sequence[str], parse: Callable[[str], Any], notices: Notices
) -> Iterator[tuple[int, list[Any]]]:
    """Yield each row's stamp and its cells of `columns`. Text above and below the rows is passed over.

    A header that names all the columns gives their order. Otherwise they follow the stamp as listed.
    """
    names, stray, count = ["timestamp", *columns], "", 0
    wanted, places, width = [name.lower() for name in names], list(range(len(names))), None
    for number, saved in read_table_lines(path, LARGEST_FILE_BYTES):
        line = NO_NUMBER.sub("nan", saved)
        if set(wanted) <= set(header := _names(line)):
            places, width = [header.index(name) for name in wanted], len(header)
        elif (fields := _cells(line)) and not line.startswith("```"):
            row = _row(fields, places, width, parse)
            if row is None and not stray and (count or LONG_NUMBER.search(line)):
                stray = f"{path}, line {number}: {line[:80]!r}"
            if row and stray:
                raise InputError(f"{stray} is not `{','.join(names)}`. Correct that line.")
            if row:
                count += 1
                yield row
    if count < 2:
        raise InputError(f"{stray or path} does not give two rows of `{','.join(names)}`. Check the file.")
    if stray:
        notices.add(f"below_rows:{path.parent.name}", f"Passed over what follows the last whole row, from {stray}.")


def _names(line: str) -> list[str]:
    """Split a header into its columns' names, less their units. Empty for a row of data."""
    if line[:1].isdigit():
        return []
    plain = re.sub(r"""[\[(][^\])]*[\])]|["'#]""", "", line.lower()).strip(" \t,;")
    return [name.strip() for name in re.split(r"[,;\t]" if re.search(r"[,;\t]", plain) else " +", plain)]


def _cells(line: str) -> list[str]:
    """Split a row into its cells, less any comment."""
    fields = fields_of(line.partition("#")[0])
    return re.split(r"\s*;\s*", fields[0]) if len(fields) == 1 else fields  # too few for it to tell the separator


def _row(
    fields: list[str], places: list[int], width: int | None, parse: Callable[[str], Any]
) -> tuple[int, list[Any]] | None:
    if width and len(fields) > width and not any("." in field for field in fields):  # split at its decimal commas
        return None
    try:
        stamp, *cells = (fields[place] for place in places)
        is_stamp = STAMP.fullmatch(stamp) and Decimal(stamp) < LATEST_NS
        return (int(Decimal(stamp)), [parse(cell) for cell in cells]) if is_stamp else None
    except (IndexError, ValueError):
        return None


def _by_stamp(stamps: np.ndarray, cells: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows, and keep the last of each stamp. Raises InputError if the stamps cannot be nanoseconds."""
    order = np.argsort(stamps, kind="stable")
    stamps, cells = stamps[order], cells[order]
    is_last = np.append(np.diff(stamps) > 0, True)
    distinct = np.sum(is_last | np.append((cells[1:] != cells[:-1]).any(axis=1), True))
    if is_last.sum() < max(distinct * 0.9, 2) or np.median(np.diff(stamps[is_last])) < SHORTEST_INTERVAL_NS:
        raise InputError(
            f"The stamps in {path} are not in nanoseconds, or have been rounded, as a spreadsheet does. "
            "Use the file as it was published."
        )
    return stamps[is_last], cells[is_last]
