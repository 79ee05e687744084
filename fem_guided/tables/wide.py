"""The times and values of sensors that the user has made, from a table with a column for each."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..runtime import checks
from . import labelled
from .calendars import Axis
from .cells import Places
from .names import NO_TIMES, Layout, are_row_numbers, check_row_labels, says_nothing
from .roles import Roles
from .sheet import Column, Sheet, Spelling
from .sources import sheet_of_text
from .time_columns import completed, half_of_day, zone_column
from .times import Times, read_times

NeedsZone = Callable[[str | None], bool]  # whether the origin has a time zone, given the format of dates


class Wide(NamedTuple):
    times: Times
    values: np.ndarray  # (time, sensor)
    check: Callable[[np.ndarray], None] = lambda times: (
        None
    )  # it names the line of a time that is out of order


def of_text(path: Path, spelling: Spelling, layout: Layout, needs_zone: NeedsZone) -> Wide:
    sheet, body = sheet_of_text(path, spelling, layout.names or (), layout)
    time, rest = sheet.columns[0], sheet.columns[1:]
    if body.names is not None:
        time, rest = _time_and_rest(sheet.columns, layout, body.rows.text(0).startswith('"'))
    chosen = layout.columns(body.names and [column.name for column in rest], len(rest))
    series = [rest[j] for j in chosen]
    is_numeric = spelling.date_format is None and time.has_numbers()
    sheet.settle_decimal_mark([time] * is_numeric + series)
    others = [] if is_numeric else [rest[j] for j in sorted(set(range(len(rest))) - set(chosen))]
    sheet.columns = [time, *others]
    times = read_times(sheet, *_parts_of_the_time(sheet), needs_zone)
    labels = ["" if body.names else f"sensor {j}" for j in chosen]
    values = [sheet.numbers(column, label=label) for column, label in zip(series, labels, strict=True)]
    return Wide(times, np.column_stack(values), partial(_check_times, time, sheet.places))


def of_frame(frame: Any, layout: Layout, needs_zone: NeedsZone) -> Wide:
    """The times are in a column that is named for them, or else in the index."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    checks.instance("frame", frame, pd.DataFrame, "a pandas DataFrame or Series")
    names = [checks.text(name) for name in frame.columns]
    at = layout.time_column(names) if names else None
    if at is None:
        when = frame.index.infer_objects()
        name = "" if when.name is None else checks.text(when.name)
        if says_nothing(name) and when.dtype.kind in "iu":
            if isinstance(when, pd.RangeIndex):
                raise ValueError(NO_TIMES)
            check_row_labels(when.to_numpy())
    else:
        when, name = pd.Index(frame.iloc[:, at]), names.pop(at)
        frame = frame.iloc[:, np.arange(frame.shape[1]) != at]
    times = Times(when, Axis.from_name(name), np.arange(len(when)))
    if (
        len(frame)
        and len(names) > layout.sensors
        and layout.named_in(names)
        and when.dtype.kind not in "iufm"
    ):
        others = sorted(set(range(len(names))) - set(layout.columns(names, len(names))))
        columns = [Column(name, when), *(Column(names[j], pd.Index(frame.iloc[:, j])) for j in others)]
        sheet = Sheet(columns, Places("row", range(len(frame))))
        parts, zone, half = _parts_of_the_time(sheet)
        if len(parts) > 1 or zone or half:
            times = read_times(sheet, parts, zone, half, needs_zone)
    return Wide(times, _sensor_values(frame, layout))


def of_array(array: Any, layout: Layout) -> Wide:
    times, frame = labelled.wide_table(array, layout)
    return Wide(times, _sensor_values(frame, layout))


def _time_and_rest(columns: list[Column], layout: Layout, is_quoted: bool) -> tuple[Column, list[Column]]:
    """The column of times, and the others but for the row labels of pandas or R, which quotes them."""
    names = [column.name for column in columns]
    at = layout.time_column(names)
    is_unnamed = says_nothing(names[0]) and not layout.named_in(names[:1])
    has_spare_column = len(columns) > layout.sensors + 1
    if is_unnamed and at is not None and has_spare_column:
        columns, at = columns[1:], at - 1
    elif is_unnamed and at is None and all(map(str.isdecimal, columns[0].different_texts())):
        labels = np.array([int(cell) for cell in columns[0].entries])
        times_follow = has_spare_column and not layout.named_in(names[1:2])
        must_be_labels = is_quoted or layout.names is None or are_row_numbers(labels)
        if times_follow and (must_be_labels or np.all(np.diff(labels) == 1)):
            columns = columns[1:]
        elif is_quoted:
            raise ValueError(NO_TIMES)
        else:
            check_row_labels(labels)
    at = at or 0
    return columns[at], columns[:at] + columns[at + 1 :]


def _parts_of_the_time(sheet: Sheet) -> tuple[list[Column], list[Column], list[Column]]:
    """The first column with those that give its time of day, and the columns of zones and of AM or PM."""
    if len(sheet.columns) == 1:
        return sheet.columns, [], []
    roles = Roles(sheet)
    try:
        parts = completed(roles, roles.take(sheet.columns[:1]))
    except ValueError as error:
        raise ValueError(f"{error}. That is an option of read_observations; here, drop the column") from None
    return parts, zone_column(roles), half_of_day(roles)


def _check_times(column: Column, places: Places, times: np.ndarray) -> None:
    missing = np.isnan(times)
    if missing.any():
        raise ValueError(f"{places[missing.argmax()]} has no time")
    out_of_order = np.diff(times) <= 0
    if out_of_order.any():
        i = int(out_of_order.argmax())
        fault = "repeated" if times[i] == times[i + 1] else "unsorted"
        raise ValueError(
            f"{places[i + 1]}: times must be strictly increasing, but are {fault}: "
            f"{column.entries[i + 1]} follows {column.entries[i]}"
        )


def _sensor_values(frame: pd.DataFrame, layout: Layout) -> np.ndarray:
    """The columns that belong to the sensors, in their order."""
    names = [checks.text(name) for name in frame.columns]
    unnamed = isinstance(frame.columns, pd.RangeIndex) and not layout.named_in(names)
    chosen = frame.iloc[:, layout.columns(None if unnamed else names, len(names))]
    if all(dtype.kind in "iuf" for dtype in chosen.dtypes):
        return chosen.to_numpy(dtype=float, na_value=np.nan)
    with_nans = chosen.astype(object).where(chosen.notna(), np.nan)
    return checks.array("the table's values", with_nans.to_numpy())
