"""The times of a table's rows, put together from their parts and their time zones."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import cells
from .calendars import Axis
from .cells import TEXT, Places
from .names import words_of
from .sheet import Column, Sheet, WrittenColumn, as_label
from .time_parts import DAY_OF_THE_YEAR, PARTS_OF_A_DATE, by_part, is_hhmm

# fmt: off
_HOURS = {
    "UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7,
    "MDT": -6, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}
# fmt: on
# These letters mean several zones, unless one of these others is in the same column.
_AMERICAN = ("ADT", "EST", "EDT", "CDT", "MST", "MDT", "PDT")
_BY_COMPANY = {"AST": (-4, _AMERICAN), "CST": (-6, _AMERICAN), "PST": (-8, _AMERICAN), "BST": (1, ("GMT",))}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+−]?)(?:(\d\d?(?:\.\d+)?)|(\d\d?):?([0-5]\d))")
_REGION = re.compile(r"(Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/\S+")
_IN_HEADING = re.compile(r"(?<![A-Z])(?:(?:UTC|GMT)\s*[-+−]\d[\d:.]*|[A-Z]{3,4}(?![A-Z]))")


class Times(NamedTuple):
    """Row `i` has the time `when[codes[i]]`, or none if its code is −1. Numbers count along the `axis`."""

    when: pd.Index
    axis: Axis
    codes: np.ndarray
    date_format: str | None = None


def read_times(
    sheet: Sheet,
    columns: Sequence[Column],
    zone: Sequence[Column],
    half: Sequence[Column],
    needs_zone: Callable[[str | None], bool],
) -> Times:
    """The times in one column, in a date and a time of day, or in a year, a month, a day and so on.

    `zone` may have a column of time zones, and `half` one that says AM or PM. `needs_zone(date_format)` says
    whether the origin of time has a zone.
    """
    axis = columns[0].axis or Axis.from_name(columns[0].name)
    date_format = sheet.spelling.date_format
    when, codes = _parsed(sheet, _stamps(sheet, columns, half))
    if when.dtype.kind == "f" and (is_infinite := np.append(np.isinf(when), False)[codes]).any():
        raise ValueError(f"{sheet.places[is_infinite.argmax()]}: the time is infinite")
    named = _zone_in_heading(
        " ".join(f"{c.name} {c.axis.units if c.axis else ''}" for c in reversed(columns))
    )
    if (zone or named) and when.dtype.kind == "M" and when.tz is None:
        dates = when.take(codes, allow_fill=True, fill_value=pd.NaT)
        which, labels = (np.zeros(len(dates), int), [named]) if named else sheet.labels(zone[0])
        when, codes = (
            _in_zones(dates, which, labels, sheet.places, needs_zone(date_format)),
            np.arange(len(dates)),
        )
    return Times(when, axis, codes, date_format)


def _parsed(sheet: Sheet, column: Column) -> tuple[pd.Index, np.ndarray]:
    """The column's times as numbers, dates or durations, and each row's number among them."""
    date_format = sheet.spelling.date_format
    if isinstance(column, WrittenColumn) and column.dates is not None:
        return column.dates, np.arange(len(column.dates))
    if column.parsed is None or date_format is not None:
        codes, different, rows = column.distinct
        if isinstance(column, WrittenColumn):
            stamps = column.different_texts()
        else:
            when = pd.Index(
                np.asarray(different) if different.dtype == "category" else different
            ).infer_objects()
            if not len(when):
                raise ValueError(f"the column {column.name!r} has no times")
            is_text = pd.api.types.infer_dtype(when) in ("string", "bytes", "date", "mixed-integer")
            if not is_text and (date_format is None or when.dtype.kind not in "iuf"):
                return when, codes
            stamps = np.array([as_label(stamp) for stamp in when.tolist()], dtype=object)
        known = ~pd.Index(stamps, dtype=object).isin(cells.MISSING)
        if not known.any():
            raise ValueError("no row has a time")
        if not known.all():
            stamps, rows = stamps[known], rows[known]
            codes = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes]
        if date_format is not None or not any(map(cells.is_number, stamps[:10])):
            return cells.dates(stamps, sheet.places.take(rows), date_format), codes
    numbers = sheet.numbers(column, valid_up_to=np.inf, label="the time")
    return pd.Index(numbers), np.arange(len(numbers))


def _stamps(sheet: Sheet, columns: Sequence[Column], half: Sequence[Column]) -> Column:
    """The parts of each row's time, put together."""
    parts = by_part(columns)
    rest = [parts[part] for part in PARTS_OF_A_DATE[3:] if part in parts]
    if "date" in parts:
        first = parts["date"]
    elif not rest or (not half and all(column.has_numbers() for column in rest) and not is_hhmm(rest[0])):
        return Column(parts["year"].name, _assembled_dates(sheet, parts))
    else:
        of_date = {part: column for part, column in parts.items() if column not in rest}
        first = Column(parts["year"].name, _assembled_dates(sheet, of_date))
    if rest:
        days = [
            "" if cells.is_missing(day) else cells.MIDNIGHT.sub("", day) for day in first.different_texts()
        ]
        dates = np.array([*days, ""], TEXT)[first.distinct[0]]
        hours = _time_of_day(sheet, first, rest)
        hours = _with_half(hours, half[0]) if half else hours
        texts = np.where((dates == "") | (hours == ""), np.array("", TEXT), dates + " " + hours)
    elif half and all(re.search(r":\d\d$", text) for text in first.sample()):
        texts = _with_half(first.texts(), half[0])
    else:
        return first
    return Column(first.name, pd.Index(texts.astype(object), dtype=object))


def _with_half(times: np.ndarray, half: Column) -> np.ndarray:
    """AM or PM is added to times of day, unless they show that they run to 24 hours."""
    if any(re.search(r"(?i)(?<![:\d])(0?0|1[3-9]|2\d):|M", text) for text in cells.distinct(times)[1]):
        return times
    return np.where(times == "", times, times + " " + np.strings.replace(half.texts(), ".", ""))


def _time_of_day(sheet: Sheet, date: Column, parts: Sequence[Column]) -> np.ndarray:
    """The times of day as texts, from a column like 06:30 or 0630, or from hours, minutes and seconds."""
    first = parts[0]
    if not first.has_numbers():
        texts = first.texts()
        if len(parts) == 1:
            return texts
        seconds = parts[1].texts()
        seconds = np.where(np.strings.find(seconds, ".") == 1, "0" + seconds, np.strings.zfill(seconds, 2))
        return np.where((texts == "") | (parts[1].texts() == ""), np.array("", TEXT), texts + ":" + seconds)
    total = np.zeros(len(first.entries))
    units = [(3600, 24), (60, 60), (1, 60)]  # the seconds in each, and the most that there are of it
    if is_hhmm(first):
        hours, minutes = np.divmod(sheet.numbers(first, valid_up_to=2400), 100)
        total, parts, units = 3600 * hours + 60 * minutes, parts[1:], units[2:]
    elif len(parts) == 1 and not any(word.startswith(("h", "stunde")) for word in words_of(first.name)):
        raise ValueError(f"both {date.name!r} and {first.name!r} could hold the times: give time=")
    for column, (length, limit) in zip(parts, units, strict=False):
        numbers = sheet.numbers(column, valid_up_to=limit)
        if (wrong := (numbers < 0) | (numbers > limit)).any():
            raise ValueError(
                f"{sheet.places[wrong.argmax()]}, column {column.name!r}: {numbers[wrong][0]:g} is not "
                f"between 0 and {limit}; write the time of day like 06:30"
            )
        total += length * numbers
    codes, different, _ = cells.distinct(total.round(6))
    has_seconds = len(parts) == len(units) or bool((different % 60).any())
    form = "{:02.0f}:{:02.0f}" + (":{:09.6f}" if (different % 1).any() else ":{:02.0f}") * has_seconds
    return np.array([*(form.format(t // 3600, t % 3600 // 60, t % 60) for t in different), ""], TEXT)[codes]


def _assembled_dates(sheet: Sheet, columns: Mapping[str, Column]) -> pd.Index:
    """The dates from columns of numbers, which are given by their parts."""
    limits = {
        "year": 9999,
        "month": 12,
        DAY_OF_THE_YEAR: 366,
        "day": 31,
        "hour": 24,
        "minute": 60,
        "second": 60,
    }
    parts = pd.DataFrame(
        {part: sheet.numbers(columns[part], valid_up_to=np.inf) for part in limits if part in columns}
    )
    of_date = parts.drop(columns=list(PARTS_OF_A_DATE[3:]), errors="ignore")
    is_valid = (of_date % 1 == 0).all(axis=1) & (parts.year >= 1000)
    is_valid &= ((parts >= 0) & (parts <= [limits[part] for part in parts.columns])).all(axis=1)
    if DAY_OF_THE_YEAR in parts:
        days = parts[DAY_OF_THE_YEAR].where(is_valid)
        new_year = pd.to_datetime(parts.drop(columns=DAY_OF_THE_YEAR).assign(month=1, day=1), errors="coerce")
        is_valid &= days.between(1, 365 + new_year.dt.is_leap_year)
        dates = pd.DatetimeIndex(new_year + pd.to_timedelta(days - 1, unit="D"))
    else:
        dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
    wrong = (parts.notna().all(axis=1) & (dates.isna() | ~is_valid)).to_numpy()
    if wrong.any():
        row = int(wrong.argmax())
        found = ", ".join(f"{name} {number:g}" for name, number in parts.iloc[row].items())
        raise ValueError(f"{sheet.places[row]}: {found} is not a date with its full year")
    return dates


def is_zone(label: str) -> bool:
    """Whether a cell can hardly be anything else, whatever its column is called."""
    is_abbreviation = label in _HOURS.keys() - {"Z", "UT", "WET", "WEST"} or label in _BY_COMPANY
    is_offset = re.fullmatch(r"(UTC|GMT)\s*[-+−]\d[\d:]*|[-+−]\d\d:\d\d", label)
    return is_abbreviation or bool(is_offset or _REGION.fullmatch(label))


def _zone_in_heading(heading: str) -> str | None:
    """The zone in a name such as "Time_GMT" or "Date Time, GMT-05:00"."""
    return next(filter(is_zone, _IN_HEADING.findall(heading.upper())), None)


def _zone(label: str, company: Collection[str]) -> datetime.tzinfo | None:
    if _REGION.fullmatch(label):
        try:
            return zoneinfo.ZoneInfo(label)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return None
    label = label.upper()
    hours = _HOURS.get(label)
    if label in _BY_COMPANY and any(other in company for other in _BY_COMPANY[label][1]):
        hours = _BY_COMPANY[label][0]
    if found := _OFFSET.fullmatch(label):
        hours = float(found[2]) if found[2] else int(found[3]) + int(found[4]) / 60
        hours *= -1 if found[1] in ("-", "−") else 1
    return None if hours is None or abs(hours) > 14 else datetime.timezone(datetime.timedelta(hours=hours))


def _in_zones(
    dates: pd.DatetimeIndex, codes: np.ndarray, labels: Sequence[str], places: Places, needs_zone: bool
) -> pd.DatetimeIndex:
    """Local dates in UTC, where row `i` is in the zone `labels[codes[i]]`.

    Unless the origin `needs_zone`, dates that share one offset stay as they are, and it is theirs too.
    """
    if not needs_zone and len(labels) < 2 and not any(map(_REGION.fullmatch, labels)):
        return dates
    is_dated = ~dates.isna()
    if not needs_zone and (dates == dates.normalize())[is_dated].all():
        return dates  # whole days, which are the same days in every zone
    if (lacks := is_dated & (codes < 0)).any():
        raise ValueError(f"{places[lacks.argmax()]} has no time zone, as other rows have")
    result = dates.to_numpy(copy=True)
    for k, label in enumerate(labels):
        rows = np.flatnonzero(is_dated & (codes == k))
        if not len(rows):
            continue
        if (zone := _zone(label, labels)) is None:
            raise ValueError(
                f"{places[rows[0]]}: the time zone {label!r} is unknown, or means different zones; write an "
                "offset, such as +01:00"
            )
        local = dates[rows].tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if local.hasnans:
            row = rows[local.isna().argmax()]
            raise ValueError(
                f"{places[row]}: the clocks of {label} show {dates[row]} twice or never; write an offset, "
                "such as +01:00"
            )
        result[rows] = local.tz_convert(None).to_numpy()
    if needs_zone:
        return pd.DatetimeIndex(result).tz_localize("UTC")
    if len(np.unique((dates.to_numpy() - result)[is_dated])) > 1:
        raise ValueError(
            f"the dates are in {list(labels[:10])}, with different offsets from UTC: give the origin a time "
            'zone, as in "2024-01-01T00:00Z"'
        )
    return dates
