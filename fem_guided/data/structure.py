"""The delimiter, the header and the rows of data of a text file, among its titles and comments."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from . import cells
from .layout import Layout, is_time_name
from .text import DELIMITERS, Row, Rows, is_comment, rows_of


@dataclass
class Columns:
    """A table by its columns of cells, with their names if it has a header, and the line of each row."""

    names: list[str] | None
    cells: list[np.ndarray]
    lines: np.ndarray

    def pop(self, index: int) -> np.ndarray:
        if self.names is not None:
            del self.names[index]
        return self.cells.pop(index)


def find_delimiter(lines: list[str]) -> str:
    """The one under which the last lines read best."""
    sample = list(itertools.islice(filter(str.strip, reversed(lines)), 50))[::-1]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in rows_of(sample, delimiter) if _is_data(row)]
        except ValueError:
            return 0, sum(delimiter in line for line in sample)
        return sum(map(_is_readable, rows)), len(rows)

    return max(DELIMITERS, key=score)


def find_columns(lines: list[str], delimiter: str, header: bool | None, layout: Layout) -> Columns:
    """The table in these lines. `header` says whether it has one, or is None to have that detected."""
    rows = rows_of(lines, delimiter)
    start = _first_data_row(lines, rows, header, layout)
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
    width = _width(data, heading, layout)
    names = None
    if heading is not None:
        # R's write.table has no name over the row names.
        names = [""] * (width - len(heading.cells)) + heading.cells
        if any(names[width:]):
            raise ValueError(f"line {data[0].line} has {width} cells, but the header has {len(names)}")
        names = names[:width]
    return Columns(names, [data.column(j) for j in range(width)], data.lines)


def _is_readable(row: Row) -> bool:
    return all(cells.is_time(cell) or cells.is_missing(cell) for cell in row.cells)


def _is_data(row: Row) -> bool:
    """Leniently, so that a faulty row is reported, and not taken for a title."""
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


def _first_data_row(lines: list[str], rows: Rows, header: bool | None, layout: Layout) -> int:
    start = next((i for i, row in enumerate(rows) if _may_begin_data(row, layout)), None)
    if start is None:
        raise ValueError("no row has a time followed by values")
    if header is not False and _header(lines, list(rows.part(slice(start))), rows[start], layout) is None:
        is_header = header or _is_header(rows[start], rows.part(slice(start + 1, None)), layout)
    else:
        is_header = is_time_name(rows[start].cells[0], True)
    return start + 1 if is_header else start


def _is_header(row: Row, later: Rows, layout: Layout) -> bool:
    """For a row that could be data: sensors may have numbers for names."""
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
        text = line.lstrip(" \t#%/").replace('"', "")
        for delimiter in DELIMITERS:
            for row in rows_of([text], delimiter):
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


def _width(data: Rows, heading: Row | None, layout: Layout) -> int:
    """The number of columns, which every row must have. Delimiters at the end of every line make none."""
    named = 0 if heading is None else used_width(heading)
    width = min(int(data.widths[0]), max(layout.sensors + 1, named, int(data.used.max())))
    check_widths(data, width, int(data.lines[0]))
    return width


def used_width(row: Row) -> int:
    """Without the empty cells at its end."""
    return max((j + 1 for j, cell in enumerate(row.cells) if cell), default=0)


def check_widths(data: Rows, width: int, model_line: int) -> None:
    misfits = (data.widths < width) | (data.used > width)
    if misfits.any():
        row = data[int(misfits.argmax())]
        hint = (
            "write NA for a missing value"
            if len(row.cells) < width
            else "quote a cell that holds the delimiter"
        )
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, but line {model_line} has {width}; {hint}"
        )
