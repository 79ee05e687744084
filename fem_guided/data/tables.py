"""Tables with a column of times and one for each sensor: text files, and pandas objects."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells, row_numbers
from .clock import Axis, Clock
from .layout import Layout
from .roles import Roles
from .sheet import Column, Sheet, Spelling
from .structure import Columns, find_columns, find_delimiter
from .text import lines_of, pop_declared_delimiter, read_text
from .time_columns import completed, half_of_day, zone_column


class Table(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (time, sensor)
    clock: Clock | None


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
    lines = lines_of(read_text(path, encoding, layout.named_in_text)[0])
    declared = pop_declared_delimiter(lines)
    delimiter = delimiter or declared or find_delimiter(lines)
    columns = find_columns(lines, delimiter, header, layout)
    name, stamps = _pop_times(columns, layout, lines)
    del lines
    places = cells.Places("line", columns.lines)
    chosen = layout.columns(columns.names, len(columns.cells))

    dated = date_format is not None or (cells.is_time(stamps[0]) and not cells.is_number(stamps[0]))
    if not decimal:
        numeric = [] if dated else [stamps]
        numeric += [columns.cells[j] for j in chosen]
        decimal = cells.decimal_mark(numeric, places, delimiter)
    checks.choice("decimal", decimal, (".", ","))

    clock: Clock | None
    skipped = (
        [Column(columns.names[j], columns.cells[j]) for j in _others(chosen, len(columns.cells))]
        if columns.names
        else []
    )
    spelling = Spelling(date_format=date_format)
    if dated and (whole := _whole_times(Sheet([Column(name, stamps), *skipped], places, spelling), layout)):
        times, clock = whole
    elif dated:
        times, clock = layout.clock.read_dates(cells.dates(stamps, places, date_format), date_format)
    else:
        numbers = cells.numbers(stamps, places, decimal, "the time")
        times, clock = layout.clock.read_numbers(numbers, Axis.from_name(name))
    _check_times(times, stamps, columns.lines)

    values = []
    for j in chosen:
        label = f"column {columns.names[j]!r}" if columns.names else f"sensor {j}"
        values.append(cells.numbers(columns.cells[j], places, decimal, label))
    return Table(times, np.column_stack(values), clock)


def _others(chosen: Sequence[int], count: int) -> list[int]:
    return sorted(set(range(count)) - set(chosen))


def _whole_times(sheet: Sheet, layout: Layout) -> tuple[np.ndarray, Clock | None] | None:
    """The times of the first column, if the others, which belong to no sensor, add an hour or a zone."""
    if len(sheet.columns) == 1:
        return None
    roles = Roles(sheet)
    try:
        parts = completed(roles, roles.take(sheet.columns[:1]))
    except ValueError as error:
        raise ValueError(f"{error}. That is an option of read_observations; here, drop the column") from None
    zone, half = zone_column(roles), half_of_day(roles)
    return sheet.times(parts, layout.clock, zone, half) if len(parts) > 1 or zone or half else None


def _pop_times(columns: Columns, layout: Layout, lines: Sequence[str]) -> tuple[str, np.ndarray]:
    """Take out the name and the cells of the times, and the row labels of pandas or R if there are any."""
    if columns.names is None:
        return "", columns.pop(0)
    at = layout.time_column(columns.names)
    is_unnamed = row_numbers.says_nothing(columns.names[0]) and not layout.named_in(columns.names[:1])
    has_spare_column = len(columns.cells) > layout.sensors + 1
    if is_unnamed and at is not None and has_spare_column:
        columns.pop(0)
        at -= 1
    elif is_unnamed and at is None and all(map(str.isdecimal, columns.cells[0])):
        labels = np.array([int(cell) for cell in columns.cells[0]])
        are_quoted = lines[columns.lines[0] - 1].startswith('"')  # as R writes its row names
        times_follow = has_spare_column and not layout.named_in(columns.names[1:2])
        are_consecutive = np.all(np.diff(labels) == 1)
        must_be_labels = are_quoted or layout.names is None or row_numbers.are_likely(labels)
        if times_follow and (are_consecutive or must_be_labels):
            columns.pop(0)
        elif are_quoted:
            raise ValueError(row_numbers.NO_TIMES)
        else:
            row_numbers.check(labels)
    name = columns.names[at or 0]
    return name, columns.pop(at or 0)


def _check_times(times: np.ndarray, stamps: np.ndarray, lines: np.ndarray) -> None:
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
    names = [checks.text(name) for name in frame.columns]
    at = layout.time_column(names) if names else None
    if at is None:
        when = frame.index.infer_objects()
        name = "" if when.name is None else checks.text(when.name)
        if row_numbers.says_nothing(name) and when.dtype.kind in "iu":
            if isinstance(when, pd.RangeIndex):
                raise ValueError(row_numbers.NO_TIMES)
            row_numbers.check(when.to_numpy())
    else:
        when = pd.Index(frame.iloc[:, at])
        name = names[at]
        frame = frame.iloc[:, np.arange(len(names)) != at]
    names = [checks.text(label) for label in frame.columns]
    whole = None
    if (
        len(frame)
        and len(names) > layout.sensors
        and layout.named_in(names)
        and when.dtype.kind not in "iufm"
    ):
        others = _others(layout.columns(names, len(names)), len(names))
        columns = [Column(name, when), *(Column(names[j], pd.Index(frame.iloc[:, j])) for j in others)]
        whole = _whole_times(Sheet(columns, cells.Places("row", range(len(frame)))), layout)
    times, clock = whole or layout.clock.read(when, Axis.from_name(name))
    return Table(times, sensor_values(frame, layout), clock)


def sensor_values(frame: pd.DataFrame, layout: Layout) -> np.ndarray:
    """The columns that belong to the sensors, in their order."""
    names = [checks.text(name) for name in frame.columns]
    unnamed = isinstance(frame.columns, pd.RangeIndex) and not layout.named_in(names)
    chosen = frame.iloc[:, layout.columns(None if unnamed else names, len(names))]
    if all(dtype.kind in "iuf" for dtype in chosen.dtypes):
        return chosen.to_numpy(dtype=float, na_value=np.nan)
    with_nans = chosen.astype(object).where(chosen.notna(), np.nan)
    return checks.array("the table's values", with_nans.to_numpy())
