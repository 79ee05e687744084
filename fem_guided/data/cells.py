"""Numbers and dates, as people write them. What could be read in two ways is refused."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_MISSING = {"", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none"}
_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATE = re.compile(
    r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}\b.*|\d{4}-\d\d-\d\dT.*"
    r"|(\d\d?[- ])?[A-Za-z]{3,9}[- ]\d[\d,: ]{3,}"
)
_TIME_ZONE = re.compile(r":\d\d(\.\d*)?\s*(Z|UTC|[-+]\d\d:?(\d\d)?)$")


class _Example(NamedTuple):
    line: int
    cell: str


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str) -> str:
    """The one mark that the numbers use."""
    first: dict[str, _Example] = {}  # of each mark
    certain = False  # that a mark does not separate thousands
    for column in columns:
        for line, cell in zip(lines, column, strict=True):
            mark = "," if "," in cell else "."
            if mark not in cell or (certain and mark in first) or not is_number(cell):
                continue
            first.setdefault(mark, _Example(line, cell))
            certain = certain or not _GROUPED.fullmatch(cell)
    if len(first) == 2:
        one, other = first.values()
        raise ValueError(
            f"line {one.line} has {one.cell!r} and line {other.line} has {other.cell!r}: "
            "use one decimal mark, and no thousands separator"
        )
    usual = "," if delimiter == ";" else "."
    for mark, (line, cell) in first.items():
        if not certain and mark != usual:
            raise ValueError(
                f"line {line}: the {mark!r} in {cell!r} may separate decimals or thousands; give decimal="
            )
    return next(iter(first), ".")


def numbers(cells: Sequence[str], lines: Sequence[int], decimal: str, column: str) -> np.ndarray:
    """The cells of a column as floats, with NaN for the missing ones."""
    result = np.full(len(cells), np.nan)
    other = "," if decimal == "." else "."
    for i, cell in enumerate(cells):
        if is_number(cell) and other not in cell:
            result[i] = float(cell.replace(",", ".").replace("−", "-"))
        elif not is_missing(cell):
            raise ValueError(
                f"line {lines[i]}, {column}: {cell[:40]!r} is not a number with the decimal mark {decimal!r}"
            )
    if np.isinf(result).any():
        i = int(np.isinf(result).argmax())
        raise ValueError(f"line {lines[i]}, {column}: {cells[i][:40]!r} is too large")
    return result


def day_first(cell: str) -> list[bool]:
    """Whether this date has the day before the month: one answer, or both."""
    if re.match(r"\d{4}", cell):
        return [False]
    return [True] if "." in cell[:3] else [False, True]


def _date_formats(cell: str) -> list[str]:
    """The formats that this date may have."""
    if re.match(r"\d{4}-\d\d", cell):
        return ["ISO8601"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = {pd.tseries.api.guess_datetime_format(cell, dayfirst=order) for order in day_first(cell)}
    return sorted(guess for guess in guesses if guess) or ["ISO8601"]


def dates(cells: Sequence[str], lines: Sequence[int], date_format: str | None) -> pd.DatetimeIndex:
    """The cells of a column as dates, if every format that reads them all reads them alike."""
    formats = _date_formats(cells[0]) if date_format is None else [date_format or "ISO8601"]
    aware = [_TIME_ZONE.search(cell) is not None for cell in cells]
    if len(set(aware)) > 1:
        raise ValueError(
            f"line {lines[aware.index(not aware[0])]}: some dates have a time zone and others have none"
        )
    readings = [pd.to_datetime(list(cells), format=form, errors="coerce", utc=aware[0]) for form in formats]
    complete = [reading for reading in readings if not reading.hasnans]
    if not complete:
        i = max(int(reading.isna().argmax()) for reading in readings)
        raise ValueError(
            f"line {lines[i]}: the time {cells[i][:40]!r} is not a date like the others; give date_format="
        )
    ambiguous = complete[0] != complete[-1]
    if ambiguous.any():
        i = int(ambiguous.argmax())
        raise ValueError(
            f"line {lines[i]}: {cells[i]!r} may have the day or the month first; give date_format=, "
            f"one of {formats}"
        )
    return complete[0]
