"""Which column of a table holds the times, and which each sensor."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .clock import Clock

_TIME_NAMES = ("time", "times", "date", "datetime", "timestamp")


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


@dataclass(frozen=True)
class Layout:
    """What the reader is told: the number of sensors, their names, and how dates become times."""

    sensors: int
    names: Sequence[str] | None
    clock: Clock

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

    def named_in_text(self, text: str) -> int:
        return count_named(self.names or (), text)


def count_named(names: Sequence[str], text: str) -> int:
    """How many of the names that depend on a code page are in a text."""
    text = folded(text)
    return sum(folded(name) in text for name in names if not name.isascii())
