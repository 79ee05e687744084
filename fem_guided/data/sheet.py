"""A table as named columns, whatever it came from, and those columns as numbers, names or times."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells
from .cells import Places
from .clock import Axis, Clock
from .heading import Merit, find_named_columns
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

    def times(self, columns: Sequence[Column], clock: Clock) -> tuple[np.ndarray, Clock | None]:
        """From one column, from a date and a time of day, or from a year, a month, a day and so on."""
        first = columns[0]
        if len(columns) > 2:
            entries = self._assembled_dates(columns)
        else:
            entries = first.entries if len(columns) == 1 else self._joined(*columns)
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
        if dates.tz is None and axis.units.upper() in ("UTC", "GMT") and clock.has_zone(date_format):
            dates = dates.tz_localize("UTC")
        return clock.read_dates(dates, date_format)

    def _joined(self, date: Column, hour: Column) -> np.ndarray:
        days = np.strings.replace(date.texts(), " 00:00:00", "")
        hours = hour.texts()
        if hour.has_numbers():
            if not hour.name.lower().startswith("h"):
                raise ValueError(f"both {date.name!r} and {hour.name!r} could hold the times: give time=")
            hours = np.where(hours == "", hours, np.strings.zfill(hours, 2) + ":00")
        return np.where((days == "") | (hours == ""), np.array("", TEXT), days + " " + hours)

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


def _label(entry: Any) -> str:
    """pandas makes floats of whole numbers if some are missing."""
    is_whole = isinstance(entry, float) and entry.is_integer()
    return str(int(entry)) if is_whole else checks.text(entry).strip()
