"""Which part of a time each of several columns holds, such as the year, the day of the year or the hour."""

import re
from collections.abc import Sequence

from . import calendars, cells
from .calendars import Axis
from .names import words_of
from .sheet import Column

PARTS_OF_A_DATE = ("year", "month", "day", "hour", "minute", "second")
DAY_OF_THE_YEAR = "day of the year"
# These words say which clock or which event a time belongs to, and leave it the time of the measurement.
QUALIFIERS = frozenset(
    words_of(
        "utc gmt ut z local lst lt std standard of the obs observation observed sample sampling sampled "
        "measurement measured collection collected activity event start reading record"
    )
)
_SPELLINGS = {
    "date": "date dates datum",
    "year": "year years yr yyyy yy jahr",
    "month": "month months mon mo monat",
    DAY_OF_THE_YEAR: "doy dayyear dayofyear yearday yday jday julian julianday ordinalday ddd",
    "day": "day days dd dy daymonth dayofmonth tag",
    "hour": "hour hours hourday hr hrs hh h stunde heure hora hhmm time timeday",
    "minute": "minute minutes min mins mn mi",
    "second": "second seconds sec secs ss",
}
_PARTS = {word: part for part, words in _SPELLINGS.items() for word in words.split()}
_NEXT = {"date": "hour", DAY_OF_THE_YEAR: "hour"} | dict(
    zip(PARTS_OF_A_DATE, PARTS_OF_A_DATE[1:], strict=False)
)
_DATES = ({"date"}, {"year", "month", "day"}, {"year", DAY_OF_THE_YEAR})
_TIME_OF_DAY = re.compile(r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AP]\.?M\.?)?\s*([A-Z]{1,4})?([-+][\d:]+)?")
_HHMM = re.compile(r"(2400|([01]?\d|2[0-3])?[0-5]\d|\d)(\.0)?")


def part_named(name: str) -> str | None:
    """The part that a name spells. A name such as "mm" spells none, since it may mean two."""
    words = words_of(re.split(r"[(\[]", name)[0])
    return _PARTS.get("".join(word for word in words if word not in QUALIFIERS))


def is_time_of_day(column: Column) -> bool:
    """Whether the column is written like 06:30."""
    sample = [] if column.is_numeric else column.sample()
    return 2 * sum(bool(_TIME_OF_DAY.fullmatch(text)) for text in sample) >= len(sample) > 0


def is_hhmm(column: Column) -> bool:
    """Whether its numbers are times of day such as 0930, which they show by a leading zero or their size."""
    if not all(map(_HHMM.fullmatch, column.sample())) or not column.has_numbers():
        return False
    texts = [text.removesuffix(".0") for text in column.different_texts() if not cells.is_missing(text)]
    if not all(map(_HHMM.fullmatch, texts)):
        return False
    if "hhmm" in column.name.lower() or any(len(text) > 2 and text[0] == "0" for text in texts):
        return True
    unit = (column.axis or Axis.from_name(column.name)).units
    if calendars.length_of_word(unit) and words_of(column.name)[:1] not in (["hour"], ["hr"]):
        return False  # the numbers count in that unit
    # An hour such as 25 or 48 is more likely to run on into the next day than to count minutes.
    is_named_hour = part_named(column.name) == "hour" and "time" not in column.name.lower()
    return max(map(int, texts)) > (99 if is_named_hour else 24)


def by_part(columns: Sequence[Column]) -> dict[str, Column]:
    """The columns by their parts, of which "hour" may be a whole time of day.

    A column whose name and entries do not tell its part has the one after that of the column before it.
    """
    if len(columns) == 1:
        return {"date": columns[0]}
    known = [_evident_part(column) for column in columns]
    is_year = len(columns) > 2 and all(re.fullmatch(r"\d{1,4}(\.\d*)?", t) for t in columns[0].sample())
    following: str | None = "year" if is_year else "date"
    parts: dict[str, Column] = {}
    for column, part in zip(columns, known, strict=True):
        if part is None and words_of(column.name) in (["mm"], ["m"]):
            has_month = {"month", "date", DAY_OF_THE_YEAR} & {*known, *parts}
            part = "minute" if has_month or following == "minute" else "month"
        if part is None and following == "minute" and _has_minutes(parts["hour"]):
            part = "second"
        part = part or following
        if part is None:
            raise ValueError("time= lists more columns than a date and its time of day have")
        if part in parts:
            raise ValueError(
                f"both {parts[part].name!r} and {column.name!r} could hold the {part}: list only one in time="
            )
        parts[part], following = column, _NEXT.get(part)
    if "day" in parts and "month" not in parts:
        if "year" not in parts and "date" not in parts:
            parts["date"] = parts.pop("day")
        elif DAY_OF_THE_YEAR not in parts and _exceeds_a_month(parts["day"]):
            parts[DAY_OF_THE_YEAR] = parts.pop("day")
    _check_complete(parts)
    return parts


def _evident_part(column: Column) -> str | None:
    if is_time_of_day(column):
        return "hour"
    if column.sample() and not column.has_numbers():
        return "date"
    return part_named(column.name)


def _has_minutes(hour: Column) -> bool:
    return not hour.has_numbers() or is_hhmm(hour)


def _exceeds_a_month(day: Column) -> bool:
    return any(re.fullmatch(r"\d+(\.0)?", text) and float(text) > 31 for text in day.different_texts())


def _check_complete(parts: dict[str, Column]) -> None:
    clock = [part for part in PARTS_OF_A_DATE[3:] if part in parts]
    whole = ["hour", "second"] if "hour" in parts and _has_minutes(parts["hour"]) else PARTS_OF_A_DATE[3:]
    if parts.keys() - clock not in _DATES or clock != list(whole[: len(clock)]):
        found = ", ".join(f"the {part} in {column.name!r}" for part, column in parts.items())
        raise ValueError(
            f"the time cannot be put together from {found}. List in time= a date, or a year with its month "
            "and day, or a year with a column named 'doy'; and then any time of day, from its hour down"
        )
