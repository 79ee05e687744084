"""A table as a list of measurements, with the component and the noise of each.

Nothing here communicates, or knows the mesh.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from ..tables import cells, qualifiers
from ..tables.cells import Places
from ..tables.columns import FoundColumns, Request, find_columns
from ..tables.names import Names, folded
from ..tables.positions import Domain, Positions, Stations
from ..tables.roles import spelled_role
from ..tables.sheet import Column, Sheet
from ..tables.times import read_times
from .clock import Clock
from .live import Live

LEFT_OUT = -1


@dataclass(frozen=True)
class Captions:
    """What a table calls its time, its coordinates and each of its variables, with their units.

    They label plots. `components` has the component of the state that each variable measures, if it is known.
    """

    time: str = ""
    axes: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    components: tuple[int, ...] = ()

    def of_component(self, component: int) -> str:
        return self.variables[self.components.index(component)] if component in self.components else ""


@dataclass(frozen=True)
class Measurements:
    """An entry for each value that is there. `station` and `variable` index their lists of names."""

    rows: np.ndarray  # of the table
    step: np.ndarray  # the number of its time in `every_time`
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
        entries = ("rows", "step", "station", "variable", "point", "value")
        variance = None if self.variance is None else self.variance[which]
        return replace(self, variance=variance, **{name: getattr(self, name)[which] for name in entries})

    def place(self, i: Any) -> str:
        """Where an entry is in the table, for messages."""
        station = "" if self.station_names is None else f", station {self.station_names[self.station[i]]!r}"
        return self.places[self.rows[i]] + station


def read_sheet(
    sheet: Sheet, request: Request, stations: Stations | None, domain: Domain, clock: Clock
) -> tuple[Measurements, FoundColumns]:
    columns = find_columns(sheet, request, stations, domain)
    numeric = [*columns.value, *columns.error, *columns.settings]
    numeric += columns.coordinates if stations is None else []
    sheet.settle_decimal_mark(numeric + (columns.time if sheet.spelling.date_format is None else []))
    times, kept_clock = clock.read_table(
        read_times(sheet, columns.time, columns.zone, columns.half, clock.has_zone)
    )

    values = np.column_stack([sheet.numbers(column) for column in columns.value])
    is_there = ~np.isnan(values)
    rows, series = np.nonzero(is_there)
    values = values[is_there]
    if not len(rows):
        raise ValueError("every value is missing")
    steps, every_time = pd.factorize(times, sort=True)
    step = steps[rows]
    _require(step >= 0, rows, sheet, "time")

    station, station_names = _stations(sheet, columns, stations, rows, series)
    positions = Positions.read(sheet, columns.coordinates, domain) if stations is None else stations.positions
    variable, variable_names = np.zeros(len(rows), dtype=int), None
    if columns.names_variables:
        variable, variable_names = series, [column.name for column in columns.value]
    elif columns.variable:
        variable, variable_names = _in_order(*_labels(sheet, columns.variable[0], rows, "variable"))
    table = Measurements(
        rows=rows,
        step=step,
        station=station,
        variable=variable,
        point=rows if stations is None else station,
        value=values,
        variance=_variances(sheet, columns, rows, series, values),
        station_names=station_names,
        variable_names=variable_names,
        positions=positions,
        places=sheet.places,
        every_time=every_time,
        clock=kept_clock,
    )
    return table, columns


def read_captions(sheet: Sheet, columns: FoundColumns, table: Measurements, clock: Clock) -> Captions:
    """`clock` is the one that the user gave. With a unit, it has converted the table's times."""

    def of(column: Column) -> str:
        return qualifiers.caption(column.name, qualifiers.unit_of(column))

    is_long = columns.station or columns.coordinates or columns.is_of_one_station
    names = table.variable_names or [columns.value[0].name if is_long else "value"]
    units = [qualifiers.unit_of(column) for column in columns.value]
    if not columns.names_variables:
        units = [units[0] if len(set(units)) == 1 else ""] * len(names)
    for column in qualifiers.unit_columns(columns.unused, columns.value)[:1]:
        codes, labels = sheet.labels(column)
        stated = np.flatnonzero(codes[table.rows] >= 0)
        for i in stated[np.unique(table.variable[stated], return_index=True)[1]]:
            units[table.variable[i]] = labels[codes[table.rows[i]]]
    if clock.unit is None:
        time = of(columns.time[0]) if len(columns.time) == 1 else ""
    else:
        time = qualifiers.caption("time", str(clock.unit))
    coordinates = {column.name: of(column) for column in columns.coordinates}
    axes = [] if table.positions is None else table.positions.names
    variables = tuple(map(qualifiers.caption, names, units))
    return Captions(time, tuple(coordinates.get(name, name) for name in axes), variables)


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
    """The names in the rows that have a value, and each row's number among them."""
    codes, names = sheet.labels(column)
    _require(codes[rows] >= 0, rows, sheet, role)
    codes, used, _ = cells.distinct(codes[rows])
    return codes, [names[k] for k in used]


def _in_order(codes: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """The names are sorted, so that the order of the rows does not matter. "B2" comes before "B10"."""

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
    units = qualifiers.unit_columns(found.unused, found.value)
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
        variances[which] = qualifiers.variances(
            errors[which], column, values[which], found.value[j], unit, is_variance
        )
    return variances


def _require(present: np.ndarray, rows: np.ndarray, sheet: Sheet, what: str) -> None:
    if not present.all():
        raise ValueError(f"{sheet.places[rows[present.argmin()]]} has a value, but no {what}")


def components_of(table: Measurements, given: Any, V: Any) -> np.ndarray:
    """For each of the table's variables its component, or `LEFT_OUT`."""
    count = V.value_size
    names = table.variable_names
    if given is not None and not isinstance(given, Mapping):
        if names is not None and len(names) > 1:
            raise ValueError(f"there are the variables {names[:10]}: components= must be a dict of them")
        return np.array([_checked(given, count)])
    if names is None:
        if count > 1:
            raise ValueError(
                f"the space has {count} components, but the table no column of variables: give variable=, or "
                "components="
            )
        return np.array([0])
    if given is None and count == 1 and len(names) == 1:
        return np.array([0])

    mapping = _own_names(V) if given is None else {checks.text(name): index for name, index in given.items()}
    known = Names(list(mapping), in_header=False)
    indices = list(mapping.values())
    found = []
    for k, name in enumerate(names):
        matches = known.find(name) or known.find(name.replace("[", "(").split("(")[0].strip())
        used = table.variable == k
        if len(matches) != 1 and used.any():
            raise ValueError(
                f"{table.places[table.rows[used.argmax()]]}: which component is the variable {name!r}? Give "
                f"components= a dict with the index of each of {names[:10]}, or None for one to leave out"
            )
        index = indices[matches[0]] if matches else None
        found.append(LEFT_OUT if index is None else _checked(index, count))
    return np.array(found)


def _own_names(V: Any) -> dict[str, int]:
    """The components' numbers, and the names of the scalar parts of a mixed space."""
    names = {str(index): index for index in range(V.value_size)}
    first = 0
    for part in V.subspaces:
        if part.name and part.value_size == 1:
            names[part.name] = first
        first += part.value_size
    return names


def _checked(index: Any, count: int) -> int:
    if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not 0 <= int(index) < count:
        raise ValueError(f"a component must be one of 0 to {count - 1} on this space, not {index!r}")
    return int(index)


def given_variances(
    covariance: Any, table: Measurements, needed: np.ndarray
) -> tuple[Live, np.ndarray] | None:
    """The user's variances as a list, and which of them each measurement has that has one `needed`."""
    if covariance is None:
        return None
    if not isinstance(covariance, (Mapping, pd.Series)):
        one = Live.of("covariance", covariance)
        if isinstance(one(), (list, tuple)) or np.ndim(one()):
            raise ValueError(
                "covariance must be one variance, or a dict of them by variable or by station, since nothing "
                "is matched by position. For a matrix, give Observations the times, values and L of the data"
            )
        return Live.of("covariance", [covariance]), np.zeros(len(table.value), dtype=int)

    keys, variances = zip(*covariance.items(), strict=True) if len(covariance) else ((), ())
    known = Names([checks.text(key) for key in keys], in_header=False)
    lacking = []
    for names, codes in ((table.variable_names, table.variable), (table.station_names, table.station)):
        if names is not None:
            matches = [known.find(name) for name in names]
            which = np.array([found[0] if len(found) == 1 else -1 for found in matches])[codes]
            lacks = (which < 0) & needed
            if not lacks.any():
                return Live.of("covariance", [*variances, np.nan]), which
            lacking.append((lacks.sum(), names[codes[lacks.argmax()]]))
    fault = (
        f"has no variance for {min(lacking)[1]!r}" if lacking else "is by name, but the table has no names"
    )
    raise ValueError(f"covariance {fault}")


def named_by(key: Any, table: Measurements) -> np.ndarray:
    """Which measurements a key of a dict of likelihoods means: a variable, a station, or a tuple of them."""
    result = np.zeros(len(table.value), dtype=bool)
    kinds = [
        (Names(names, in_header=False), codes)
        for names, codes in ((table.variable_names, table.variable), (table.station_names, table.station))
        if names is not None
    ]
    for name in map(checks.text, key if isinstance(key, (tuple, range)) else [key]):
        meant = [np.isin(codes, matches) for known, codes in kinds if (matches := known.find(name))]
        if len(meant) != 1 or not meant[0].any():
            fault = (
                "both a variable and a station" if len(meant) > 1 else "no variable or station with values"
            )
            raise ValueError(f"likelihood has the key {name!r}, which is {fault}")
        result |= meant[0]
    return result
