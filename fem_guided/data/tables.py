"""Tables with a column of times and one for each sensor: text files, and pandas objects."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells
from .text import DELIMITERS, Row, is_comment, lines_of, read_text, rows_of

_TIME_NAMES = ("time", "times", "date", "datetime", "timestamp")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _letters(name: str) -> str:
    """What is left of a name after R's `make.names`, less the X that it puts before a digit."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", "", _folded(name)))


def _is_time_name(name: str, first: bool) -> bool:
    """A "T" further along may well be a temperature."""
    word = re.split(r"\s*[(\[]", _folded(name))[0]
    return word in _TIME_NAMES or (first and word == "t")


@dataclass(frozen=True)
class Layout:
    """What the reader is told."""

    sensors: int
    names: Sequence[str] | None
    origin: Any = None
    unit: Any = None

    def columns(self, header: Sequence[str] | None, width: int) -> list[int]:
        """Which of the columns beside the times belong to the sensors."""
        if self.names is None or header is None:
            if width != self.sensors:
                hint = "" if header is None or width < self.sensors else "; name the sensors to pick some"
                raise ValueError(
                    f"there are {width} columns beside the times, but {self.sensors} sensors{hint}"
                )
            return list(range(width))
        found: list[int] = []
        for name in self.names:
            tries = (
                [j for j, cell in enumerate(header) if same(cell) == same(name)]
                for same in (str, _folded, _letters)
            )
            matches = next(filter(None, tries), [])
            if len(matches) != 1 or matches[0] in found:
                fault = "no column" if not matches else "no column of its own"
                raise ValueError(f"sensor {name!r} has {fault} among {list(header)[:30]}")
            found += matches
        return found

    def time_column(self, header: Sequence[str]) -> int | None:
        taken = set(map(_folded, self.names or ()))
        first = int(not header[0])
        return next(
            (
                j
                for j, cell in enumerate(header)
                if _is_time_name(cell, j == first) and _folded(cell) not in taken
            ),
            None,
        )

    def named_in(self, header: Sequence[str]) -> int:
        return len(set(map(_letters, self.names or ())) & set(map(_letters, header)))


def _is_data(row: Row) -> bool:
    """Leniently, so that a faulty row is reported, and not taken for a title."""
    readable = [cells.is_time(cell) for cell in row.cells if not cells.is_missing(cell)]
    return (
        len(row.cells) > 1
        and 2 * sum(readable) >= len(readable) > 0
        and any(map(cells.is_time, row.cells[:2]))
    )


def _delimiter(lines: list[str]) -> str:
    """The one under which the last lines read best."""
    sample = [line for line in lines if line.strip()][-50:]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in rows_of(sample, delimiter) if _is_data(row)]
        except ValueError:
            return 0, sum(delimiter in line for line in sample)
        return sum(all(cells.is_time(c) or cells.is_missing(c) for c in row.cells) for row in rows), len(rows)

    return max(DELIMITERS, key=score)


def _is_header(row: Row, later: list[Row], layout: Layout) -> bool:
    """For a row that could be data: sensors may have numbers for names."""
    first, rest = row.cells[0], [cell for cell in row.cells[1:] if cell]
    if _is_time_name(first, True) or (not cells.is_time(first) and layout.named_in(rest) == layout.sensors):
        return True
    if not cells.is_time(first):
        if (
            not re.search(r"\d", first)
            and (not first or not cells.is_missing(first))
            and all(map(str.isdigit, rest))
        ):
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


def _header(lines: list[str], above: list[Row], first: Row, layout: Layout) -> Row | None:
    """Among the rows and the comments above the data, the one that names the columns."""
    candidates = [
        row
        for row in above
        if sum(map(bool, row.cells)) >= layout.sensors and len(row.cells) >= len(first.cells) - 1
    ]
    for number, line in enumerate(lines[: first.line - 1], 1):
        if is_comment(line):  # numpy.savetxt writes its header so
            splits = [
                Row(number, row.cells)
                for d in DELIMITERS
                for row in rows_of([line.lstrip(" \t#%/").replace('"', "")], d)
            ]
            splits = [row for row in splits if len(row.cells) == len(first.cells)]
            candidates += [
                row for row in splits if layout.named_in(row.cells) or _is_time_name(row.cells[0], True)
            ]

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        return (
            layout.named_in(row.cells),
            len(row.cells) == len(first.cells),
            layout.time_column(row.cells) is not None,
            row.line,
        )

    if layout.names and above and not candidates and any(layout.named_in(row.cells) for row in above):
        raise ValueError(
            f"line {above[-1].line}: the header does not have the {len(first.cells)} cells of line "
            f"{first.line}"
        )
    return max(candidates, key=merit, default=None)


def _split(
    lines: list[str], delimiter: str, header: bool | None, layout: Layout
) -> tuple[list[str] | None, list[Row]]:
    """The column names, if any, and the rows of data, all equally long."""
    rows = rows_of(lines, delimiter)
    wide = [i for i, row in enumerate(rows) if _is_data(row)]
    # Lines such as "Station, 12" above the header look like data too, but are narrower or end in blanks.
    full = [
        i
        for i in wide
        if cells.is_time(rows[i].cells[0])
        or sum(map(bool, rows[i].cells)) > layout.sensors
        or not rows[i].cells[0]
    ]
    if not full:
        raise ValueError("no row has a time followed by values")
    start = full[0]
    if header is not False and not _header(lines, rows[:start], rows[start], layout):
        start += header or _is_header(rows[start], rows[start + 1 :], layout)
    elif _is_time_name(rows[start].cells[0], True):
        start += 1
    above, rows = rows[:start], rows[start:]
    if not rows:
        raise ValueError("there are no rows below the header")
    found = None if header is False else _header(lines, above, rows[0], layout)
    for row in above:
        if row is not found and (found is None or row.line > found.line) and cells.is_time(row.cells[0]):
            raise ValueError(
                f"line {row.line} starts with a time, but does not go on with a number for each sensor"
            )
    names, width = None if found is None else list(found.cells), len(rows[0].cells)
    while width > layout.sensors + 1 and not any(
        any(row.cells[width - 1 :]) for row in [*rows, *filter(None, [found])]
    ):
        width -= 1  # a delimiter at the end of each line
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {width}; "
                "write NA for a missing value"
            )
    if names is not None:
        names = [""] * (width - len(names)) + names  # R's write.table has no name over the row names
        if any(names[width:]):
            raise ValueError(f"line {rows[0].line} has {width} cells, but the header has {len(names)}")
    return names and names[:width], rows


def read_file(
    path: Path,
    layout: Layout,
    *,
    header: bool | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_format: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    lines = lines_of(
        read_text(
            path,
            encoding,
            lambda text: all(_folded(n) in _folded(text[:100_000]) for n in layout.names or ()),
        )
    )
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = delimiter or _delimiter(lines)
    names, rows = _split(lines, delimiter, header, layout)
    numbers = [row.line for row in rows]
    columns = list(zip(*(row.cells for row in rows), strict=False))[: len(names) if names else None]
    while names is None and len(columns) > layout.sensors + 1 and not any(columns[-1]):
        columns.pop()
    at = None if names is None else layout.time_column(names)
    if (
        names is not None and not names[0] and len(columns) > layout.sensors + 1
    ):  # the row labels of pandas or R
        if at is None and not np.array_equal(
            np.diff(cells.numbers(columns[0], numbers, ".", "column 1")), np.ones(len(rows) - 1)
        ):
            at = 0
        else:
            del names[0], columns[0]
            at = at and at - 1
    stamps = columns.pop(at or 0)
    if names is not None:
        del names[at or 0]
    chosen = layout.columns(names, len(columns))
    numeric = date_format is None and (cells.is_number(stamps[0]) or not cells.is_time(stamps[0]))
    decimal = decimal or cells.decimal_mark(
        [stamps] * numeric + [columns[j] for j in chosen], numbers, delimiter
    )
    checks.choice("decimal", decimal, (".", ","))
    if not numeric:
        times = cells.elapsed(cells.dates(stamps, numbers, date_format), layout.origin, layout.unit)
    elif layout.origin is not None:
        raise ValueError(
            f"an origin is given, but line {numbers[0]} has the number {stamps[0]} for a time; "
            "if it is a date, give date_format="
        )
    else:
        times = cells.numbers(stamps, numbers, decimal, "the time")
    for i in np.flatnonzero(np.isnan(times))[:1]:
        raise ValueError(f"line {numbers[i]} has no time")
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        fault = "repeated" if times[i] == times[i + 1] else "unsorted"
        raise ValueError(
            f"line {numbers[i + 1]}: times must be strictly increasing, but are {fault}: "
            f"{stamps[i + 1]} follows {stamps[i]}"
        )
    labels = [f"column {names[j]!r}" if names else f"sensor {j}" for j in chosen]
    return times, np.column_stack(
        [cells.numbers(columns[j], numbers, decimal, label) for j, label in zip(chosen, labels, strict=True)]
    )


def read_frame(frame: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The times are in a column that is named for them, or else in the index."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    checks.instance("frame", frame, pd.DataFrame, "a pandas DataFrame or Series")
    names = [str(name) for name in frame.columns]
    if names and (at := layout.time_column(names)) is not None:
        when, frame = pd.Index(frame.iloc[:, at]), frame.iloc[:, np.arange(len(names)) != at]
        del names[at]
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise ValueError("the table has no times: put them in a column named 'time', or in the index")
    else:
        when = frame.index
    if when.dtype.kind not in "iufmM":
        lines = range(1, len(when) + 1)
        when = cells.dates([str(stamp) for stamp in when], lines, None)
    times = (
        cells.elapsed(when, layout.origin, layout.unit)
        if when.dtype.kind in "mM"
        else when.to_numpy(dtype=float)
    )
    unnamed = isinstance(frame.columns, pd.RangeIndex) and not layout.named_in(names)
    chosen = frame.iloc[:, layout.columns(None if unnamed else names, len(names))]
    return times, checks.array(
        "the table's values", chosen.astype(object).where(chosen.notna(), np.nan).to_numpy()
    )
