"""Where the table is in a text, among titles, comments and rows of units.

The header is the row with the names that are expected. If the sensors are given, they need no names and the
table needs no header, so it is found from its first row of times and numbers instead.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from . import cells
from .names import Layout, is_time_name
from .rows import DELIMITERS, Row, Rows, comments_of, is_comment, rows_of

Merit = Callable[[list[str]], int]  # how many of a row's cells are names that are expected
_FIRST_LINES = 2000  # that may hold the header
_ROWS_COMPARED = 20
_MOST_EXTRA_ROWS = 5  # of heading, below the names
_SURE_UNIT = re.compile(r"(?i)utc|gmt|deg.*|°.*|.* since .*|.*yyyy.*")
_UNIT = re.compile(r"(?i)-|\[.*\]|\(.*\)|%|percent|rad(ians?)?|[kcm]?m|s|h|d|(second|minute|hour|day)s")


@dataclass(frozen=True)
class Body:
    """The rows of data, and what the heading says of their `width` columns."""

    rows: Rows
    width: int
    names: list[str] | None
    units: Sequence[str] = ()
    doubtful_line: int | None = None  # that of a comment that looks like data


def find_body(text: str, delimiter: str | None, expected: Merit | Layout, header: bool | None) -> Body:
    """The table in a text. `header` says whether it has one, or is None to have that detected."""
    if declared := re.match(r'(?i)"?sep=(.)"?(?=\n|$)', text):  # as Excel reads it
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if isinstance(expected, Layout):
        return _from_first_data(text, delimiter or _delimiter_of_data(text), header, expected)
    return _below_names(text, delimiter, expected)


def _split(text: str, count: int) -> tuple[list[str], int]:
    """The first lines, and the position of the text after them."""
    found = re.match(rf"(?:.*\n?){{0,{count}}}", text)
    assert found is not None
    return found[0].split("\n"), found.end()


def _below_names(text: str, delimiter: str | None, merit: Merit) -> Body:
    lines, _ = _split(text, _FIRST_LINES)
    found = [
        (score, heading, each)
        for each in ([delimiter] if delimiter else DELIMITERS)
        for score, heading in _headings(lines, each, merit)
    ]
    if not found:
        first = _split(text.lstrip(), 1)[0][0]
        raise ValueError(
            f"no row names the columns as expected, and the first is {first[:60]!r}. "
            "Add a header, or give its names by time=, station=, coordinates= and value="
            if first
            else "it is empty"
        )
    _, heading, delimiter = max(found, key=lambda entry: entry[0])
    # The lines above the header are made blank, and so are its copies in files that were joined.
    text = "\n" * (heading.line - 1) + text[_split(text, heading.line - 1)[1] :]
    written = lines[heading.line - 1]
    if text.find(written, heading.line + len(written)) >= 0:
        head, rest = text[: heading.line], text[heading.line :]
        text = head + re.sub(rf"\n\ufeff?{re.escape(written)}(?=\n|$)", "\n", rest)

    rows = rows_of(text, delimiter).after(heading.line)
    comments = _comments_like_data(text, heading, delimiter)
    if named := _numbered_names(comments, rows):
        lines = text.split("\n")
        for row in named:
            lines[row.line - 1] = lines[row.line - 1].replace(row.cells[0], f'"{row.cells[0]}"', 1)
        text = "\n".join(lines)
        rows = rows_of(text, delimiter).after(heading.line)
        comments = _comments_like_data(text, heading, delimiter)
    extra = list(itertools.takewhile(_continues_heading, rows.part(slice(_MOST_EXTRA_ROWS))))
    units = next((row.cells for row in extra if _gives_units(row)), [])
    units = units or _commented_units(lines, heading, delimiter)
    rows = rows.part(slice(len(extra), None))
    if not len(rows):
        raise ValueError("there are no rows below the header")

    names = heading.cells[: heading.used]
    if rows.used.max() == len(names) + 1 and _begin_with_row_names(rows):
        names = ["", *names]
    elif delimiter == " " and rows.used.max() == len(names) - 1:
        names = _with_date_and_time_joined(names)
    rows.check_widths(len(names), heading.line)
    return Body(rows, len(names), names, units, _doubtful_line(comments, rows))


def _headings(lines: list[str], delimiter: str, merit: Merit) -> Iterator[tuple[tuple[bool, int, int], Row]]:
    """The rows and comments that could be the header. The best fits the rows below, and has most merit."""
    comments = [_uncommented(line) if is_comment(line) else "" for line in lines]
    try:
        rows = rows_of("\n".join(lines), delimiter)
    except ValueError:
        rows = rows_of("\n".join(lines).replace('"', ""), delimiter)  # the fault is reported later
    for candidates in (rows, rows_of("\n".join(comments), delimiter)):
        last, above = np.inf, None
        for row in candidates.part(candidates.used > 1):
            if row.line > last:
                break
            if above is not None and _has_units_of(row, above):
                continue  # units such as "yr" and "hr" look like names
            if count := merit(row.cells):
                above = row
                below = rows.after(row.line).part(slice(_ROWS_COMPARED))
                slack = 1 if delimiter == " " else 0  # a date and its time of day are one cell
                width = row.used
                fitting = (below.widths >= max(width - slack, 2)) & (below.used <= width + 1)
                fits = 2 * fitting.sum() >= len(below)
                yield (bool(fits), count, -row.line), row
                if fits and count > 1:
                    last = min(last, row.line + max(_ROWS_COMPARED - count, 0))  # the more merit, the surer


def _has_units_of(row: Row, heading: Row) -> bool:
    return row.line == heading.line + 1 and row.used == heading.used and _gives_units(row)


def _commented_units(lines: list[str], heading: Row, delimiter: str) -> list[str]:
    """The units in a comment just below a header that is a comment itself."""
    both = lines[heading.line - 1 : heading.line + 1]
    if len(both) < 2 or not all(map(is_comment, both)):
        return []
    rows = rows_of("\n" * heading.line + _uncommented(both[1]), delimiter)
    return next((row.cells for row in rows if _has_units_of(row, heading)), [])


def _uncommented(line: str) -> str:
    return line.lstrip(" \t#%/").replace('"', "")


def _continues_heading(row: Row) -> bool:
    """Whether it has units, formats such as "15s" or other words, and nothing like a number or a date."""
    looks_measured = (cells.is_time(cell) or re.search(r"\d[-/:.,]\w|^[<>≤≥]", cell) for cell in row.cells)
    return _gives_units(row) or not any(looks_measured)


def _gives_units(row: Row) -> bool:
    numbers = set(filter(cells.is_time, row.cells))
    if any(map(_SURE_UNIT.fullmatch, row.cells)):
        return numbers <= {"1"}  # the unit of a ratio
    return not numbers and any(map(_UNIT.fullmatch, row.cells))


def _begin_with_row_names(data: Rows) -> bool:
    """R's write.table has no name over them."""
    if not data.text(0).startswith('"') and data.delimiter not in " \t":
        return False
    labels = data.texts(0)
    return all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)


def _with_date_and_time_joined(names: list[str]) -> list[str]:
    for j, name in enumerate(names[:-1]):
        if name.lower() == "date" and names[j + 1].lower().startswith("time"):
            return names[:j] + names[j + 1 :]
    return names


def _comments_like_data(text: str, heading: Row, delimiter: str) -> list[Row]:
    """The comments below the header that have its width, and numbers or dates in their cells."""
    found = []
    for number, line in comments_of(text).items():
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        parts = [
            part.strip() for part in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
        has_data = cells.is_number(parts[-1]) or sum(map(cells.is_time, parts[1:])) > 1
        spare = delimiter == " " and ":" in line  # a date and its time of day are one cell
        if number > heading.line and 0 <= len(parts) - len(heading.cells) <= spare and has_data:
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
    has_digits = any(re.match(r"[-+.]?\d", name) or cells.is_time(name) for name in set(data.texts(0)))
    return [] if is_lone or has_digits else named


def _doubtful_line(comments: list[Row], data: Rows) -> int | None:
    """The first that may be a row of data. One with words at its end and a known name was commented out."""
    known = set(data.texts(0)) if comments else set()
    for row in comments:
        if cells.is_number(row.cells[-1]) or row.cells[0].lstrip("#%/ ") not in known:
            return row.line
    return None


def _delimiter_of_data(text: str) -> str:
    """The delimiter under which the last lines read best."""
    start = text.rfind("\n", 0, max(len(text) - 10**6, 0)) + 1
    lines = text[start:].split("\n")
    sample = list(itertools.islice(filter(str.strip, reversed(lines)), 50))[::-1]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in rows_of("\n".join(sample), delimiter) if _is_data(row)]
        except ValueError:
            return 0, sum(delimiter in line for line in sample)
        return sum(map(_is_readable, rows)), len(rows)

    return max(DELIMITERS, key=score)


def _from_first_data(text: str, delimiter: str, header: bool | None, layout: Layout) -> Body:
    rows = rows_of(text, delimiter)
    start = next((i for i, row in enumerate(rows) if _may_begin_data(row, layout)), None)
    if start is None:
        raise ValueError("no row has a time followed by values")
    lines, _ = _split(text, rows[start].line)
    if header is not False and _header(lines, list(rows.part(slice(start))), rows[start], layout) is None:
        start += header or _is_header(rows[start], rows.part(slice(start + 1, None)), layout)
    else:
        start += is_time_name(rows[start].cells[0], True)
    lines, _ = _split(text, rows[min(start, len(rows) - 1)].line)
    above = list(rows.part(slice(start)))
    data = rows.part(slice(start, None))
    if not data:
        raise ValueError("there are no rows below the header")
    heading = None if header is False else _header(lines, above, data[0], layout)
    for row in above:
        below_heading = heading is None or row.line > heading.line
        if below_heading and cells.is_time(row.cells[0]):
            raise ValueError(
                f"line {row.line} starts with a time, but does not go on with a number for each sensor"
            )
    # Delimiters at the end of every line make no column.
    named = 0 if heading is None else heading.used
    width = min(int(data.widths[0]), max(layout.sensors + 1, named, int(data.used.max())))
    data.check_widths(width, int(data.lines[0]))
    names = None
    if heading is not None:
        # R's write.table has no name over the row names.
        names = [""] * (width - len(heading.cells)) + heading.cells
        if any(names[width:]):
            raise ValueError(f"line {data[0].line} has {width} cells, but the header has {len(names)}")
        names = names[:width]
    return Body(data, width, names)


def _is_readable(row: Row) -> bool:
    return all(cells.is_time(cell) or cells.is_missing(cell) for cell in row.cells)


def _is_data(row: Row) -> bool:
    """The test is lenient, so that a faulty row is reported, and not taken for a title."""
    if len(row.cells) < 2 or not any(map(cells.is_time, row.cells[:2])):
        return False
    readable = [cells.is_time(cell) for cell in row.cells if not cells.is_missing(cell)]
    return 2 * sum(readable) >= len(readable) > 0


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _may_begin_data(row: Row, layout: Layout) -> bool:
    """Lines such as "Station, 12" above the header look like data too, but are narrower or end in blanks."""
    if not _is_data(row):
        return False
    return cells.is_time(row.cells[0]) or _filled(row) > layout.sensors or not row.cells[0]


def _is_header(row: Row, later: Rows, layout: Layout) -> bool:
    """Whether a row that could be data is the header, since sensors may have numbers for names."""
    first = row.cells[0]
    rest = [cell for cell in row.cells[1:] if cell]
    if is_time_name(first, True):
        return True
    if not cells.is_time(first):
        if layout.named_in(rest) == layout.sensors:
            return True
        is_label = not first or not (re.search(r"\d", first) or cells.is_missing(first))
        if is_label and all(map(str.isdigit, rest)):
            return True
        raise ValueError(
            f"line {row.line}: {first[:40]!r} is not a time; if this row is the header, give header=True"
        )
    if row.cells != [str(j) for j in range(len(row.cells))]:
        return False
    if len(rest) > 1 and any(re.search(r"[.,]", cell) for other in later for cell in other.cells[1:]):
        return True
    raise ValueError(
        f"line {row.line} may be data, or the column numbers that pandas writes; give header=True or False"
    )


def _commented_headers(lines: list[str], first: Row, layout: Layout) -> list[Row]:
    """The comments above the data that could name its columns, as `numpy.savetxt` writes them."""
    found = []
    for number, line in enumerate(lines[: first.line - 1], 1):
        if not is_comment(line):
            continue
        text = _uncommented(line)
        for delimiter in DELIMITERS:
            for row in rows_of(text, delimiter):
                has_names = layout.named_in(row.cells) or is_time_name(row.cells[0], True)
                if has_names and len(row.cells) == len(first.cells):
                    found.append(Row(number, row.cells))
    return found


def _header(lines: list[str], above: list[Row], first: Row, layout: Layout) -> Row | None:
    """Among the rows and the comments above the data, the one that names the columns."""
    width = len(first.cells)
    candidates = [row for row in above if _filled(row) >= layout.sensors and len(row.cells) >= width - 1]
    candidates += _commented_headers(lines, first, layout)
    if not candidates and any(layout.named_in(row.cells) for row in above):
        raise ValueError(
            f"line {above[-1].line}: the header does not have the {width} cells of line {first.line}"
        )

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        has_times = layout.time_column(row.cells) is not None
        return layout.named_in(row.cells), len(row.cells) == width, has_times, row.line

    return max(candidates, key=merit, default=None)
