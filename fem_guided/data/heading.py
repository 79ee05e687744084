"""The columns of a text file whose header is known by the names in it, as that of a long table is."""

import csv
import itertools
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
_MOST_EXTRA_ROWS = 5  # of heading, below the names
_SURE_UNIT = re.compile(r"(?i)utc|gmt|deg.*|°.*|.* since .*|.*yyyy.*")
_UNIT = re.compile(r"(?i)-|\[.*\]|\(.*\)|%|percent|rad(ians?)?|[kcm]?m|s|h|d|(second|minute|hour|day)s")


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
    comments = _comments_like_data(lines, rows, heading, delimiter)
    if named := _numbered_names(comments, rows.part(rows.lines > heading.line)):
        for row in named:
            lines[row.line - 1] = lines[row.line - 1].replace(row.cells[0], f'"{row.cells[0]}"', 1)
        rows = rows_of(lines, delimiter)
        comments = _comments_like_data(lines, rows, heading, delimiter)
    data = _without_copies(rows.part(rows.lines > heading.line), heading, lines)
    extra = list(itertools.takewhile(_continues_heading, data.part(slice(_MOST_EXTRA_ROWS))))
    units = next((row.cells for row in extra if _gives_units(row)), [])
    data = data.part(slice(len(extra), None))
    if not len(data):
        raise ValueError("there are no rows below the header")

    names = heading.cells[: used_width(heading)]
    if data.used.max() == len(names) + 1 and _begin_with_row_names(data, lines, delimiter):
        names = ["", *names]
    elif delimiter == " " and data.used.max() == len(names) - 1:
        names = _with_date_and_time_joined(names)
    check_widths(data, len(names), heading.line)
    columns = [data.column(j) for j in range(len(names))]
    hidden = _doubtful_line(comments, data)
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


def _continues_heading(row: Row) -> bool:
    """Whether it has units, formats such as "15s" or other words, and nothing like a number or a date."""
    looks_measured = (cells.is_time(cell) or re.search(r"\d[-/:.,]\w|^[<>≤≥]", cell) for cell in row.cells)
    return _gives_units(row) or not any(looks_measured)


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


def _comments_like_data(lines: list[str], rows: Rows, heading: Row, delimiter: str) -> list[Row]:
    """The comments below the header that have its width, and numbers or dates in their cells."""
    is_left_out = np.arange(len(lines) + 1) > heading.line
    is_left_out[rows.lines] = False
    found = []
    for number in np.flatnonzero(is_left_out).tolist():
        line = lines[number - 1]
        if is_comment(line) and line != lines[heading.line - 1]:
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            parts = [
                part.strip() for part in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
            has_data = cells.is_number(parts[-1]) or sum(map(cells.is_time, parts[1:])) > 1
            spare = delimiter == " " and ":" in line  # a date and its time of day are one cell
            if 0 <= len(parts) - len(heading.cells) <= spare and has_data:
                found.append(Row(number, parts))
    return found


def _numbered_names(comments: list[Row], data: Rows) -> list[Row]:
    """The comments that are rows of data, since they begin with a name such as "#4".

    Among names that begin with digits, "#4" may be a 4 that was commented out. A lone one above all the data
    may be an example or a part of the heading.
    """
    named = [row for row in comments if re.fullmatch(r"# ?\d+[\w ]*", row.cells[0])]
    if not named or not len(data):
        return named
    is_lone = len(named) == 1 and named[0].line < data.lines[0]
    has_digits = any(
        re.match(r"[-+.]?\d", name) or cells.is_time(name) for name in set(data.column(0).tolist())
    )
    return [] if is_lone or has_digits else named


def _doubtful_line(comments: list[Row], data: Rows) -> int | None:
    """The first that may be a row of data. One with words at its end and a known name was commented out."""
    known = set(data.column(0).tolist()) if comments else set()
    for row in comments:
        if cells.is_number(row.cells[-1]) or row.cells[0].lstrip("#%/ ") not in known:
            return row.line
    return None
