"""Tables with a column of times and one for each sensor: text files, and pandas objects."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells
from .layout import Layout
from .structure import Columns, find_columns, find_delimiter
from .text import lines_of, read_text


class Table(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (time, sensor)


def read_file(
    path: Path,
    layout: Layout,
    *,
    header: bool | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_format: str | None,
) -> Table:
    """The options are those of `Observations.from_csv`."""
    lines = lines_of(read_text(path, encoding, layout.named_in_text))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)  # as Excel reads it
    if declared:
        delimiter = delimiter or declared[1]
        lines[0] = ""
    delimiter = delimiter or find_delimiter(lines)
    columns = find_columns(lines, delimiter, header, layout)
    stamps = _pop_times(columns, layout)
    chosen = layout.columns(columns.names, len(columns.cells))

    dated = date_format is not None or (cells.is_time(stamps[0]) and not cells.is_number(stamps[0]))
    if not decimal:
        numeric = [] if dated else [stamps]
        numeric += [columns.cells[j] for j in chosen]
        decimal = cells.decimal_mark(numeric, columns.lines, delimiter)
    checks.choice("decimal", decimal, (".", ","))

    if dated:
        times = cells.elapsed(cells.dates(stamps, columns.lines, date_format), layout.origin, layout.unit)
    elif layout.origin is not None:
        raise ValueError(
            f"an origin is given, but line {columns.lines[0]} has the number {stamps[0]} for a time; "
            "if it is a date, give date_format="
        )
    else:
        times = cells.numbers(stamps, columns.lines, decimal, "the time")
    _check_times(times, stamps, columns.lines)

    values = []
    for j in chosen:
        label = f"column {columns.names[j]!r}" if columns.names else f"sensor {j}"
        values.append(cells.numbers(columns.cells[j], columns.lines, decimal, label))
    return Table(times, np.column_stack(values))


def _pop_times(columns: Columns, layout: Layout) -> tuple[str, ...]:
    """Take out the column of times, and the row labels of pandas or R if there are any."""
    if columns.names is None:
        return columns.pop(0)
    named = layout.time_column(columns.names)
    may_have_labels = not columns.names[0] and len(columns.cells) > layout.sensors + 1
    if not may_have_labels:
        return columns.pop(0 if named is None else named)
    if named is not None:
        stamps = columns.pop(named)
        columns.pop(0)
        return stamps
    first = cells.numbers(columns.cells[0], columns.lines, ".", "column 1")
    if np.all(np.diff(first) == 1):  # it counts the rows
        columns.pop(0)
    return columns.pop(0)


def _check_times(times: np.ndarray, stamps: Sequence[str], lines: Sequence[int]) -> None:
    missing = np.isnan(times)
    if missing.any():
        raise ValueError(f"line {lines[missing.argmax()]} has no time")
    out_of_order = np.diff(times) <= 0
    if out_of_order.any():
        i = int(out_of_order.argmax())
        fault = "repeated" if times[i] == times[i + 1] else "unsorted"
        raise ValueError(
            f"line {lines[i + 1]}: times must be strictly increasing, but are {fault}: "
            f"{stamps[i + 1]} follows {stamps[i]}"
        )


def read_frame(frame: Any, layout: Layout) -> Table:
    """The times are in a column that is named for them, or else in the index."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    checks.instance("frame", frame, pd.DataFrame, "a pandas DataFrame or Series")
    names = [str(name) for name in frame.columns]
    at = layout.time_column(names) if names else None
    if at is not None:
        when = pd.Index(frame.iloc[:, at])
        frame = frame.iloc[:, np.arange(len(names)) != at]
        del names[at]
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise ValueError("the table has no times: put them in a column named 'time', or in the index")
    else:
        when = frame.index
    times = _frame_times(when, layout)
    unnamed = isinstance(frame.columns, pd.RangeIndex) and not layout.named_in(names)
    chosen = frame.iloc[:, layout.columns(None if unnamed else names, len(names))]
    with_nans = chosen.astype(object).where(chosen.notna(), np.nan)
    return Table(times, checks.array("the table's values", with_nans.to_numpy()))


def _frame_times(when: pd.Index, layout: Layout) -> np.ndarray:
    if when.dtype.kind in "iuf":
        return when.to_numpy(dtype=float)
    if when.dtype.kind not in "mM":
        when = cells.dates([str(stamp) for stamp in when], range(1, len(when) + 1), None)
    return cells.elapsed(when, layout.origin, layout.unit)
