"""The data.csv files of the ASL layout: a stamp in nanoseconds and a sensor's values on each row."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from vio_nav.core.errors import InputError, Notices
from vio_nav.core.text_files import read_text
from vio_nav.recording.trajectory import LARGEST_FILE_BYTES, NO_NUMBER, fields_of

STAMP = re.compile(r"\+?\d{1,19}(\.\d*)?([eE]\+?\d\d?)?")
LONG_NUMBER = re.compile(r"\d{9}")  # above the first row, it marks a line as a broken row and no title
LATEST_NS = 2**31 * 10**9  # of a ROS stamp
SHORTEST_INTERVAL_NS = 50_000  # 20 kHz: stamps that lie closer are in a coarser unit


def read_numbers(path: Path, columns: Sequence[str], notices: Notices) -> tuple[np.ndarray, np.ndarray]:
    """Read the stamps (n,) and the values (n, columns) of the rows that are finite."""
    rows = read_rows(path, columns, float, notices)
    stamps, values = np.array(list(rows)), np.array(list(rows.values()))
    finite = np.isfinite(values).all(axis=1)
    if finite.sum() < 2:
        raise InputError(f"{path} has fewer than two rows of finite numbers. Check the file.")
    if not finite.all():
        notices.add(f"not_finite:{path.parent.name}", f"Skipped {np.sum(~finite)} rows of {path} that are not finite.")
    return stamps[finite], values[finite]


def read_rows(
    path: Path, columns: Sequence[str], parse: Callable[[str], Any], notices: Notices
) -> dict[int, list[Any]]:
    """Read the cells of `columns` by their stamps, in time order. Text above and below the rows is passed over.

    A header that names all the columns gives their order. Otherwise they follow the stamp as listed.
    """
    rows: list[tuple[int, list[Any]]] = []
    names, stray = ["timestamp", *columns], ""
    wanted, places, width = [name.lower() for name in names], list(range(len(names))), None
    for number, line in enumerate(NO_NUMBER.sub("nan", read_text(path, LARGEST_FILE_BYTES)).split("\n"), 1):
        if set(wanted) <= set(header := _names(line)):
            places, width = [header.index(name) for name in wanted], len(header)
        elif fields := _cells(line):
            row = _row(fields, places, width, parse)
            if row is None and not stray and (rows or LONG_NUMBER.search(line)):
                stray = f"{path}, line {number}: {line[:80]!r}"
            if row and stray:
                raise InputError(f"{stray} is not `{','.join(names)}`. Correct that line.")
            rows += [row] if row else []
    if len(rows) < 2:
        raise InputError(f"{stray or path} does not give two rows of `{','.join(names)}`. Check the file.")
    if stray:
        notices.add(f"below_rows:{path.parent.name}", f"Passed over what follows the last whole row, from {stray}.")
    return _by_stamp(rows, path)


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


def _by_stamp(rows: list[tuple[int, list[Any]]], path: Path) -> dict[int, list[Any]]:
    """Sort the rows and drop repeats. Raises InputError if the stamps cannot be nanoseconds."""
    by_stamp = dict(sorted(dict(rows).items()))
    is_rounded = len(by_stamp) < max(len({(stamp, *cells) for stamp, cells in rows}) * 0.9, 2)
    if is_rounded or np.median(np.diff(list(by_stamp))) < SHORTEST_INTERVAL_NS:
        raise InputError(
            f"The stamps in {path} are not in nanoseconds, or have been rounded, as a spreadsheet does. "
            "Use the file as it was published."
        )
    return by_stamp
