"""The columns of a text file whose header is known by the names in it, as that of a long table is."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import cells
from .structure import Columns, check_widths, used_width
from .text import DELIMITERS, Row, Rows, is_comment, pop_declared_delimiter, rows_of

Merit = Callable[[list[str]], int]  # how many of a row's cells are names that are expected

_FIRST_LINES = 2000  # that may hold the header
_ROWS_COMPARED = 20
_SURE_UNIT = re.compile(r"(?i)utc|gmt|deg.*|°.*|.* since .*|.*yyyy.*")
_UNIT = re.compile(r"(?i)-|\[.*\]|\(.*\)|k?m|s|h|d|(second|minute|hour|day)s")


@dataclass
class NamedColumns(Columns):
    """`units` has a row of units below the header. `hidden` is the line of a comment that looks like data."""

    names: list[str]
    delimiter: str
    units: list[str]
    hidden: int | None


def find_named_columns(lines: list[str], delimiter: str | None, merit: Merit) -> NamedColumns:
    """The lines above the header are made blank."""
    declared = pop_declared_delimiter(lines)
    delimiter = delimiter or declared
    found = [
        (score, heading, each)
        for each in ([delimiter] if delimiter else DELIMITERS)
        for score, heading in _headings(lines[:_FIRST_LINES], each, merit)
    ]
    if not found:
        first = next(filter(str.strip, lines), None)
        raise ValueError(
            "it is empty"
            if first is None
            else f"no row names the columns as expected, and the first is {first[:60]!r}. "
            "Add a header, or give its names by time=, station=, coordinates= and value="
        )
    _, heading, delimiter = max(found, key=lambda entry: entry[0])
    lines[: heading.line - 1] = [""] * (heading.line - 1)
    rows = rows_of(lines, delimiter)
    data = _without_copies(rows.part(rows.lines > heading.line), heading, lines)
    units = data[0].cells if len(data) and _gives_units(data[0]) else []
    data = data.part(slice(bool(units), None))
    if not len(data):
        raise ValueError("there are no rows below the header")

    names = heading.cells[: used_width(heading)]
    if data.used.max() == len(names) + 1 and _begin_with_row_names(data, lines, delimiter):
        names = ["", *names]
    elif delimiter == " " and data.used.max() == len(names) - 1:
        names = _with_date_and_time_joined(names)
    check_widths(data, len(names), heading.line)
    columns = [data.column(j) for j in range(len(names))]
    hidden = _comment_like_data(lines, rows, heading, delimiter)
    return NamedColumns(names, columns, data.lines, delimiter, units, hidden)


def _headings(lines: list[str], delimiter: str, merit: Merit) -> Iterator[tuple[tuple[bool, int, int], Row]]:
    """The rows and comments that could be the header. The best fits the rows below, and has most merit."""
    comments = [line.lstrip(" \t#%/").replace('"', "") if is_comment(line) else "" for line in lines]
    try:
        rows = rows_of(lines, delimiter)
    except ValueError:
        rows = rows_of([line.replace('"', "") for line in lines], delimiter)  # the fault is reported later
    for candidates in (rows, rows_of(comments, delimiter)):
        last = np.inf
        for row in candidates.part(candidates.used > 1):
            if row.line > last:
                break
            if count := merit(row.cells):
                below = rows.part(rows.lines > row.line).part(slice(_ROWS_COMPARED))
                slack = 1 if delimiter == " " else 0  # a date and its time of day are one cell
                width = used_width(row)
                fitting = (below.widths >= max(width - slack, 2)) & (below.used <= width + 1)
                fits = 2 * fitting.sum() >= len(below)
                yield (bool(fits), count, -row.line), row
                if fits and count > 1:
                    last = min(last, row.line + max(_ROWS_COMPARED - count, 0))  # the more merit, the surer


def _without_copies(data: Rows, heading: Row, lines: list[str]) -> Rows:
    """Files that were joined repeat their header."""
    first_cells = np.strings.lstrip(data.column(0), "\ufeff")
    same = [i for i in np.flatnonzero(first_cells == heading.cells[0]) if _is_copy(data, i, heading, lines)]
    return data.part(np.delete(np.arange(len(data)), same)) if same else data


def _is_copy(data: Rows, i: Any, heading: Row, lines: list[str]) -> bool:
    return lines[data.lines[i] - 1].lstrip("\ufeff") == lines[heading.line - 1]


def _gives_units(row: Row) -> bool:
    numbers = set(filter(cells.is_time, row.cells))
    if any(map(_SURE_UNIT.fullmatch, row.cells)):
        return numbers <= {"1"}  # the unit of a ratio
    return not numbers and any(map(_UNIT.fullmatch, row.cells))


def _begin_with_row_names(data: Rows, lines: list[str], delimiter: str) -> bool:
    """R's write.table has no name over them."""
    is_marked = lines[data.lines[0] - 1].startswith('"') or delimiter in " \t"
    labels = data.column(0)
    return is_marked and bool(np.strings.isdecimal(labels).all()) and len(set(labels.tolist())) == len(labels)


def _with_date_and_time_joined(names: list[str]) -> list[str]:
    for j, name in enumerate(names[:-1]):
        if name.lower() == "date" and names[j + 1].lower().startswith("time"):
            return names[:j] + names[j + 1 :]
    return names


def _comment_like_data(lines: list[str], rows: Rows, heading: Row, delimiter: str) -> int | None:
    is_left_out = np.arange(len(lines) + 1) > heading.line
    is_left_out[rows.lines] = False
    for number in np.flatnonzero(is_left_out):
        line = lines[number - 1]
        if is_comment(line) and line != lines[heading.line - 1]:
            parts = line.split(None if delimiter == " " else delimiter)
            if len(parts) == len(heading.cells) and cells.is_number(parts[-1].strip()):
                return int(number)
    return None
