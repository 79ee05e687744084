"""From a table's dates, durations or numbers to the model's times, and back to dates."""

import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cftime
import numpy as np
import pandas as pd

from ..runtime import checks
from ..tables import calendars, cells
from ..tables.calendars import Axis
from ..tables.times import Times


@dataclass(frozen=True)
class Clock:
    """The date of the model's time 0, and its unit of time. Each is used or refused.

    `read` takes them as the user gave them. The clock that it returns, which data and results keep, has a
    text for its unit, and for its origin a pandas Timestamp or, in a CF calendar, a cftime date.
    """

    origin: Any = None
    unit: Any = None

    @classmethod
    def given(cls, origin: Any, unit: Any) -> "Clock":
        """From a user's arguments."""
        return cls(_scalar(origin), _scalar(unit))

    @property
    def calendar(self) -> str | None:
        """The CF calendar, or None for the dates of pandas."""
        return self.origin.calendar if isinstance(self.origin, cftime.datetime) else None

    def has_zone(self, date_format: str | None = None) -> bool:
        return self.origin is not None and calendars.timestamp(self.origin, date_format).tz is not None

    def times(self, dates: Any) -> Any:
        """The model's times of dates, texts or durations: an array, or a float for one. Numbers stay."""
        is_one = np.ndim(dates) == 0
        when = _as_index(dates)
        if when.dtype.kind in "iuf" or not len(when):
            times = when.to_numpy(dtype=float, na_value=np.nan)
        elif self.calendar and when.dtype.kind != "m":
            zero = self.origin.has_year_zero
            times = self.from_calendar_dates(
                [calendars.in_calendar(date, self.calendar, zero) for date in when]
            )
        else:
            try:
                times = Clock(None if when.dtype.kind == "m" else self.origin, self.unit).read(when)[0]
            except ValueError as error:
                cause, has_option, _ = str(error).partition("give date_format=")  # which only readers take
                raise ValueError(cause + 'write dates as "2024-01-31"' if has_option else cause) from None
        return float(times[0]) if is_one else times

    def dates(self, times: Any) -> Any:
        """The dates of the model's times: a DatetimeIndex, an array of cftime dates, or one date for one."""
        length = calendars.unit_length(self.unit, self.calendar or "standard")
        elapsed = np.atleast_1d(checks.array("times", times)) * float(length)
        tick, name = (1, "ns") if length < 10**6 and not self.calendar else (1000, "us")
        # Digits that are only the rounding error of the times are dropped.
        error = 4 * np.spacing(abs(elapsed).max(initial=0))
        step = 10 ** int(np.ceil(np.log10(max(error / tick, 1))))
        ticks = np.rint(elapsed / (tick * step)).astype(np.int64) * step
        if self.calendar:
            dates = np.array([self.origin + datetime.timedelta(microseconds=int(count)) for count in ticks])
        else:
            dates = self.origin + pd.TimedeltaIndex(ticks.astype(f"m8[{name}]"))
        return dates[0] if np.ndim(times) == 0 else dates

    def to_json(self) -> dict[str, Any]:
        """As `result.settings["clock"]` holds it."""
        zone = getattr(self.origin, "tz", None)
        return {
            "origin": self.origin.isoformat(),
            "unit": self.unit,
            "calendar": self.calendar,
            "zone": getattr(zone, "key", getattr(zone, "zone", None)),
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Clock":
        if record["calendar"]:
            return cls(calendars.in_calendar(record["origin"], record["calendar"]), record["unit"])
        origin = pd.Timestamp(record["origin"])
        return cls(origin.tz_convert(record["zone"]) if record["zone"] else origin, record["unit"])

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Clock | None":
        """The clock in a result's settings, if its data had dates."""
        return cls.from_json(settings["clock"]) if "clock" in settings else None

    def read(self, when: pd.Index, axis: Axis | None = None) -> "tuple[np.ndarray, Clock | None]":
        """The model's times from an index of any kind, and the clock to keep if they stand for dates."""
        if not len(when):
            raise ValueError("the table has no rows")
        when = when.to_timestamp() if isinstance(when, pd.PeriodIndex) else when.infer_objects()
        if when.dtype.kind in "iuf":
            return self.read_numbers(when.to_numpy(dtype=float, na_value=np.nan), axis or Axis())
        if when.dtype.kind == "m":
            return self.from_durations(pd.TimedeltaIndex(when)), None
        if when.dtype.kind == "M":
            return self.read_dates(pd.DatetimeIndex(when))
        if all(isinstance(stamp, cftime.datetime) for stamp in when):
            times = self.from_calendar_dates(list(when))
            return times, self._at(
                calendars.in_calendar(self.origin, when[0].calendar, when[0].has_year_zero)
            )
        stamps = np.array([checks.text(stamp) for stamp in when.tolist()], dtype=object)
        return self.read_dates(cells.dates(stamps, cells.Places("row", range(len(when))), None))

    def read_table(self, times: Times) -> "tuple[np.ndarray, Clock | None]":
        """As `read`, for the rows of a table. A row without a time has NaN."""
        if len(times.when) and times.when.dtype.kind == "M":
            different, kept = self.read_dates(pd.DatetimeIndex(times.when), times.date_format)
            return np.append(different, np.nan)[times.codes], kept
        numbers, clock = self.read(times.when, times.axis)
        return np.append(numbers, np.nan)[times.codes], clock

    def read_dates(
        self, dates: pd.DatetimeIndex, date_format: str | None = None
    ) -> "tuple[np.ndarray, Clock]":
        times = self.from_dates(dates, date_format)
        origin = calendars.timestamp(self.origin, date_format)
        is_local = dates.tz is not None and str(dates.tz) != "UTC"
        return times, self._at(origin.tz_convert(dates.tz) if is_local else origin)

    def read_numbers(self, numbers: np.ndarray, axis: Axis) -> "tuple[np.ndarray, Clock | None]":
        times = self.from_numbers(numbers, axis)
        start = axis.start() if self.unit is not None else None
        if start is None:
            return times, None
        origin = start
        if self.origin is not None:
            origin = calendars.in_calendar(self.origin, axis.calendar, start.has_year_zero)
        if origin.calendar in ("standard", "proleptic_gregorian") and origin.year > 1582:
            origin = calendars.timestamp(origin, None)
        return times, self._at(origin)

    def read_argument(self, times: Any) -> "tuple[Any, Clock | None]":
        """As `read`, for `times=` of a function. Numbers are the model's times, whatever the clock."""
        if self.origin is None and self.unit is None:
            return times, None
        when = _as_index(times)
        if when.dtype.kind not in "iuf":
            return self.read(when)
        if self.origin is None or self.unit is None:
            raise ValueError("the times are numbers: give both origin= and unit= to date them, or neither")
        is_cf = isinstance(self.origin, cftime.datetime)
        return times, self._at(self.origin if is_cf else calendars.timestamp(self.origin, None))

    def _at(self, origin: Any) -> "Clock":
        length = calendars.unit_length(self.unit, getattr(origin, "calendar", "standard"))
        return Clock(origin, self.unit if isinstance(self.unit, str) else calendars.spelled(length))

    def from_dates(self, dates: pd.DatetimeIndex, date_format: str | None = None) -> np.ndarray:
        self._require_both()
        origin = calendars.timestamp(self.origin, date_format)
        if (origin.tz is None) != (dates.tz is None):
            raise ValueError(
                'either both the dates and the origin have a time zone, as in "2024-01-01T00:00Z", or neither'
            )
        start = int(origin.asm8.astype(np.int64)) * int(calendars.unit_length(origin.unit))
        return _counted(dates, start, calendars.unit_length(self.unit))

    def from_calendar_dates(self, dates: list[cftime.datetime]) -> np.ndarray:
        self._require_both()
        calendar = dates[0].calendar
        origin = calendars.in_calendar(self.origin, calendar, dates[0].has_year_zero)
        elapsed = np.array([calendars.nanoseconds(date - origin) for date in dates], dtype=object)
        return _divided(elapsed, calendars.unit_length(self.unit, calendar))

    def from_durations(self, durations: pd.TimedeltaIndex) -> np.ndarray:
        if self.unit is None:
            raise ValueError('the times are durations: give unit=, such as unit="days"')
        return _counted(durations, self._origin_as_duration(), calendars.unit_length(self.unit))

    def from_numbers(self, numbers: np.ndarray, axis: Axis) -> np.ndarray:
        """Without an origin and a unit, the numbers are the model's times already."""
        if self.origin is None and self.unit is None:
            return numbers
        word, *reference = re.split(r"(?i)\s+since\s+", axis.units.strip(), maxsplit=1)
        step = calendars.length_of_word(word, axis.calendar)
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
        if self.origin is not None and (start := axis.start()) is not None:
            origin = calendars.in_calendar(self.origin, axis.calendar, start.has_year_zero)
            shift = Fraction(calendars.nanoseconds(origin - start))
        else:
            shift = Fraction(self._origin_as_duration())
        # Whole steps are taken off first, which loses no digits.
        whole, rest = divmod(shift, step)
        steps = numbers - whole - float(rest / step)
        ratio = step / calendars.unit_length(self.unit, axis.calendar)
        return steps * float(ratio.numerator) / float(ratio.denominator)

    def _require_both(self) -> None:
        if self.origin is None or self.unit is None:
            raise ValueError(
                'the times are dates: give origin= and unit=, such as origin="2024-01-01", unit="days"'
            )

    def _origin_as_duration(self) -> int:
        length = 0 if self.origin is None else calendars.length_of(self.origin)
        if length is None:
            raise ValueError(
                f"the times are durations from an unknown date, so origin={self.origin!r} cannot be placed "
                "among them. Leave it out if they count from time 0, or else add their start to them"
            )
        return round(length)


def _as_index(when: Any) -> pd.Index:
    if np.ndim(when) == 0:
        when = [_scalar(when)]
    return pd.Index(when.values if hasattr(when, "dims") else when).infer_objects()


def _scalar(value: Any) -> Any:
    """What an array of no dimensions holds, such as `array.time[0]`."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value)[()]
    return checks.text(value) if isinstance(value, bytes) else value


def _divided(nanoseconds: np.ndarray, length: Fraction) -> np.ndarray:
    return (nanoseconds * length.denominator / length.numerator).astype(float)


def _counted(times: pd.DatetimeIndex | pd.TimedeltaIndex, start: int, length: Fraction) -> np.ndarray:
    """How many of this length have passed since the start, correctly rounded. Both are in nanoseconds."""
    tick = calendars.length_of_word(times.unit)
    assert tick is not None
    result = np.full(len(times), np.nan)
    known = ~times.isna()
    ticks = times.asi8[known]
    first, rest = divmod(start, tick)
    per_unit = length / tick
    span = max(abs(int(end) - first) for end in (ticks.min(), ticks.max())) if len(ticks) else math.inf
    if not rest and per_unit.denominator == 1 and max(span, per_unit) < 2**53 and abs(first) < 2**63:
        result[known] = (ticks - first) / float(per_unit)  # floats hold both exactly
    else:  # Python's integers do not overflow after 292 years
        result[known] = _divided(ticks.astype(object) * tick - start, length)
    return result
