"""A table as named columns, whatever it came from, and those columns as numbers, names or times."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells, zones
from .cells import Places
from .clock import Axis, Clock
from .heading import Merit, find_named_columns
from .layout import words_of
from .text import TEXT, lines_of, read_text

PARTS_OF_A_DATE = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Spelling:
    """What the user says of how a table is written. The rest is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    missing: tuple[Any, ...] = ()


@dataclass(eq=False)
class Column:
    """`role` is what the source declares it to be. An auxiliary column does not hold the values."""

    name: str
    entries: Any  # an array of `TEXT` from a file, or else a pandas Index
    axis: Axis | None = None
    role: str | None = None
    is_auxiliary: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.entries.dtype.kind in "iufb"

    def texts(self) -> np.ndarray:
        if self.entries.dtype == TEXT:
            return self.entries
        codes, entries, _ = cells.distinct(self.entries)
        return np.array([*(checks.text(entry).strip() for entry in entries.tolist()), ""], TEXT)[codes]

    def sample(self) -> list[str]:
        """The first few entries that are not missing, as texts."""
        for entries in (self.entries[:20], self.entries):
            there = entries[entries != ""] if entries.dtype == TEXT else entries.dropna()
            texts = (checks.text(entry).strip() for entry in there[:1000].tolist())
            if found := [text for text in texts if not cells.is_missing(text)]:
                return found[:20]
        return []

    def has_numbers(self) -> bool:
        if self.is_numeric:
            return bool(self.entries.notna().any())
        if self.entries.dtype.kind in "mM":
            return False
        texts = self.texts()
        return any(map(cells.is_number, texts[:100])) or any(map(cells.is_number, cells.distinct(texts)[1]))


@dataclass
class Sheet:
    columns: list[Column]
    places: Places
    spelling: Spelling = field(default_factory=Spelling)
    delimiter: str = ","
    hidden: int | None = None  # the line of a comment that looks like data
    has_guessed_encoding: bool = False
    _decimal: str = "."

    @classmethod
    def of_file(cls, path: Path, spelling: Spelling, merit: Merit, fit: Callable[[str], int]) -> "Sheet":
        """`merit` finds the header, and `fit` the code page."""
        text, is_guess = read_text(path, spelling.encoding, fit)
        is_guess = is_guess and not fit(text[:100_000])
        lines = lines_of(text)
        del text
        table = find_named_columns(lines, spelling.delimiter, merit)
        columns = [Column(name, entries) for name, entries in zip(table.names, table.cells, strict=True)]
        for column, unit in zip(columns, table.units, strict=False):
            column.axis = Axis(unit) if unit else None
        return cls(columns, Places("line", table.lines), spelling, table.delimiter, table.hidden, is_guess)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame | pd.Series, spelling: Spelling) -> "Sheet":
        """The levels of the index are columns too, unless they only repeat one."""
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("value" if frame.name is None else frame.name)
        if isinstance(frame.columns, pd.MultiIndex):
            raise ValueError("the columns have several levels of names: stack all but one of them")
        if not len(frame):
            raise ValueError("the table has no rows")
        columns = [
            Column("" if name is None else checks.text(name), frame.index.get_level_values(level))
            for level, name in enumerate(frame.index.names)
            if name is None or name not in frame.columns
        ]
        columns += [Column(checks.text(name), pd.Index(entries)) for name, entries in frame.items()]
        for column in columns:
            column.entries = column.entries.infer_objects()
        has_row_labels = frame.index.dtype.kind in "iu" and frame.index.name is None and frame.index.is_unique
        return cls(columns, Places("row", frame.index if has_row_labels else range(len(frame))), spelling)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def settle_decimal_mark(self, columns: Sequence[Column]) -> None:
        """By all the columns that will be read as numbers."""
        texts = [column.texts() for column in columns if column.entries.dtype.kind not in "iufbmM"]
        mark = self.spelling.decimal or cells.decimal_mark(texts, self.places, self.delimiter)
        self._decimal = checks.choice("decimal", mark, (".", ","))

    def numbers(self, column: Column, *, valid_up_to: float = -1) -> np.ndarray:
        """With NaN for what is missing. The user's marks for that count if they are beyond `valid_up_to`."""
        missing = self.spelling.missing
        words = [mark for mark in missing if isinstance(mark, str) and not cells.is_number(mark)]
        label = f"column {column.name!r}"
        if column.is_numeric:
            result = column.entries.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            result = cells.numbers(column.texts(), self.places, self._decimal, label, words)
        numbers = np.array(
            [str(m).replace(",", ".") for m in missing if cells.is_number(str(m))], dtype=float
        )
        numbers = numbers[abs(numbers) > valid_up_to]
        if column.entries.dtype == np.float32:
            numbers = numbers.astype(np.float32)
        result[np.isin(result, numbers)] = np.nan
        if np.isinf(result).any():
            raise ValueError(f"{self.places[np.isinf(result).argmax()]}, {label}: the number is infinite")
        return result

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """Each row's number among the different names, or −1 for a blank, and those names."""
        codes, entries, _ = cells.distinct(column.entries)
        names = [_label(entry) for entry in entries.tolist()]
        if self.has_guessed_encoding and (example := next((n for n in names if not n.isascii()), None)):
            warnings.warn(
                f"a file is not in UTF-8, and is read as cp1252. If {example!r} is misspelt, give encoding=",
                stacklevel=2,
            )
        merged, different = pd.factorize(np.array([name or None for name in names], dtype=object))
        return np.append(merged, -1)[codes], different.tolist()

    def times(
        self,
        columns: Sequence[Column],
        clock: Clock,
        zone: Sequence[Column] = (),
        half: Sequence[Column] = (),
    ) -> tuple[np.ndarray, Clock | None]:
        """From one column, from a date and a time of day, or from a year, a month, a day and so on.

        `zone` may have a column of time zones, and `half` one that says AM or PM.
        """
        first = columns[0]
        entries = self._stamps(columns, half)
        date_format = self.spelling.date_format
        headings = " ".join(f"{c.name} {c.axis.units if c.axis else ''}" for c in reversed(columns))
        named = zones.in_heading(headings)
        if (zone or named) and _may_be_dates(entries):
            dates = self._local_dates(entries)
            if dates is not None:
                codes, labels = (np.zeros(len(dates), int), [named]) if named else self.labels(zone[0])
                dates = zones.placed(dates, codes, labels, self.places, clock.has_zone(date_format))
                return clock.read_dates(dates, date_format)
        codes, different, rows = cells.distinct(entries)
        when = pd.Index(np.asarray(different) if different.dtype == "category" else different).infer_objects()
        axis = first.axis or Axis.from_name(first.name)
        known = np.ones(len(when), dtype=bool)
        is_text = pd.api.types.infer_dtype(when) in ("string", "bytes", "date", "mixed-integer")
        has_format = self.spelling.date_format is not None
        if is_text or (has_format and when.dtype.kind in "iuf"):
            stamps = np.array([_label(stamp) for stamp in when.tolist()], dtype=object)
            known = np.array([not cells.is_missing(stamp) for stamp in stamps], dtype=bool)
            times, kept = self._written_times(stamps[known], self.places.take(rows[known]), axis, clock)
        elif len(when):
            times, kept = clock.read(when, axis)
        else:
            raise ValueError(f"the column {first.name!r} has no times")
        result = np.full(len(when) + 1, np.nan)
        result[:-1][known] = times
        if np.isinf(result).any():
            raise ValueError(f"{self.places[rows[np.isinf(result).argmax()]]}: the time is infinite")
        return result[codes], kept

    def _written_times(self, stamps: np.ndarray, places: Places, axis: Axis, clock: Clock) -> Any:
        if not len(stamps):
            raise ValueError("no row has a time")
        date_format = self.spelling.date_format
        if date_format is None and any(map(cells.is_number, stamps[:10])):
            numbers = cells.numbers(stamps.astype(TEXT), places, self._decimal, "the time")
            return clock.read_numbers(numbers, axis)
        dates = cells.dates(stamps, places, date_format)
        return clock.read_dates(dates, date_format)

    def _local_dates(self, entries: Any) -> pd.DatetimeIndex | None:
        """The date of each row, if these are dates without a zone."""
        if entries.dtype.kind == "M":
            dates = pd.DatetimeIndex(entries)
            return dates if dates.tz is None else None
        texts = Column("", entries).texts()
        codes, stamps, rows = cells.distinct(texts)
        known = np.array([not cells.is_missing(stamp) for stamp in stamps], dtype=bool)
        date_format = self.spelling.date_format
        if not known.any() or (date_format is None and any(map(cells.is_number, stamps[known][:10]))):
            return None
        dates = cells.dates(stamps[known], self.places.take(rows[known]), date_format)
        where = np.where(known, np.cumsum(known) - 1, -1)[codes]
        return dates.take(where, allow_fill=True, fill_value=pd.NaT) if dates.tz is None else None

    def _stamps(self, columns: Sequence[Column], half: Sequence[Column]) -> Any:
        """The parts of each row's time, put together."""
        first, *rest = columns
        is_year = all(re.fullmatch(r"\d{1,4}(\.\d*)?", text) for text in first.sample())
        if len(columns) > 2 and is_year:
            if not half and all(column.has_numbers() for column in columns):
                return self._assembled_dates(columns)
            first, rest = Column(first.name, self._assembled_dates(columns[:3])), rest[2:]
            if not rest:
                return first.entries
        if not rest:
            is_clock = half and all(re.search(r":\d\d$", text) for text in first.sample())
            return self._with_half(first.texts(), half[0]) if is_clock else first.entries
        codes, different, _ = cells.distinct(first.texts())
        days = np.array(["" if cells.is_missing(d) else cells.MIDNIGHT.sub("", d) for d in different], TEXT)
        days = days[codes]
        hours = self._time_of_day(first, rest)
        hours = self._with_half(hours, half[0]) if half else hours
        return np.where((days == "") | (hours == ""), np.array("", TEXT), days + " " + hours)

    @staticmethod
    def _with_half(times: np.ndarray, half: Column) -> np.ndarray:
        """AM or PM is added to times of day, unless they show that they run to 24 hours."""
        if any(re.search(r"(?i)(?<![:\d])(0?0|1[3-9]|2\d):|M", text) for text in cells.distinct(times)[1]):
            return times
        return np.where(times == "", times, times + " " + np.strings.replace(half.texts(), ".", ""))

    def _time_of_day(self, date: Column, parts: Sequence[Column]) -> np.ndarray:
        """As texts, from one written like 06:30 and perhaps seconds, or from hours, minutes and seconds."""
        first = parts[0]
        if len(parts) > (3 if first.has_numbers() else 2):
            raise ValueError("time= lists more columns than a date and its time of day have")
        if not first.has_numbers():
            texts = first.texts()
            if len(parts) == 1:
                return texts
            seconds = parts[1].texts()
            seconds = np.where(
                np.strings.find(seconds, ".") == 1, "0" + seconds, np.strings.zfill(seconds, 2)
            )
            return np.where(
                (texts == "") | (parts[1].texts() == ""), np.array("", TEXT), texts + ":" + seconds
            )
        if len(parts) == 1 and not any(word.startswith(("h", "stunde")) for word in words_of(first.name)):
            raise ValueError(f"both {date.name!r} and {first.name!r} could hold the times: give time=")
        total = np.zeros(len(first.entries))
        for column, length, limit in zip(parts, (3600, 60, 1), (24, 60, 60), strict=False):
            numbers = self.numbers(column, valid_up_to=limit)
            if (wrong := (numbers < 0) | (numbers > limit)).any():
                raise ValueError(
                    f"{self.places[wrong.argmax()]}, column {column.name!r}: {numbers[wrong][0]:g} is not "
                    f"between 0 and {limit}; write the time of day like 06:30"
                )
            total += length * numbers
        codes, different, _ = cells.distinct(total.round(6))
        has_seconds = len(parts) > 2 or bool((different % 60).any())
        form = "{:02.0f}:{:02.0f}" + (":{:09.6f}" if (different % 1).any() else ":{:02.0f}") * has_seconds
        return np.array([*(form.format(t // 3600, t % 3600 // 60, t % 60) for t in different), ""], TEXT)[
            codes
        ]

    def _assembled_dates(self, columns: Sequence[Column]) -> pd.Index:
        numbers = [self.numbers(column, valid_up_to=np.inf) for column in columns]
        parts = pd.DataFrame(dict(zip(PARTS_OF_A_DATE, numbers, strict=False)))
        dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
        is_whole = (parts.iloc[:, :3] % 1 == 0).all(axis=1) & (parts.year >= 1000)
        in_range = (parts >= 0) & (parts <= [9999, 12, 31, 24, 60, 60][: parts.shape[1]])
        wrong = (parts.notna().all(axis=1) & (dates.isna() | ~is_whole | ~in_range.all(axis=1))).to_numpy()
        if wrong.any():
            row = int(wrong.argmax())
            found = ", ".join(f"{name} {number:g}" for name, number in parts.iloc[row].items())
            raise ValueError(f"{self.places[row]}: {found} is not a date with its full year")
        return dates


def _may_be_dates(entries: Any) -> bool:
    """Whether these are texts, or dates in the calendar of pandas."""
    if entries.dtype == TEXT or entries.dtype.kind == "M":
        return True
    different = entries.categories if isinstance(entries, pd.CategoricalIndex) else entries
    return pd.api.types.infer_dtype(different) in ("string", "bytes", "date")


def _label(entry: Any) -> str:
    """pandas makes floats of whole numbers if some are missing."""
    is_whole = isinstance(entry, float) and entry.is_integer()
    return str(int(entry)) if is_whole else checks.text(entry).strip()
