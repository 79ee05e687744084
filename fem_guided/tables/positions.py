"""Where measurements were made: the columns of coordinates, and tables of stations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import qualifiers
from .cells import Places
from .names import Names, says_nothing
from .roles import Roles, spelled_role
from .sheet import Column, Sheet

_AXES = ("x", "y", "z")
_DEGREES = ("longitude", "latitude")


@dataclass(frozen=True)
class Domain:
    """What of a mesh decides which coordinates a table needs."""

    dimension: int
    is_sphere: bool
    may_be_in_radians: bool = False  # if it is planar, and small enough

    def systems(self) -> list[tuple[str, ...]]:
        """The sets of coordinates that can give a point of it."""
        if self.is_sphere:
            return [_DEGREES, _AXES]
        if self.dimension == 1:
            return [(axis,) for axis in ("x", "z", *_DEGREES)]
        return [_AXES[: self.dimension], (*_DEGREES, "z")[: self.dimension]]


@dataclass(frozen=True)
class Positions:
    """Coordinates (row, axis) as they are written, with NaN for missing ones. `roles` says what each is."""

    coordinates: np.ndarray
    names: list[str]
    roles: list[str | None]

    @classmethod
    def read(cls, sheet: Sheet, columns: Sequence[Column], domain: Domain) -> "Positions":
        """Angles are turned into degrees east and north, and then lose the names that said otherwise."""
        axes = [sheet.numbers(column, valid_up_to=360) for column in columns]
        roles = [column.role or spelled_role(column.name)[0] for column in columns]
        names = [column.name for column in columns]
        for j, column in enumerate(columns):
            role = roles[j]
            if role not in _DEGREES and domain.is_sphere and len(columns) == 2:
                role = _DEGREES[j]
            if role in _DEGREES:
                angles = qualifiers.degrees(axes[j], column, role, sheet, domain.may_be_in_radians)
                names[j] = names[j] if angles is axes[j] else role
                axes[j] = angles
        return cls(np.column_stack(axes), names, roles).checked(sheet.places, domain)

    def checked(self, places: Places, domain: Domain) -> "Positions":
        if len(self.names) not in map(len, domain.systems()):
            needed = "a longitude and a latitude, or 3" if domain.is_sphere else domain.dimension
            raise ValueError(f"there are the coordinates {self.names}, but this mesh needs {needed}")
        if not domain.is_sphere or len(self.names) == 3:
            return self
        if self.roles[0] == "latitude" or self.roles[1] == "longitude":
            raise ValueError(f"the longitude must come before the latitude, not as in {self.names}")
        for angles, role, limit in zip(self.coordinates.T, _DEGREES, (360, 90), strict=True):
            if (abs(angles) > limit).any():
                row = (abs(angles) > limit).argmax()
                raise ValueError(
                    f"{places[row]}: the {role} {angles[row]:g} is not between -{limit} and {limit}"
                )
        return self


def coordinate_columns(roles: Roles, domain: Domain) -> list[Column]:
    """Those of the one system that the table has in full, or none."""
    complete = [system for system in domain.systems() if all(map(roles.candidates, system))]
    if len(complete) > 1:
        choices = [[roles.candidates(role)[0].name for role in system] for system in complete]
        raise ValueError(f"both {choices[0]} and {choices[1]} could be the coordinates: give coordinates=")
    return [column for system in complete for role in system for column in roles.find(role)]


def needed(domain: Domain) -> str:
    return " or ".join(f"({', '.join(system)})" for system in domain.systems())


@dataclass(frozen=True)
class Stations:
    """Named places or sensors. A table may name them in several ways, such as by a code and in full."""

    namings: dict[str, list[str]]
    positions: Positions | None = None
    sensors: Any = None  # if the user made them
    places: Places | None = None

    @classmethod
    def of_mapping(cls, points: Mapping[Any, Any], domain: Domain) -> "Stations":
        names = [checks.text(name) for name in points]
        if not names:
            raise ValueError("there are none")
        coordinates = checks.array("their coordinates", list(points.values())).reshape(len(names), -1)
        if np.isinf(coordinates).any():
            raise ValueError("their coordinates must be finite")
        count = coordinates.shape[1]
        axes = list(_DEGREES if domain.is_sphere and count == 2 else _AXES[:count] + ("?",) * (count - 3))
        places = Places("station", list(map(repr, names)))
        return cls(
            {"name": names}, Positions(coordinates, axes, list(axes)).checked(places, domain), None, places
        )

    @classmethod
    def of_sheet(cls, sheet: Sheet, station: Any, coordinates: Any, domain: Domain) -> "Stations":
        """`station` is the column of names in the table of measurements, which this one may have too."""
        roles = Roles(sheet)
        columns = roles.named("coordinates", coordinates) or coordinate_columns(roles, domain)
        if not columns:
            raise ValueError(
                f"the columns {sheet.names[:30]} lack the coordinates {needed(domain)}: give coordinates="
            )
        sheet.settle_decimal_mark(columns)
        same = Names([column.name for column in roles.free], in_header=True).find(station) if station else []
        naming = [roles.free[j] for j in same]
        naming = naming or [c for c in roles.free if "station" in (c.role, spelled_role(c.name)[0])]
        # Row numbers are no names: they would match stations by position.
        naming = naming or [c for c in roles.free if not c.has_numbers()]
        naming = naming or [c for c in roles.free[:2] if not says_nothing(c.name)][:1]
        if not naming:
            raise ValueError(
                f"none of the columns {sheet.names[:30]} has the stations' names: call it 'station'"
            )
        namings = {}
        for column in naming:
            codes, names = sheet.labels(column)
            namings[column.name] = np.array([*names, ""], dtype=object)[codes].tolist()
        return cls(namings, Positions.read(sheet, columns, domain), None, sheet.places)

    @property
    def count(self) -> int:
        return len(next(iter(self.namings.values())))

    @property
    def every_name(self) -> list[str]:
        return [name for names in self.namings.values() for name in names if name]

    def match(self, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
        """For each name its station's row, or −1, and the stations' names in the naming that fits best."""
        results = {}
        for label, known in self.namings.items():
            index = Names(known, in_header=False)
            results[label] = [index.find(name) for name in names]
        return self._best(results, names)

    def match_header(self, header: Sequence[str]) -> tuple[np.ndarray, list[str]]:
        """The same for the names of columns, which R may have changed."""
        results = {}
        for label, known in self.namings.items():
            strict = Names(known, in_header=False)
            loose = Names(known, in_header=True)
            results[label] = [_in_header(name, strict, loose) for name in header]
        return self._best(results, header)

    def _best(
        self, results: dict[str, list[list[int]]], names: Sequence[str]
    ) -> tuple[np.ndarray, list[str]]:
        counts = {label: sum(map(bool, matches)) for label, matches in results.items()}
        best, *rivals = [label for label in results if counts[label] == max(counts.values())]
        for rival in rivals:
            if results[rival] != results[best]:
                raise ValueError(f"both {best!r} and {rival!r} could name the stations: give station=")
        for name, rows in zip(names, results[best], strict=True):
            if len(rows) > 1 and not self._are_one_place(rows):
                where = "" if self.places is None else f": {self.places[rows[0]]} and {self.places[rows[-1]]}"
                raise ValueError(f"{name!r} is more than one of the stations{where}")
        return np.array([rows[0] if rows else -1 for rows in results[best]], dtype=int), self.namings[best]

    def _are_one_place(self, rows: list[int]) -> bool:
        return (
            self.positions is not None
            and len(pd.DataFrame(self.positions.coordinates[rows]).drop_duplicates()) == 1
        )


def _in_header(name: str, strict: Names, loose: Names) -> list[int]:
    """R writes dots for all punctuation, and an X before a digit. A unit may follow in brackets."""
    if not name:
        return []
    may_be_changed = "." in name or "_" in name or name.startswith("X")
    without_unit = name.replace("[", "(").split("(")[0].strip()
    return (loose if may_be_changed else strict).find(name) or (
        strict.find(without_unit) if without_unit else []
    )
