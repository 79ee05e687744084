"""Which role a column's name spells. A choice between equals is never made: it is refused."""

import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import pandas as pd

from ..runtime import checks
from . import calendars
from .calendars import Axis
from .names import Names, folded, says_nothing
from .sheet import Column, Sheet
from .time_parts import PARTS_OF_A_DATE

_STATIONS = "station stn site sensor buoy drifter float platform trajectory gauge well probe instrument"
_ENDINGS = ("", "id", "name", "code", "no", "nr", "number")
# For each role its spellings, of which the second group counts only if the first finds nothing.
_SPELLINGS = {
    "time": ("time times datetime timestamp timeutc datetimeutc obstime validtime", "t"),
    "date": ("date dates dateutc", ""),
    "year": ("year yr yyyy", ""),
    "month": ("month mon mo", ""),
    "day": ("day dd dy", ""),
    "hour": ("hour hr hh", ""),
    "minute": ("minute min", ""),
    "second": ("second sec ss", ""),
    "station": (
        " ".join(word + ending for word in _STATIONS.split() for ending in _ENDINGS)
        + " stations sensors sites",
        "name id code label location locationid locationname wmo wmoid",
    ),
    "x": ("x xcoord xcoordinate easting", "position"),
    "y": ("y ycoord ycoordinate northing", ""),
    "z": ("z zcoord zcoordinate", ""),
    "longitude": ("longitude lon long lng londeg decimallongitude", ""),
    "latitude": ("latitude lat latdeg decimallatitude", ""),
    "variable": ("variable component species quantity parameter", "field"),
    "value": ("value values measurement observation observations observed reading", "val result"),
    "error": ("error err sd std stdev stddev uncertainty stderr standarderror standarddeviation", ""),
    "variance": ("variance errorvariance", ""),
}
_ROLES = {
    word: (role, rank)
    for role, groups in _SPELLINGS.items()
    for rank in (0, 1)
    for word in groups[rank].split()
}
_DECORATED = re.compile(  # with a unit that is not in brackets, as in "lon_W" or "error_pct"
    r"(?P<angle>longitude|latitude|long?|lat)(deg(rees?)?)?(rad(ians?)?|[nsew]|north|south|east|west)?"
    r"|(rel|relative|fractional|pct|percent)?(?P<error>error|err|sd|std|uncertainty)(rel|pct|perc|percent)?"
)
_OPTIONS = {"date": "time", "variance": "error"} | dict.fromkeys(
    ("x", "y", "z", "longitude", "latitude"), "coordinates"
)


def _word(name: str) -> str:
    """A name without its case, its punctuation and a unit in brackets."""
    return re.sub(r"[\W_]", "", re.split(r"[(\[]", folded(name))[0])


@lru_cache(maxsize=4096)
def spelled_role(name: str) -> tuple[str | None, int]:
    """The role that a name spells, and 0 if it does so surely, or else 1."""
    found = _ROLES.get(_word(name))
    if (
        found is None
        and re.match(r"(?i)(time|t)[\s_/]", name)
        and calendars.length_of_word(Axis.from_name(name).units)
    ):
        return "time", 0
    if found is None and re.fullmatch(r"(?i)[xyz][\s_/](k?m|cm|mm)", name):
        return name[0].lower(), 0
    if found is None and (decorated := _DECORATED.fullmatch(_word(name))):
        found = _ROLES.get(decorated["angle"] or decorated["error"])
    return found or (None, 0)


def listed(names: Any) -> list[str]:
    """An option that names one column, several or none."""
    if names is None or names is False:
        return []
    return [checks.text(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


class Roles:
    """Hands out a sheet's columns, each once. `free` has those that are left."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.free = list(sheet.columns)

    def take(self, columns: Sequence[Column]) -> list[Column]:
        if taken := set(columns):
            self.free = [column for column in self.free if column not in taken]
        return list(columns)

    def named(self, option: str, names: Any) -> list[Column]:
        """The columns that an option names."""
        found: list[Column] = []
        header = Names([column.name for column in self.free], in_header=True)
        for name in listed(names):
            matches = [self.free[j] for j in header.find(name)]
            matches = matches or [column for column in self.free if _word(column.name) == _word(name)]
            if len(matches) != 1 or matches[0] in found:
                fault = "several columns" if len(matches) > 1 else "no column of its own"
                raise ValueError(f"{option}={name!r} has {fault} among {self.sheet.names[:30]}")
            found += matches
        return self.take(found)

    def candidates(self, role: str) -> list[Column]:
        """The columns that are declared to have a role, or else those that spell it best."""
        groups = [[column for column in self.free if column.role == role]]
        for rank in (0, 1):
            groups.append([c for c in self.free if c.role is None and spelled_role(c.name) == (role, rank)])
        return next(filter(None, groups), [])

    def find(self, role: str) -> list[Column]:
        """The column with a role, or none."""
        return self.only(role, self.candidates(role))

    def only(self, role: str, columns: list[Column]) -> list[Column]:
        if len(columns) > 1:
            names = " and ".join(repr(column.name) for column in columns[:10])
            option = "time" if role in PARTS_OF_A_DATE else _OPTIONS.get(role, role)
            raise ValueError(f"the columns {names} could each hold the {role}: give {option}=")
        return self.take(columns)

    def errors_named_after(self, value: Column) -> list[Column]:
        """The columns with names such as "u_error" or "sd u"."""
        return [column for column in self._errors.get(_word(value.name), ()) if column in self.free]

    @cached_property
    def _errors(self) -> dict[str, list[Column]]:
        found: dict[str, list[Column]] = {}
        for column in self.sheet.columns:
            words = re.findall(r"[^\W_]+", re.split(r"[(\[]", folded(column.name))[0])
            splits = [("".join(words[:k]), "".join(words[k:])) for k in range(1, len(words))]
            for one, other in splits + [pair[::-1] for pair in splits]:
                if spelled_role(other)[0] == "error":
                    found.setdefault(one, []).append(column)
        return found

    def measured(self) -> list[Column]:
        """The free columns that could hold values: they have numbers, and are not row labels."""
        return [
            column
            for column in self.free
            if not column.is_auxiliary and not says_nothing(column.name) and column.has_numbers()
        ]
