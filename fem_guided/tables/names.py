"""The names of columns and stations: how they are compared, and which say nothing."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_TIME_NAMES = ("time", "times", "date", "datetime", "timestamp")
NO_TIMES = (
    "the table has no times, only what look like row numbers. Put the times in a column named 'time'; "
    "if these are the times, name them so, as frame.rename_axis('time') does"
)


def folded(name: str) -> str:
    """A name without regard to case, spacing, Unicode form, or the b'' with which Python prints bytes."""
    name = re.sub(r"^b'(.*)'$", r"\1", name)
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words_of(name: str) -> list[str]:
    """The words of a name such as "Time_GMT" or "sampleDate", in lower case."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def _letters(name: str) -> str:
    """What is left of a name after R's `make.names`, less the X that it puts before a digit."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", "", folded(name)))


def is_time_name(name: str, first: bool) -> bool:
    """A "T" counts in the first column alone: further along it may well be a temperature."""
    word = re.split(r"\s*[(\[]", folded(name))[0]
    return word in _TIME_NAMES or (first and word == "t")


def _number(name: str) -> str:
    """As pandas may have read it: "007" and "7.0" are 7."""
    whole = re.fullmatch(r"0*(\d+)(\.0*)?", name.strip())
    return whole[1] if whole else name


class Names:
    """Names, among which others are found by the strictest comparison that finds any.

    A header's names may also have lost their punctuation.
    """

    def __init__(self, names: Sequence[str], *, in_header: bool) -> None:
        self._names = names
        self._comparisons = (str, folded, _number, _letters) if in_header else (str, folded, _number)
        self._positions: dict[Callable[[str], str], dict[str, list[int]]] = {}

    def find(self, name: str) -> list[int]:
        for simplified in self._comparisons:
            if simplified not in self._positions:
                self._positions[simplified] = {}
                for j, known in enumerate(self._names):
                    self._positions[simplified].setdefault(simplified(known), []).append(j)
            if matches := self._positions[simplified].get(simplified(name)):
                return matches
        return []


def count_named(names: Sequence[str], text: str) -> int:
    """How many of the names that depend on a code page are in a text."""
    names = [folded(name) for name in names if not name.isascii()]
    text = folded(text) if names else ""
    return sum(name in text for name in names)


@dataclass(frozen=True)
class Layout:
    """The sensors of a wide table: how many there are, and their names if they have any."""

    sensors: int
    names: Sequence[str] | None

    def columns(self, header: Sequence[str] | None, width: int) -> list[int]:
        """Which of the `width` columns beside the times belong to the sensors."""
        if self.names is None or header is None:
            if width != self.sensors:
                hint = "" if header is None or width < self.sensors else "; name the sensors to pick some"
                raise ValueError(
                    f"there are {width} columns beside the times, but {self.sensors} sensors{hint}"
                )
            return list(range(width))
        columns = Names(header, in_header=True)
        found: dict[int, str] = {}
        for name in self.names:
            matches = columns.find(name)
            if len(matches) != 1 or matches[0] in found:
                fault = "no column" if not matches else "no column of its own"
                raise ValueError(f"sensor {name!r} has {fault} among {list(header)[:30]}")
            found[matches[0]] = name
        return list(found)

    def time_column(self, header: Sequence[str]) -> int | None:
        """The first column that is named for the times, and not for a sensor."""
        taken = set(map(folded, self.names or ()))
        first = 0 if header[0] else 1  # row labels have no name
        for j, cell in enumerate(header):
            if is_time_name(cell, j == first) and folded(cell) not in taken:
                return j
        return None

    def named_in(self, header: Sequence[str]) -> int:
        """How many of the sensors the header names."""
        return len(set(map(_letters, self.names or ())) & set(map(_letters, header)))


def says_nothing(name: str) -> bool:
    """Whether this is no name, or one that programs give to row numbers."""
    return (
        re.fullmatch(r"|index|row|rows|rowid|rownames|level_0|unnamed: 0|\.\.\.1", folded(name)) is not None
    )


def are_row_numbers(labels: np.ndarray) -> bool:
    """Whether integers count the rows from 0, or have the gaps that dropping up to two in three leaves."""
    if not len(labels) or np.any(labels < 0):
        return False
    has_gaps = len(set(np.diff(labels))) > 1
    return np.array_equal(labels, np.arange(len(labels))) or (has_gaps and labels.max() < 3 * len(labels))


def check_row_labels(labels: np.ndarray) -> None:
    """Refuse unnamed integers as times if they are likely to be row numbers, and warn if they could be."""
    if are_row_numbers(labels):
        raise ValueError(NO_TIMES)
    if len(labels) and np.all(labels >= 0):
        warnings.warn(
            f"the unnamed labels {labels[0]}, ..., {labels[-1]} of the rows are taken for times, which is "
            "wrong if they are row numbers. Name the times 'time'",
            stacklevel=2,
        )
