"""From a long or a wide table to a list of measurements. Nothing here communicates, or knows the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cells, leftovers, quantities
from .cells import Places
from .clock import Clock
from .layout import Names, folded
from .positions import Domain, Positions, Stations, coordinate_columns, needed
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


@dataclass(frozen=True)
class Measurements:
    """An entry for each value that is there. `station` and `variable` index their lists of names."""

    rows: np.ndarray  # of the table
    time: np.ndarray
    station: np.ndarray
    variable: np.ndarray
    point: np.ndarray  # the row of `positions`, or the number of a given sensor
    value: np.ndarray
    variance: np.ndarray | None  # NaN where the error is missing

    station_names: list[str] | None
    variable_names: list[str] | None
    positions: Positions | None
    places: Places
    every_time: np.ndarray  # also of the rows that have no value
    clock: Clock | None

    def take(self, which: np.ndarray) -> "Measurements":
        entries = ("rows", "time", "station", "variable", "point", "value")
        variance = None if self.variance is None else self.variance[which]
        return replace(self, variance=variance, **{name: getattr(self, name)[which] for name in entries})

    def place(self, i: Any) -> str:
        """Of an entry, for messages."""
        station = "" if self.station_names is None else f", station {self.station_names[self.station[i]]!r}"
        return self.places[self.rows[i]] + station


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


def read_sheet(
    sheet: Sheet, request: Request, stations: Stations | None, domain: Domain, clock: Clock
) -> tuple[Measurements, FoundColumns]:
    columns = _find_columns(sheet, request, stations, domain)
    numeric = [*columns.value, *columns.error, *columns.settings]
    numeric += columns.coordinates if stations is None else []
    sheet.settle_decimal_mark(numeric + (columns.time if sheet.spelling.date_format is None else []))
    times, kept_clock = sheet.times(columns.time, clock, columns.zone, columns.half)

    values = np.column_stack([sheet.numbers(column) for column in columns.value])
    rows, series = np.nonzero(~np.isnan(values))
    if not len(rows):
        raise ValueError("every value is missing")
    _require(~np.isnan(times[rows]), rows, sheet, "time")

    station, station_names = _stations(sheet, columns, stations, rows, series)
    positions = Positions.read(sheet, columns.coordinates, domain) if stations is None else stations.positions
    variable, variable_names = np.zeros(len(rows), dtype=int), None
    if columns.names_variables:
        variable, variable_names = series, [column.name for column in columns.value]
    elif columns.variable:
        variable, variable_names = _in_order(*_labels(sheet, columns.variable[0], rows, "variable"))
    table = Measurements(
        rows=rows,
        time=times[rows],
        station=station,
        variable=variable,
        point=rows if stations is None else station,
        value=values[rows, series],
        variance=_variances(sheet, columns, rows, series, values[rows, series]),
        station_names=station_names,
        variable_names=variable_names,
        positions=positions,
        places=sheet.places,
        every_time=np.unique(times[~np.isnan(times)]),
        clock=kept_clock,
    )
    return table, columns


def _find_columns(sheet: Sheet, request: Request, stations: Stations | None, domain: Domain) -> FoundColumns:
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
    if sheet.hidden and sheet.columns[0] in found.station + found.variable:
        raise ValueError(
            f"line {sheet.hidden} may be a comment, or begin with a name: delete it, or quote the name"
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
        if column.is_auxiliary and column.entries.dtype == "category" and column.entries.nunique() > 1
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
        left += leftovers.rivals(left[0], others, roles.sheet)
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


def _stations(
    sheet: Sheet, columns: FoundColumns, stations: Stations | None, rows: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, list[str] | None]:
    """They are in the order of their table, or else in that of their names."""
    if stations is None:
        if not columns.station:
            return np.zeros(len(rows), dtype=int), None
        return _in_order(*_labels(sheet, columns.station[0], rows, "station"))
    if columns.is_of_one_station:
        return np.zeros(len(rows), dtype=int), next(iter(stations.namings.values()))
    if columns.station:
        codes, names = _labels(sheet, columns.station[0], rows, "station")
        matches, known = stations.match(names)
    else:
        codes, names = series, [column.name for column in columns.value]
        matches, known = stations.match_header(names)
        _, _, firsts = cells.distinct(matches)
        if matches.min() >= 0 and len(firsts) < len(names):
            twice = known[np.delete(matches, firsts)[0]]
            raise ValueError(f"station {twice!r} has more than one column")
    unknown = matches[codes] < 0
    if unknown.any():
        i = unknown.argmax()
        raise ValueError(
            f"{sheet.places[rows[i]]}: the station {names[codes[i]]!r} is not among the stations {known[:10]}"
            + (" and the rest" if len(known) > 10 else "")
        )
    return matches[codes], known


def _labels(sheet: Sheet, column: Column, rows: np.ndarray, role: str) -> tuple[np.ndarray, list[str]]:
    """Of the rows that have a value."""
    codes, names = sheet.labels(column)
    _require(codes[rows] >= 0, rows, sheet, role)
    codes, used, _ = cells.distinct(codes[rows])
    return codes, [names[k] for k in used]


def _in_order(codes: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Sorted, so that the order of the rows does not matter. "B2" comes before "B10"."""

    def key(k: int) -> tuple[str, int, str]:
        stem = names[k].rstrip("0123456789")
        return folded(stem), len(names[k]), names[k]

    order = sorted(range(len(names)), key=key)
    return np.argsort(order)[codes], [names[k] for k in order]


def _variances(
    sheet: Sheet, found: FoundColumns, rows: np.ndarray, series: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    columns = found.error
    if not columns:
        return None
    units = leftovers.unit_columns(found.unused, found.value)
    codes, labels = sheet.labels(units[0]) if units else (np.full(rows.max() + 1, -1), [])
    groups = pd.DataFrame({"series": series, "unit": codes[rows]}).groupby(["series", "unit"]).indices
    series = series if len(columns) > 1 else np.zeros_like(series)
    errors = np.column_stack([sheet.numbers(column) for column in columns])[rows, series]
    if np.any(errors < 0):
        i = (errors < 0).argmax()
        raise ValueError(
            f"{sheet.places[rows[i]]}: the error in the column {columns[series[i]].name!r} is negative, "
            f"{errors[i]:g}. To do without that column, give error=False"
        )
    variances = np.empty(len(errors))
    for (j, code), which in groups.items():
        column = columns[series[which[0]]]
        unit = labels[code] if code >= 0 else ""
        is_variance = spelled_role(column.name)[0] == "variance"
        variances[which] = quantities.variances(
            errors[which], column, values[which], found.value[j], unit, is_variance
        )
    return variances


def _require(present: np.ndarray, rows: np.ndarray, sheet: Sheet, what: str) -> None:
    if not present.all():
        raise ValueError(f"{sheet.places[rows[present.argmin()]]} has a value, but no {what}")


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
