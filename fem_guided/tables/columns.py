"""Which column of a long or a wide table holds what, from the user's options and the columns' names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..runtime import checks
from . import qualifiers
from .names import Names
from .positions import Domain, Stations, coordinate_columns, needed
from .roles import Roles, listed, spelled_role
from .sheet import Column, Sheet
from .time_columns import half_of_day, time_columns, zone_column


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that name columns."""

    time: Any = None
    station: Any = None
    coordinates: Any = None
    value: Any = None
    variable: Any = None
    error: Any = None
    components: Any = None
    settings: Any = None  # the columns that a likelihood names


@dataclass
class FoundColumns:
    """Each is a list, which is empty if the table lacks it."""

    time: list[Column]
    station: list[Column]
    coordinates: list[Column]
    value: list[Column]
    variable: list[Column]
    error: list[Column]
    names_variables: bool = False  # whether each column of values is a variable
    settings: list[Column] = field(default_factory=list)
    zone: list[Column] = field(default_factory=list)
    half: list[Column] = field(default_factory=list)  # AM or PM
    unused: list[Column] = field(default_factory=list)
    is_of_one_station: bool = False  # whether the table does not name the only station that there is

    def summary(self, has_stations: bool) -> list[tuple[str, str]]:
        """Each role that a column has, and the names of those columns."""
        is_wide = has_stations and not self.station and not self.is_of_one_station
        roles = {
            "time": self.time + self.half,
            "time zone": self.zone,
            "station": self.station,
            "coordinates": self.coordinates,
            "variable": self.variable,
            "stations" if is_wide else "value": self.value,
            "error": self.error,
            "likelihood": self.settings,
            "ignored": [column for column in self.unused if column.name],
        }
        return [
            (
                role,
                ", ".join(map(repr, _names(columns)))
                + f" and {len(columns) - 10} more" * (len(columns) > 10),
            )
            for role, columns in roles.items()
            if columns
        ]


def find_columns(sheet: Sheet, request: Request, stations: Stations | None, domain: Domain) -> FoundColumns:
    """What the user names is taken first."""
    roles = Roles(sheet)
    found = FoundColumns(
        time=roles.named("time", request.time),
        station=roles.only("station", roles.named("station", request.station)),
        coordinates=roles.named("coordinates", request.coordinates if stations is None else None),
        value=roles.named("value", request.value),
        variable=roles.only("variable", roles.named("variable", request.variable)),
        error=roles.named("error", request.error),
        settings=roles.named("likelihood", request.settings),
    )
    of_stations = _columns_of_stations(roles, stations)
    is_wide = not found.station and bool(of_stations) and set(roles.candidates("station")) <= set(of_stations)
    if is_wide:
        roles.take(of_stations)
    found.time = found.time or time_columns(roles)
    if not found.variable and request.variable is not False:
        found.variable = roles.find("variable")
    if not found.station and request.station is not False and not is_wide:
        found.station = roles.find("station") or _dimension_of_names(roles)
    found.zone = zone_column(roles)
    found.half = roles.take(half_of_day(roles))

    if stations is not None and not found.station and not of_stations and stations.count == 1:
        found.value = found.value or roles.find("value")
        found.is_of_one_station = len(found.value) == 1
    if stations is not None and not found.station:
        _complete_wide(found, roles, of_stations, request)
    else:
        _complete_long(found, roles, request, stations is None, domain)
    if len(found.error) not in (0, 1, len(found.value)):
        raise ValueError(f"error= must name one column, or one for each of {_names(found.value)}")
    if sheet.doubtful_line and sheet.columns[0] in found.station + found.variable:
        raise ValueError(
            f"line {sheet.doubtful_line} may be a comment, or begin with a name: delete it, or quote the name"
        )
    found.unused = roles.free
    return found


def _columns_of_stations(roles: Roles, stations: Stations | None) -> list[Column]:
    if stations is None:
        return []
    free = [column for column in roles.free if not column.is_auxiliary]
    matches, _ = stations.match_header([column.name for column in free])
    return [column for column, row in zip(free, matches, strict=True) if row >= 0]


def _dimension_of_names(roles: Roles) -> list[Column]:
    """In an xarray object, the one coordinate that has texts, whatever it is called."""
    texts = [
        column
        for column in roles.free
        if column.is_auxiliary and column.dtype == "category" and column.entries.nunique() > 1
    ]
    return roles.take(texts) if len(texts) == 1 else []


def _complete_wide(found: FoundColumns, roles: Roles, of_stations: list[Column], request: Request) -> None:
    """The values of each station are in the column with its name."""
    if not found.value:
        if not of_stations:
            raise ValueError(
                f"none of the columns {roles.sheet.names[:30]} is named after one of the stations, or "
                "'station': give station=, or value= if the table is that of the only station"
            )
        found.value = of_stations
        _find_errors(found, roles, request)
        if others := roles.measured():
            raise ValueError(
                f"the columns {_names(others)} are not among the stations. Add them there, or list the "
                "columns to read in value="
            )
    else:
        _find_errors(found, roles, request)


def _complete_long(
    found: FoundColumns, roles: Roles, request: Request, needs_coordinates: bool, domain: Domain
) -> None:
    if not found.value and not found.variable and isinstance(request.components, Mapping):
        read = [name for name, index in request.components.items() if index is not None]
        found.value = roles.named("components", read)
        found.names_variables = True
    if needs_coordinates and not found.coordinates:
        found.coordinates = coordinate_columns(roles, domain)
        if not found.coordinates:
            raise ValueError(
                f"the columns {roles.sheet.names[:30]} lack the coordinates {needed(domain)}: give "
                "coordinates=, or a table of stations="
            )
    found.value = found.value or roles.find("value") or _last_measured(roles, domain)
    found.names_variables |= len(found.value) > 1 or (
        isinstance(request.components, Mapping) and not found.variable
    )
    if found.names_variables and found.variable:
        raise ValueError(f"with the variables in {found.variable[0].name!r}, value= must name one column")
    _find_errors(found, roles, request)


def _last_measured(roles: Roles, domain: Domain) -> list[Column]:
    """The only column of numbers that has no other use."""
    other_uses = {
        "station",
        "error",
        "variance",
        "longitude",
        "latitude",
        *("x", "y", "z")[: domain.dimension],
    }
    left = [c for c in roles.measured() if (c.role or spelled_role(c.name)[0]) not in other_uses]
    errors = [error for column in left for error in roles.errors_named_after(column)]
    left = [column for column in left if column not in errors]
    if not left:
        raise ValueError(f"none of the columns {roles.sheet.names[:30]} is left for the values: give value=")
    if len(left) == 1:
        others = [c for c in roles.free if (c.role or spelled_role(c.name)[0]) is None and c not in errors]
        left += qualifiers.rivals(left[0], others, roles.sheet)
    return roles.only("value", left)


def _find_errors(found: FoundColumns, roles: Roles, request: Request) -> None:
    if request.error is not None:
        return
    own = [roles.only("error", roles.errors_named_after(column)) for column in found.value]
    if any(own) and not all(own):
        lacking = [column for column, error in zip(found.value, own, strict=True) if not error]
        raise ValueError(f"{_names(lacking)} have no column of errors, as others have: give error=, or False")
    found.error = [column for columns in own for column in columns]
    found.error = found.error or roles.only("error", roles.candidates("error") + roles.candidates("variance"))


def _names(columns: Sequence[Column]) -> list[str]:
    return [column.name for column in columns[:10]]


def header_merit(request: Request, stations: Stations | None) -> Any:
    """How many of a row's cells are names that a header may be expected to have."""
    options = (
        request.time,
        request.station,
        request.coordinates,
        request.value,
        request.variable,
        request.error,
        request.settings,
    )
    expected = [name for option in options for name in listed(option)]
    if isinstance(request.components, Mapping):
        expected += map(checks.text, request.components)
    known = Names(expected + ([] if stations is None else stations.every_name), in_header=True)
    return lambda row: sum(bool(spelled_role(cell)[0] or known.find(cell)) for cell in set(row) if cell)
