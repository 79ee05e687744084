"""Numbers and dates, as people write them. What could be read in two ways is refused."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

TEXT = np.dtypes.StringDType()  # a quarter of the memory of Python's strings
MISSING = frozenset(  # in every mixture of letter cases
    "".join(letters)
    for word in ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none")
    for letters in itertools.product(*zip(word, word.upper(), strict=True))
)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+−]?[0-9]+)?")
_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATE = re.compile(
    r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}\b.*|\d{4}-\d\d-\d\dT.*"
    r"|(\d\d?[- ])?[A-Za-z]{3,9}[- ]\d[\d,: ]{3,}(?i:[AP]M|UTC|GMT)?"
)
MIDNIGHT = re.compile(r"(?i)[T ]+(0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$")
_TIME_ZONE = re.compile(r"(?i):\d\d(\.\d*)?\s*([AP]M\s*)?(Z|UTC|GMT|[-+]\d\d:?(\d\d)?)$")
_TIME_OF_DAY = re.compile(
    r"(?i)[T\s,]+(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([AP])\.?M\.?)?"
    r"\s*(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?$"
)


@dataclass(frozen=True)
class Places:
    """Where each row of a table is, for messages: `places[i]` is "line 7" or its like."""

    word: str
    labels: Any
    rows: np.ndarray | None = None  # if these are only some of the table's

    def __getitem__(self, i: Any) -> str:
        return f"{self.word} {self.labels[i if self.rows is None else self.rows[i]]}"

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.word, self.labels, rows if self.rows is None else self.rows[rows])


def distinct(column: Any) -> tuple[np.ndarray, Any, np.ndarray]:
    """Each entry's number among the different ones (−1 if null), those, and the first row of each."""
    codes, entries = pd.factorize(column.astype(object) if column.dtype == TEXT else column)
    return codes, entries, np.searchsorted(np.maximum.accumulate(codes), np.arange(len(entries)))


def shapes(cells: np.ndarray) -> set[str]:
    """The different cells once every digit is a zero. A pattern is matched to these few, and not to all."""
    zeroed = "\0".join(cells.tolist()).encode(errors="replace").translate(_DIGITS_AS_ZEROS) + b"\0"
    first = zeroed[: zeroed.index(0) + 1]
    return set((first if zeroed == first * len(cells) else zeroed).decode().split("\0")[:-1])


def is_missing(cell: str) -> bool:
    return cell in MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def may_group_thousands(cell: str, mark: str, delimiter: str) -> bool:
    """Whether the mark in a number such as "1,234" is not the one that goes with this delimiter."""
    return mark != ("," if delimiter == ";" else ".") and _GROUPED.fullmatch(cell) is not None


def decimal_mark(columns: Sequence[np.ndarray], places: Places, delimiter: str) -> str:
    """The one mark that the numbers use."""

    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        for column in columns:
            rows = np.flatnonzero(np.strings.find(column, mark) >= 0)
            yield from ((int(i), column[i]) for i in rows if is_number(column[i]))

    first = {mark: example for mark in ".," if (example := next(numbers_with(mark), None))}
    if len(first) == 2:
        (i, one), (j, other) = sorted(first.values())
        raise ValueError(
            f"{places[i]} has {one!r} and {places[j]} has {other!r}: "
            "use one decimal mark, and no thousands separator"
        )
    for mark, (i, cell) in first.items():
        if all(may_group_thousands(number, mark, delimiter) for _, number in numbers_with(mark)):
            raise ValueError(
                f"{places[i]}: the {mark!r} in {cell!r} may separate decimals or thousands; give decimal="
            )
    return next(iter(first), ".")


def numbers(
    cells: np.ndarray, places: Places, decimal: str, column: str, missing: Collection[str] = ()
) -> np.ndarray:
    """The cells of a column as floats, with NaN for the missing ones. `missing` has more words for those."""
    result = np.full(len(cells), np.nan)
    # Most cells have only these characters, and are converted all at once.
    is_plain = (np.strings.lstrip(cells, f"0123456789{decimal}-+eE") == "") & (cells != "")
    for word in missing:
        is_plain &= cells != word
    plain = cells if is_plain.all() else cells[is_plain]
    try:
        result[is_plain] = (plain if decimal == "." else np.strings.replace(plain, ",", ".")).astype(float)
    except ValueError:
        is_plain[:] = False

    rest = np.flatnonzero(~is_plain)
    codes, entries, firsts = distinct(cells[rest])
    found = np.full(len(entries), np.nan)
    other = "," if decimal == "." else "."
    for k, cell in enumerate(entries):
        if cell in missing or is_missing(cell):
            continue
        if not is_number(cell) or other in cell:
            place = places[rest[firsts[k]]]
            raise ValueError(
                f"{place}, {column}: {cell[:40]!r} is not a number with the decimal mark {decimal!r}"
            )
        found[k] = float(cell.replace(",", ".").replace("−", "-"))
    result[rest] = found[codes]
    if np.isinf(result).any():
        i = int(np.isinf(result).argmax())
        raise ValueError(f"{places[i]}, {column}: {cells[i][:40]!r} is too large")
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


def dates(cells: np.ndarray, places: Places, date_format: str | None) -> pd.DatetimeIndex:
    """An array of Python's strings as dates, if every format that reads them all reads them alike."""
    aware = _TIME_ZONE.search(cells[0]) is not None
    if any(bool(_TIME_ZONE.search(shape)) != aware for shape in shapes(cells)):
        i = next(i for i, cell in enumerate(cells) if bool(_TIME_ZONE.search(cell)) != aware)
        raise ValueError(f"{places[i]}: some dates have a time zone and others have none")
    texts = pd.Index(cells, dtype=object)
    formats = _date_formats(cells[0]) if date_format is None else [date_format or "ISO8601"]
    readings = {
        form: pd.to_datetime(texts, format=form, errors="coerce", utc=aware, cache=False) for form in formats
    }
    if date_format is None and all(reading.hasnans for reading in readings.values()):
        readings = _in_two_parts(cells, aware)
    complete = [reading for reading in readings.values() if not reading.hasnans]
    if not complete:
        i = max(int(reading.isna().argmax()) for reading in readings.values())
        raise ValueError(f"{places[i]}: the time {cells[i][:40]!r} {_fault(cells[i])}")
    ambiguous = complete[0] != complete[-1]
    if ambiguous.any():
        i = int(ambiguous.argmax())
        raise ValueError(
            f"{places[i]}: {cells[i]!r} may have the day or the month first; give date_format=, "
            f"one of {list(readings)}"
        )
    return complete[0]


def _in_two_parts(cells: np.ndarray, aware: bool) -> dict[str, pd.DatetimeIndex]:
    """By the format of the days alone. A time of day may then have AM or PM, be 24:00, or be left out."""
    parts = [_day_and_seconds(cell) for cell in cells]
    days = [day for day, _ in parts]
    elapsed = pd.TimedeltaIndex(np.round([seconds * 1e6 for _, seconds in parts]).astype("m8[us]"))
    has_pm = re.search(r"(?i)\d\s*[AP]M$", cells[0])
    hours = "" if days[0] == cells[0] else " %I:%M" if has_pm else " %H:%M"
    hours += ":%S" * (bool(hours) and cells[0].count(":") > 1) + " %p" * bool(has_pm)
    return {
        form + hours: pd.to_datetime(days, format=form, errors="coerce", utc=aware) + elapsed
        for form in _date_formats(days[0].title())
    }


def _day_and_seconds(cell: str) -> tuple[str, float]:
    """The seconds count from midnight, in UTC if there is a zone. They are NaN for an impossible hour."""
    found = _TIME_OF_DAY.search(cell)
    if found is None:
        return cell, np.nan if ":" in cell else 0.0
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half in "Pp")
    seconds = 3600 * hours + 60 * int(minute) + float(second)
    if seconds > 86_400 or (half != "0" and int(hour) > 12):
        seconds = np.nan
    zone = 3600 * int(zone_hours) + 60 * int(zone_minutes)
    return cell[: found.start()], seconds + (zone if sign == "-" else -zone)


def _fault(cell: str) -> str:
    if re.search(r":\d\d\s*(?!UTC|GMT)[A-Z]{3,5}$", cell):
        return "names its time zone by letters, which mean different zones; write an offset, such as +01:00"
    if re.match(r"\d\d?([-/.])\w+\1\d\d\b", cell):
        return 'has no full year; give date_format=, such as "%d/%m/%y"'
    return "is not a date like the others; give date_format="
