"""Units of time and single dates, as people write them, in any calendar.

Lengths are exact, in nanoseconds. What could be read in two ways is refused.
"""

import datetime
import re
import warnings
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cftime
import numpy as np
import pandas as pd

from . import cells

SECOND = 10**9
DAY = 86_400 * SECOND
_SPELLINGS = {
    1: "ns nano nanos nanosecond nanoseconds",
    10**3: "us μs micro micros microsecond microseconds",
    10**6: "ms msec milli millis millisecond milliseconds",
    SECOND: "s sec secs second seconds",
    60 * SECOND: "m min mins minute minutes",
    3600 * SECOND: "h hr hrs hour hours",
    DAY: "d day days",
    7 * DAY: "w wk wks week weeks",
}
_LENGTHS = {word: length for length, words in _SPELLINGS.items() for word in words.split()}
_MONTH_CODES = ("M", "MS")  # to pandas and NumPy; in lower case they are minutes and milliseconds
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_TERM = re.compile(r"(\d+/[1-9]\d*|(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,2})?)?\s*([^\W\d_]+)[\s,]*")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)$")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_YEAR_FIRST = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)(?:(?:T|\s+)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_UNSIGNED_ZONE = re.compile(
    r"(.*\d{4}.*:\d\d?(?:\.\d*)?|\d{4}-\d\d?-\d\d?[T ]+\d\d?)\s+(?:(?:UTC|GMT)\s*)?(\d\d?):?(\d\d)?"
)


def length_of_word(word: str, calendar: str = "standard") -> int | None:
    """The length of "days" or its like. Months and years have one only where all are equally long."""
    if word in _MONTH_CODES:
        return None
    word = word.casefold()
    if word in ("month", "months") and calendar == "360_day":
        return 30 * DAY
    if word in ("year", "years") and calendar in _DAYS_IN_A_YEAR:
        return _DAYS_IN_A_YEAR[calendar] * DAY
    if word in ("common_year", "common_years"):
        return 365 * DAY
    return _LENGTHS.get(word)


def nanoseconds(duration: Any) -> int:
    """Of a timedelta, however long."""
    seconds = duration.days * 86_400 + duration.seconds
    return seconds * SECOND + duration.microseconds * 1000 + getattr(duration, "nanoseconds", 0)


def _length_of_text(text: str, calendar: str) -> Fraction | None:
    """Terms such as "1.5 days" or "1h 30min", added up. Only a lone word may go without a number."""
    rest = _CLOCK.sub(r"\1h \2min \3s", text.strip())
    if _TERM.fullmatch(rest) and rest[0].isalpha():
        rest = f"1 {rest}"
    total = Fraction(0)
    while rest:
        term = _TERM.match(rest)
        if term is None or term[1] is None:
            return None
        if _THOUSANDS.fullmatch(term[1]):
            raise ValueError(f"the ',' in {text!r} may separate decimals or thousands; write it without")
        length = length_of_word(term[2], calendar)
        if length is None:
            return None
        total += Fraction(term[1].replace(",", ".")) * length
        rest = rest[term.end() :]
    return total


def length_of(duration: Any, calendar: str = "standard") -> Fraction | None:
    """The length of a text, a timedelta or a pandas offset, or None if it is no fixed duration."""
    if isinstance(duration, str):
        return _length_of_text(duration, calendar)
    if isinstance(duration, np.timedelta64):
        word, multiple = np.datetime_data(duration.dtype)
        return _length_of_text(f"{int(duration.astype(np.int64)) * multiple} {word}", calendar)
    if isinstance(duration, datetime.timedelta):
        return Fraction(nanoseconds(duration))
    if isinstance(duration, (pd.offsets.Tick, pd.offsets.Day, pd.offsets.Week)):
        return _length_of_text(duration.freqstr, calendar)
    return None


def unit_length(unit: Any, calendar: str = "standard") -> Fraction:
    """The length of the model's unit of time."""
    length = length_of(unit, calendar)
    if length is None or length <= 0:
        raise ValueError(
            f'unit must be a fixed duration, such as "days", "weeks" or "30.4375 days", not {unit!r}'
        )
    return length


def spelled(length: Fraction) -> str:
    """A length as a text, in the largest unit that divides it."""
    step = max((step for step in _SPELLINGS if step <= DAY and length % step == 0), default=1)
    return f"{length / step} {_SPELLINGS[step].split()[-1]}"


def with_signed_zone(text: str) -> str:
    """The CF conventions allow "22:00:00 0:00", whose zone pandas would take for the time of day."""
    found = _UNSIGNED_ZONE.fullmatch(text.strip())
    return f"{found[1]}+{found[2]:0>2}:{found[3] or '00'}" if found else text.strip()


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
        readings = _readings(with_signed_zone(origin), date_format)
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
    parts = _YEAR_FIRST.fullmatch(with_signed_zone(date)) if isinstance(date, str) else None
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


@dataclass(frozen=True)
class Axis:
    """What a table says of the numbers that are its times, such as "hours" or "days since 1950-01-01"."""

    units: str = ""
    calendar: str = "standard"

    @classmethod
    def from_name(cls, name: str) -> "Axis":
        """By a column's name, such as "time (hours)", "time_s" or "day"."""
        bracketed = re.search(r"[(\[](.*)[)\]]", name)
        return cls(bracketed[1] if bracketed else re.sub(r"(?i)^(time|t)[\s_/]+(in )?", "", name))

    def start(self) -> cftime.datetime | None:
        """The date that the numbers count from, if they say."""
        reference = re.split(r"(?i)\s+since\s+", self.units.strip(), maxsplit=1)[1:]
        if not reference:
            return None
        with_full_year = re.sub(r"^\d{1,3}(?=-\d\d?-\d\d?\b)", lambda year: year[0].zfill(4), reference[0])
        return in_calendar(with_full_year, self.calendar)
