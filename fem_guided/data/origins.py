"""A single date, such as the origin of time, in any calendar. What could be read in two ways is refused."""

import datetime
import re
import warnings
from typing import Any

import cftime
import numpy as np
import pandas as pd

from . import cells

_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_YEAR_FIRST = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)(?:(?:T|\s+)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_UNSIGNED_ZONE = re.compile(
    r"(.*\d{4}.*:\d\d?(?:\.\d*)?|\d{4}-\d\d?-\d\d?[T ]+\d\d?)\s+(?:(?:UTC|GMT)\s*)?(\d\d?):?(\d\d)?"
)


def _with_signed_zone(text: str) -> str:
    """The CF conventions allow "22:00:00 0:00", whose zone pandas would take for the time of day."""
    found = _UNSIGNED_ZONE.fullmatch(text.strip())
    return f"{found[1]}+{found[2]:0>2}:{found[3] or '00'}" if found else text.strip()


def redated(variable: Any) -> Any:
    """An xarray variable, with its dates put right if xarray took a zone without a sign for the hour."""
    units = str(variable.encoding.get("units", ""))
    step, _, start = units.partition(" since ")
    if variable.dtype.kind != "M" or _with_signed_zone(start) == start.strip():
        return variable
    import xarray  # slow to import

    texts = {"taken": units, "right": f"{step} since {_with_signed_zone(start)}"}
    zero = xarray.decode_cf(xarray.Dataset({name: ((), 0, {"units": text}) for name, text in texts.items()}))
    return variable.copy(data=variable.values + (zero["right"].values - zero["taken"].values))


def _readings(text: str, date_format: str | None) -> set[pd.Timestamp]:
    """The dates that a text may stand for. The table's format settles the order of day and month."""
    is_compact_date = len(text) in (4, 8) and text.isdigit()
    if not re.search(r"\d{4}", text) or (cells.is_number(text) and not is_compact_date):
        return set()
    text = re.sub(r"(UTC|GMT)(?=[-+])", "", text)  # pandas would reverse the sign of "UTC+1"
    day_first = cells.day_first(text)
    if date_format and date_format.startswith(("%d", "%m")) and not text[:4].isdigit():
        day_first = [date_format.startswith("%d")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = [pd.to_datetime(text, format="mixed", dayfirst=order, errors="coerce") for order in day_first]
    return {date for date in found if date is not pd.NaT}


def timestamp(origin: Any, date_format: str | None) -> pd.Timestamp:
    """A date in the calendar of pandas."""
    readings = set()
    if isinstance(origin, str):
        readings = _readings(_with_signed_zone(origin), date_format)
    elif isinstance(origin, cftime.datetime):
        readings = {pd.Timestamp(in_calendar(origin, "proleptic_gregorian").isoformat())}
    elif isinstance(origin, pd.Period):
        readings = {origin.start_time}
    elif isinstance(origin, (datetime.date, np.datetime64)) and not pd.isna(origin):
        readings = {pd.Timestamp(origin)}
    if not readings:
        raise ValueError(f'origin must be a date with its full year, such as "2024-01-31", not {origin!r}')
    if len(readings) > 1:
        choices = " or ".join(f'"{date:%Y-%m-%d}"' for date in sorted(readings))
        raise ValueError(f"the origin {origin!r} may have the day or the month first; write {choices}")
    return readings.pop()


def in_calendar(date: Any, calendar: str, has_year_zero: bool | None = None) -> cftime.datetime:
    """A date in a calendar of the CF conventions, whose clock is UTC."""
    calendar = cftime.datetime(2000, 1, 1, calendar=calendar).calendar  # the usual one of its names
    if isinstance(date, cftime.datetime):
        if date.calendar == calendar:
            return date
        if date.calendar in _REAL_CALENDARS and calendar in _REAL_CALENDARS:
            return date.change_calendar(calendar, has_year_zero)
        raise ValueError(
            f"the origin is in the calendar {date.calendar!r}, but the times are in {calendar!r}; "
            'give it as a text, such as "2024-01-31"'
        )
    # pandas cannot read every date of every calendar: 30 February, for one.
    parts = _YEAR_FIRST.fullmatch(_with_signed_zone(date)) if isinstance(date, str) else None
    if parts is None:
        parts = _YEAR_FIRST.fullmatch(timestamp(date, None).isoformat())
    if parts is None:
        raise ValueError(f'{date!r} is not a date like "2024-01-31 12:00"')
    year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = parts.groups("0")
    try:
        start = cftime.datetime(
            int(year),
            int(month),
            int(day),
            int(hour),
            int(minute),
            calendar=calendar,
            has_year_zero=has_year_zero,
        )
    except ValueError:
        raise ValueError(f"the calendar {calendar!r} has no date {date!r}") from None
    zone = datetime.timedelta(hours=int(zone_hours), minutes=int(zone_minutes))
    return start + datetime.timedelta(seconds=float(second)) + (zone if sign == "-" else -zone)
