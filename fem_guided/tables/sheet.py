"""A table as named columns, whatever it came from, and those columns as numbers or names."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells
from .calendars import Axis
from .cells import TEXT, Places
from .rows import Rows, stripped

_FIRST_ROWS = 100  # by which a column of a text is taken for one of numbers or dates
_ISO_DATE = re.compile(r"0000-00-00([T ]00:00(:00(\.0+)?)?)?")  # as `cells.shapes` gives it


@dataclass(frozen=True)
class Spelling:
    """What the user says of how a table is written. The rest is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    missing: tuple[Any, ...] = ()
    header: bool | None = None

    @property
    def missing_words(self) -> list[str]:
        return [mark for mark in self.missing if isinstance(mark, str) and not cells.is_number(mark)]


class Column:
    """`role` is what the source declares it to be. An auxiliary column does not hold the values."""

    axis: Axis | None = None
    role: str | None = None
    is_auxiliary = False
    parsed: np.ndarray | None = None  # the numbers that pandas found in a text, if every cell is one
    decimal: str | None = None  # the decimal mark of those, unless they are integers
    dates: pd.DatetimeIndex | None = None  # the entries, if they are dates or pandas found them to be

    def __init__(self, name: str, entries: pd.Index) -> None:
        self.name = name
        self.dtype = entries.dtype
        self._entries = entries
        if entries.dtype.kind == "M":
            self.dates = pd.DatetimeIndex(entries)

    @property
    def entries(self) -> pd.Index:
        return self._entries

    def first(self, count: int) -> pd.Index:
        return self.entries[:count]

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iufb"

    @cached_property
    def distinct(self) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        """Each row's number among the different entries (−1 if null), those, and the first row of each."""
        return cells.distinct(self.entries)

    def different_texts(self) -> np.ndarray:
        """The different entries, as Python's strings."""
        return _as_texts(self.distinct[1])

    def texts(self) -> np.ndarray:
        return np.append(self.different_texts(), "").astype(TEXT)[self.distinct[0]]

    def with_every_mark(self) -> np.ndarray:
        """Enough of the first texts to show which decimal marks the column has."""
        return self.texts()

    def sample(self) -> list[str]:
        """The first few entries that are not missing, as texts."""

        def present(entries: pd.Index) -> list[str]:
            return [text for text in _as_texts(entries.dropna()[:1000]) if not cells.is_missing(text)][:20]

        return present(self.first(20)) or present(self.entries[~self.entries.isin([""])])

    def has_numbers(self) -> bool:
        if self.is_numeric or self.parsed is not None:
            return bool(pd.notna(self.entries if self.parsed is None else self.parsed).any())
        are_times = self.dates is not None or self.dtype.kind == "m"
        return not are_times and any(map(cells.is_number, cells.shapes(self.different_texts())))


class WrittenColumn(Column):
    """A column of a text. If pandas has parsed its numbers or dates, its cells are read only on demand."""

    def __init__(self, name: str, rows: Rows, index: int, first: np.ndarray, read: pd.Series, decimal: str):
        """`first` has its first cells, and `read` is what pandas made of all, with this decimal mark."""
        super().__init__(name, pd.Index(first, dtype=object))
        self._rows, self._index = rows, index
        if read.dtype.kind in "if" and not np.isinf(numbers := read.to_numpy()).any():
            self.parsed, self.decimal = numbers, decimal if read.dtype.kind == "f" else None
        elif read.dtype.kind == "M" and read.dt.tz is None:
            self.dates = pd.DatetimeIndex(read)
        elif read.dtype == "category":
            codes, different, first_rows = cells.distinct(read.cat.codes.to_numpy())
            merged, texts, earliest = cells.distinct(stripped(read.cat.categories[different]))
            self.distinct = merged[codes], pd.Index(texts, dtype=object), first_rows[earliest]
            self.set_cells(texts[self.distinct[0]])

    @property
    def entries(self) -> pd.Index:
        if len(self._entries) < len(self._rows):
            self.set_cells(self._rows.texts(self._index))
        return self._entries

    def set_cells(self, texts: np.ndarray) -> None:
        self._entries = pd.Index(texts, dtype=object, copy=False)

    def first(self, count: int) -> pd.Index:
        return self._entries[:count]

    def different_texts(self) -> np.ndarray:
        return self.distinct[1].to_numpy()

    def with_every_mark(self) -> np.ndarray:
        first, mark = self.first(_FIRST_ROWS).to_numpy(), self.decimal
        sure = (
            mark is None or (mark in cell and not cells.may_group_thousands(cell, mark, self._rows.delimiter))
            for cell in first
        )
        return first.astype(TEXT) if self.parsed is not None and any(sure) else self.texts()


def written_columns(rows: Rows, names: Sequence[str], spelling: Spelling) -> list[Column]:
    """The columns of these rows. pandas parses all in one pass, each as what its first cells are."""
    every = range(len(names))
    head = rows.part(slice(_FIRST_ROWS))
    first = np.array([row.cells[: len(names)] for row in head], dtype=object).T
    missing = {*cells.MISSING, *spelling.missing_words}
    shapes = [cells.shapes(own[[cell not in missing for cell in own]]) - {""} for own in first]
    numeric = {j for j in every if all(map(cells.is_number, shapes[j]))}
    dated = [j for j in every if shapes[j] and all(map(_ISO_DATE.fullmatch, shapes[j]))]
    dated = [] if spelling.date_format else dated
    texts = {
        j: object if len(set(first[j])) == len(head) else "category"
        for j in every
        if j not in numeric and j not in dated
    }
    has_commas = any("," in shape for j in numeric for shape in shapes[j])
    decimal = "," if has_commas and rows.delimiter != "," else "."
    frame = rows.parse(
        every,
        dtype=texts,
        na_values=dict.fromkeys(numeric, missing) | dict.fromkeys(dated, cells.MISSING),
        parse_dates=dated,
        date_format="ISO8601",
        keep_default_na=False,
        decimal=decimal,
    )
    columns: list[Column] = []
    for j, read in frame.items():
        columns.append(column := WrittenColumn(names[j], rows, j, first[j], read, decimal))
        if texts.get(j) is object:
            column.set_cells(stripped(read))
    return columns


@dataclass
class Sheet:
    columns: list[Column]
    places: Places
    spelling: Spelling = field(default_factory=Spelling)
    delimiter: str = ","
    doubtful_line: int | None = None  # that of a comment that looks like data
    has_guessed_encoding: bool = False
    _decimal: str = "."

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def settle_decimal_mark(self, columns: Sequence[Column]) -> None:
        """Find the decimal mark from all the columns that will be read as numbers."""
        mark = self.spelling.decimal
        if not mark:
            written = [c for c in columns if c.dtype.kind not in "iufbmM" and c.has_numbers()]
            mark = cells.decimal_mark([c.with_every_mark() for c in written], self.places, self.delimiter)
        self._decimal = checks.choice("decimal", mark, (".", ","))

    def numbers(self, column: Column, *, valid_up_to: float = -1, label: str = "") -> np.ndarray:
        """A column's numbers, with NaN for gaps. The user's marks of a gap count beyond `valid_up_to`."""
        label = label or f"column {column.name!r}"
        if column.is_numeric:
            result = column.entries.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif column.parsed is not None and column.decimal in (None, self._decimal):
            result = column.parsed.astype(float)
        else:
            result = cells.numbers(
                column.texts(), self.places, self._decimal, label, self.spelling.missing_words
            )
        marks = [str(mark).replace(",", ".") for mark in self.spelling.missing if cells.is_number(str(mark))]
        for mark in map(float, marks):
            if abs(mark) > valid_up_to:
                result[result == (np.float32(mark) if column.dtype == np.float32 else mark)] = np.nan
        if np.isinf(result).any():
            raise ValueError(f"{self.places[np.isinf(result).argmax()]}, {label}: the number is infinite")
        return result

    def labels(self, column: Column) -> tuple[np.ndarray, list[str]]:
        """Each row's number among the different names, or −1 for a blank, and those names."""
        codes, entries, _ = column.distinct
        names = [as_label(entry) for entry in entries.tolist()]
        if self.has_guessed_encoding and (example := next((n for n in names if not n.isascii()), None)):
            warnings.warn(
                f"a file is not in UTF-8, and is read as cp1252. If {example!r} is misspelt, give encoding=",
                stacklevel=2,
            )
        merged, different = pd.factorize(np.array([name or None for name in names], dtype=object))
        return np.append(merged, -1)[codes], different.tolist()


def _as_texts(entries: pd.Index) -> np.ndarray:
    return np.array([checks.text(entry).strip() for entry in entries.tolist()], dtype=object)


def as_label(entry: Any) -> str:
    """pandas makes floats of whole numbers if some are missing."""
    is_whole = isinstance(entry, float) and entry.is_integer()
    return str(int(entry)) if is_whole else checks.text(entry).strip()
