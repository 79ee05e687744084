"""Units of time, as people write them. Lengths are exact, in nanoseconds."""

import datetime
import re
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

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
