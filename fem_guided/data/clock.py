"""From a table's dates, durations or numbers to the model's times."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cftime
import numpy as np
import pandas as pd

from . import origins, units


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


@dataclass(frozen=True)
class Clock:
    """The date of the model's time 0 and its unit of time, as the user gave them. Each is used or refused."""

    origin: Any = None
    unit: Any = None

    def from_dates(self, dates: pd.DatetimeIndex, date_format: str | None = None) -> np.ndarray:
        self._require_both()
        origin = origins.timestamp(self.origin, date_format)
        if (origin.tz is None) != (dates.tz is None):
            raise ValueError(
                'either both the dates and the origin have a time zone, as in "2024-01-01T00:00Z", or neither'
            )
        elapsed = _nanoseconds(dates) - _nanoseconds(pd.DatetimeIndex([origin]))
        return np.where(dates.isna(), np.nan, _divided(elapsed, units.unit_length(self.unit)))

    def from_calendar_dates(self, dates: list[cftime.datetime]) -> np.ndarray:
        self._require_both()
        calendar = dates[0].calendar
        origin = origins.in_calendar(self.origin, calendar, dates[0].has_year_zero)
        elapsed = np.array([units.nanoseconds(date - origin) for date in dates], dtype=object)
        return _divided(elapsed, units.unit_length(self.unit, calendar))

    def from_durations(self, durations: pd.TimedeltaIndex) -> np.ndarray:
        if self.unit is None:
            raise ValueError('the times are durations: give unit=, such as unit="days"')
        elapsed = _nanoseconds(durations) - self._origin_as_duration()
        return np.where(durations.isna(), np.nan, _divided(elapsed, units.unit_length(self.unit)))

    def from_numbers(self, numbers: np.ndarray, axis: Axis) -> np.ndarray:
        """Without an origin and a unit, the numbers are the model's times already."""
        if self.origin is None and self.unit is None:
            return numbers
        word, *reference = re.split(r"(?i)\s+since\s+", axis.units.strip(), maxsplit=1)
        step = units.length_of_word(word, axis.calendar)
        if step is None and reference:
            raise ValueError(
                f"the times are in {axis.units!r}, which is no fixed duration in the calendar "
                f"{axis.calendar!r}; convert them to dates"
            )
        if step is None:
            raise ValueError(
                "origin= or unit= is given, but the times are numbers that do not say what they count. "
                "If they are the model's times, leave both out. Otherwise make them dates (in a file, by "
                'date_format=), or name them like "time (hours)" or "time (seconds since 1970-01-01)"'
            )
        if self.unit is None:
            self._require_both()
        if reference and self.origin is not None:
            with_full_year = re.sub(
                r"^\d{1,3}(?=-\d\d?-\d\d?\b)", lambda year: year[0].zfill(4), reference[0]
            )
            start = origins.in_calendar(with_full_year, axis.calendar)
            origin = origins.in_calendar(self.origin, axis.calendar, start.has_year_zero)
            shift = Fraction(units.nanoseconds(origin - start))
        else:
            shift = Fraction(self._origin_as_duration())
        # Whole steps are taken off first, which loses no digits.
        whole, rest = divmod(shift, step)
        steps = numbers - whole - float(rest / step)
        ratio = step / units.unit_length(self.unit, axis.calendar)
        return steps * float(ratio.numerator) / float(ratio.denominator)

    def _require_both(self) -> None:
        if self.origin is None or self.unit is None:
            raise ValueError(
                'the times are dates: give origin= and unit=, such as origin="2024-01-01", unit="days"'
            )

    def _origin_as_duration(self) -> int:
        length = 0 if self.origin is None else units.length_of(self.origin)
        if length is None:
            raise ValueError(
                f"the times are durations from an unknown date, so origin={self.origin!r} cannot be placed "
                "among them. Leave it out if they count from time 0, or else add their start to them"
            )
        return round(length)


def _nanoseconds(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
    """As Python's integers, which do not overflow after 292 years."""
    return times.asi8.astype(object) * units.length_of_word(times.unit)


def _divided(nanoseconds: np.ndarray, length: Fraction) -> np.ndarray:
    return (nanoseconds * length.denominator / length.numerator).astype(float)
