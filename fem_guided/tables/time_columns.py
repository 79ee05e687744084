"""Which columns make up the time. One that looks like a part of it is used, or the table is refused."""

import re

import pandas as pd

from ..runtime import checks
from . import cells
from .names import says_nothing, words_of
from .roles import Roles, spelled_role
from .sheet import Column
from .time_parts import DAY_OF_THE_YEAR, PARTS_OF_A_DATE, QUALIFIERS, is_hhmm, is_time_of_day, part_named
from .times import is_zone

_QUALIFIERS = QUALIFIERS | {"day"}  # as in "time of day"
_CLOCK_WORDS = frozenset(
    words_of("time clock tod hour hr hh mm ss hhmm hhmmss zeit uhrzeit heure hora ora tijd tid")
)
_OTHER_EVENT = re.compile(r"(?i)sun|moon|dawn|dusk|duration|length|elapsed|max|peak|(?<![a-z])min(imum)?\b")
_OTHER_SPELLINGS = {
    "hour": ("h", "stunde", "heure", "hora"),
    "minute": ("mm", "mn", "mi", "minutes", "mins"),
    "second": ("seconds", "secs"),
}
_DOUBTFUL = _CLOCK_WORDS - {"mm", "ss"} | set(words_of("hours hrs minute minutes datetime timestamp"))


def time_columns(roles: Roles) -> list[Column]:
    """One column, or a date or its parts, followed by the parts of the time of day."""
    surely = [c for c in roles.candidates("time") if c.role or spelled_role(c.name)[1] == 0]
    time = roles.only("time", surely)
    if time and time[0].role:
        return time
    date = roles.find("date")
    if time and is_time_of_day(time[0]):
        date = date or _year_month_day(roles) or roles.only("time", list(filter(_has_dates, roles.free)))
        date = date or _other_parts_of_a_date(roles)
        return _checked(roles, date + time + _seconds_after(time[0], roles))
    if time and _is_numeric_clock(time[0]):
        dated = [column for column in roles.free if part_named(column.name) == "date" and _has_dates(column)]
        days = date or _year_month_day(roles) or roles.only("time", list(filter(_has_only_days, dated)))
        days = days or _other_parts_of_a_date(roles)
        if days and _lacks_hours(days):
            return _checked(roles, days + time + _seconds_after(time[0], roles))
    found = roles.only("time", date + time) or _year_month_day(roles) or _under_another_name(roles)
    return completed(roles, found)


def completed(roles: Roles, found: list[Column]) -> list[Column]:
    """These columns of times, and those that give their time of day if they have none."""
    return _checked(roles, found + _time_of_day(roles, found) if _lacks_hours(found) else found)


def _lacks_hours(date: list[Column]) -> bool:
    return len(date) > 1 or _has_only_days(date[0])


def _checked(roles: Roles, found: list[Column]) -> list[Column]:
    """No column may be left that has a larger part than a lone day or hour, or a smaller part than all."""
    last = found[-1]
    texts = last.sample()
    lacking = set()
    if len(found) == 1 and spelled_role(last.name)[0] in PARTS_OF_A_DATE and last.has_numbers():
        lacking = {"year", "yr", "month", "doy", "julian", "jday"} if _may_start_again(last) else set()
    elif any(":" in text for text in texts) or len(found) > 1:
        if not any(re.search(r":\d\d[.,]0*[1-9]|^\d+[.,]0*[1-9]", text) for text in texts):
            lacking = {"millisecond", "milliseconds", "msec"}
        if all(re.search(r"(?<![:\d])\d\d?:\d\d(:00)?$", text) for text in texts):
            lacking |= {"second", "sec"}
    for column in roles.free:
        if _bare(column) in lacking and column.has_numbers() and not column.is_auxiliary:
            different = set(column.different_texts()) - {""}
            if len(different) > 1 and not (_bare(column) in ("second", "sec") and _has_seconds(last)):
                raise ValueError(
                    f"the column {column.name!r} may hold a part of the time. If so, put the whole time in "
                    f"one column; if not, give time={[each.name for each in found]}"
                )
    return found


def _may_start_again(column: Column) -> bool:
    """Whether its numbers are small enough to count within a year, and not from one start."""
    return not (pd.to_numeric(column.different_texts(), errors="coerce") > 366).any()


def _has_seconds(column: Column) -> bool:
    return any(re.search(r":\d\d:(?!00)", text) for text in column.different_texts())


def _is_named_for_a_clock(column: Column) -> bool:
    is_named = _bare(column) in _DOUBTFUL
    return is_named and any(re.search(r"\d", text) for text in column.sample())


def _year_month_day(roles: Roles) -> list[Column]:
    if not all(map(roles.candidates, PARTS_OF_A_DATE[:3])):
        return []
    return [column for part in PARTS_OF_A_DATE[:3] for column in roles.find(part)]


def _other_parts_of_a_date(roles: Roles) -> list[Column]:
    """A year with a day of the year, or parts with names such as YY, MM and DD, if no column has dates."""

    def named(part: str) -> list[Column]:
        return [column for column in roles.free if part_named(column.name) == part and column.has_numbers()]

    year, day = named("year"), named("day")
    if not year or any(map(_has_dates, roles.free)):
        return []
    # An "mm" is the month only between the year and the day. Elsewhere it may hold minutes or rain.
    columns = roles.sheet.columns
    between = [
        b for a, b, c in zip(columns, columns[1:], columns[2:], strict=False) if {a, c} == {*year, *day}
    ]
    month = named("month") or [column for column in between if _bare(column) == "mm" and column in roles.free]
    parts = {"month": month, "day": day} if month and day else {"day": named(DAY_OF_THE_YEAR)}
    if not all(parts.values()):
        return []
    return [column for part, own in ({"year": year} | parts).items() for column in roles.only(part, own)]


def _under_another_name(roles: Roles) -> list[Column]:
    # A "T" counts in the first column alone: further along it may well be a temperature.
    first = next((column for column in roles.free if not says_nothing(column.name)), None)
    if first in roles.candidates("time"):
        return roles.take([first])
    if parts := _other_parts_of_a_date(roles):
        return parts
    found = list(filter(_holds_times, roles.free))
    dated = [c for c in roles.free if {"date", "time", "datum"} & set(words_of(c.name)) and _has_dates(c)]
    if dated and all(_bare(column) == "hour" for column in found):
        found = dated
    if not found:
        raise ValueError(f"none of the columns {roles.sheet.names[:30]} is named for the times: give time=")
    return roles.only("time", found)


def _time_of_day(roles: Roles, date: list[Column]) -> list[Column]:
    """The columns that add a time of day to dates that have none."""
    written = [c for c in roles.free if is_time_of_day(c) and not _OTHER_EVENT.search(c.name)]
    named = [column for column in written if set(words_of(column.name)) <= _CLOCK_WORDS | _QUALIFIERS]
    named = named or list(filter(_is_numeric_clock, roles.free))
    found: list[Column] = []
    for part in PARTS_OF_A_DATE[3:]:
        if not (columns := _part(roles, part, date + found)):
            break
        found += columns
    if named and len(found) < 2:
        roles.free += found  # an hour beside a time of day only repeats it
        return roles.only("time", named) + _seconds_after(named[0], roles)
    doubtful = [] if found else written + list(filter(_is_named_for_a_clock, roles.free))
    if doubtful:
        names = [column.name for column in date + found]
        raise ValueError(
            f"the column {doubtful[0].name!r} may hold the time of day. If so, write it like 06:30 and give "
            f"time={[*names, doubtful[0].name]}; if not, give time={names}"
        )
    return found


def _seconds_after(time: Column, roles: Roles) -> list[Column]:
    return _part(roles, "second", [time]) if all(text.count(":") < 2 for text in time.sample()) else []


def _part(roles: Roles, part: str, time: list[Column]) -> list[Column]:
    """The column of hours, minutes or seconds. `time` has the larger parts.

    A "min" may be a minimum. A name as short as "mm" counts only between the larger parts and other columns.
    """
    has_maximum = any(_bare(column) == "max" for column in roles.free)

    def fits(column: Column) -> bool:
        bare = _bare(column)
        if column.role or is_time_of_day(column) or _is_numeric_clock(column):
            return column.role == part
        is_whole = all(re.fullmatch(r"[0-5]?\d(\.0)?", text) for text in column.sample())
        if bare == "min" and (has_maximum or not is_whole):
            if is_whole:
                raise ValueError(f"{column.name!r} may hold minutes or a minimum: list the columns in time=")
            return False
        if spelled_role(bare)[0] == part:
            return True
        before = roles.sheet.columns[: roles.sheet.columns.index(column)]
        follows_time = bool(before) and before[-1] in time
        return is_whole and (len(bare) > 2 or (follows_time and column is not roles.sheet.columns[-1]))

    return roles.only(part, [c for c in roles.free if _may_be(c, part) and fits(c)])


def _may_be(column: Column, part: str) -> bool:
    bare = _bare(column)
    return bool(spelled_role(bare)[0] == part or bare in _OTHER_SPELLINGS[part]) and column.has_numbers()


def _bare(column: Column) -> str:
    """Its name without a unit, and without words such as "local"."""
    words = words_of(re.split(r"[(\[]", column.name)[0])
    return "".join(word for word in words if word not in _QUALIFIERS)


def zone_column(roles: Roles) -> list[Column]:
    """The column of time zones, by its name or by what it holds."""

    def is_named(column: Column) -> bool:
        name = "".join(words_of(re.split(r"[(\[]", column.name)[0]))
        return (
            re.search(r"^tz|tz$|timezone|zeitzone|(utc|gmt|time)offset|offset.*(utc|gmt)", name) is not None
        )

    def holds_zones(column: Column) -> bool:
        return not column.is_numeric and all(map(is_zone, column.sample()))

    found = [c for c in roles.free if (is_named(c) or holds_zones(c)) and c.sample()]
    return roles.take(sorted(found, key=lambda column: (not is_named(column), not holds_zones(column)))[:1])


def half_of_day(roles: Roles) -> list[Column]:
    """The column that says AM or PM."""
    texts = [column for column in roles.free if not column.is_numeric and column.sample()]
    return [c for c in texts if all(re.fullmatch(r"(?i)[AP]\.?M\.?", text) for text in c.sample())][:1]


def _is_numeric_clock(column: Column) -> bool:
    """Whether it is named for the time of day, and has numbers such as 0930."""
    return _bare(column) in _CLOCK_WORDS - {"mm", "ss", "hhmmss"} and is_hhmm(column)


def _has_dates(column: Column) -> bool:
    sample = [] if column.is_numeric else column.sample()
    return bool(sample) and all(cells.is_time(text) and not cells.is_number(text) for text in sample)


def _has_only_days(column: Column) -> bool:
    """Whether these are dates that say nothing of the hour. Midnight in every row says nothing."""
    if column.dates is not None:
        dates = column.dates.dropna()
        return bool((dates == dates.normalize()).all())
    is_named_date = spelled_role(column.name)[0] == "date"
    if not is_named_date and not _has_dates(column):
        return False
    timed = (text for text in column.different_texts() if ":" in text)
    return all(cells.MIDNIGHT.search(text) for text in timed)


def _holds_times(column: Column) -> bool:
    """Whether its type, dates under no name, or a name such as "days" show that a column holds times."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if says_nothing(column.name):
        first = checks.text(column.first(1)[0])
        return column.dtype.kind == "f" or (cells.is_time(first) and not first.isdecimal())
    word = "".join(words_of(re.split(r"[(\[]", column.name)[0]))
    return word.removesuffix("s") in ("second", "minute", "hour", "day", "week")
