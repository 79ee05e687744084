"""From a table of measurements to `Observations` with their sensors, in one call."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors
from ..fem.space import Space
from ..runtime import checks
from ..runtime.parallel import digest, together
from ..tables import qualifiers, sources
from ..tables.columns import FoundColumns, Request
from ..tables.positions import Domain, Stations
from ..tables.roles import listed
from ..tables.sheet import Sheet, Spelling
from . import column_settings
from .arrangement import OUTSIDE, REPEATS, Arrangement, arrange, place, with_repeats_settled
from .clock import Clock
from .covariances import ByTime
from .likelihoods import AnyLikelihood, Likelihood
from .likelihoods.full import lacks_stand_in
from .likelihoods.settings import BuiltIn
from .likelihoods.wrappers import Wrapper
from .live import Live
from .measurements import (
    LEFT_OUT,
    Measurements,
    components_of,
    given_variances,
    named_by,
    read_captions,
    read_sheet,
)
from .observations import Observations
from .stations import TableSensors


def read_observations(
    source: Any,
    V: Any,
    covariance: Any = None,
    *,
    stations: Any = None,
    likelihood: AnyLikelihood = None,
    origin: Any = None,
    unit: Any = None,
    time: Any = None,
    station: Any = None,
    coordinates: Any = None,
    value: Any = None,
    variable: Any = None,
    error: Any = None,
    components: int | Mapping[Any, int | None] | None = None,
    repeats: str = "refuse",
    outside: str = "refuse",
    missing: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Observations:
    """Read a table of measurements, and make its sensors. Every rank of the mesh must call this.

    A long table has a row to a measurement: its time, its station or coordinates, its value, and perhaps its
    variable and error. A wide table has a column for each of the `stations`. Rows may be in any order.
    Columns are found by their usual names, in any letter case; what is ambiguous is refused.

    Parameters
    ----------
    source : path, pandas object or xarray object
        A path is that of a text file, which may be compressed, or of an Excel, Parquet or netCDF file.
    V : function space
        The space of the state. On a sphere, the coordinates may be longitudes and latitudes in degrees.
    covariance : float, UFL expression or dict, optional
        The variance of the noise, or a dict of them by variable or by station. The square of a
        measurement's error is added to it.
    stations : path, pandas object, xarray object, dict or Sensors, optional
        A table of names and coordinates, a dict from names to points, or named sensors of any kind.
    likelihood : Likelihood, callable or dict, optional
        As for `Observations`, but the keys of a dict are variables or stations. A setting may be a column
        of the table or its name, as in `Binomial("trials")`.
    origin, unit : optional
        As for `Observations.from_csv`.
    time, station, coordinates, value, variable, error : str or list of str, optional
        The columns' names, where they are not found. `time` may list a date and a time of day, or a year, a
        month, a day and so on. `value` may list several variables or stations. `error` holds standard
        deviations. False says that there is no `station`, `variable` or `error`.
    components : int or dict, optional
        On a vector or mixed space, the component that is measured, or a dict from each variable to its
        component, or to None to leave it out. By default variables are the components' numbers or names.
    repeats : {"refuse", "keep", "distinct", "mean"}
        For several measurements at one time and station: keep all as independent ones, keep all but exact
        copies, or take their mean as one.
    outside : {"refuse", "drop"}
        For measurements that are outside the mesh, or lack a coordinate.
    missing : number, str or list of them, optional
        Marks of a missing value, such as -999, beside empty cells, NA and NaN.
    encoding, delimiter, decimal, date_format : str, optional
        As for `Observations.from_csv`.

    Returns
    -------
    Observations
        If the stations stay, `L` has a named sensor for each and `values` has NaN for the gaps. If they move,
        `L` is a list with the sensors of each time. Printing it shows which column had which role.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> with open("buoys.csv", "w") as file:
    ...     print("Date,Buoy,X,Y,Temperature", file=file)
    ...     print("2024-01-03,north,0.5,0.9,7.5", file=file)
    ...     print("2024-01-02,south,0.5,0.1,9.0", file=file)
    ...     print("2024-01-02,north,0.5,0.9,7.0", file=file)
    >>> data = fg.read_observations("buoys.csv", V, 0.01, origin="2024-01-01", unit="days")
    >>> data.times, data.L.names
    (array([1., 2.]), ('north', 'south'))
    >>> data.values
    array([[7. , 9. ],
           [7.5, nan]])
    """
    checks.choice("repeats", repeats, REPEATS)
    checks.choice("outside", outside, OUTSIDE)
    if isinstance(V, Sensors):
        raise TypeError("V must be a function space: give sensors as stations=")
    space = Space(V)
    dimension = space.geometry.dimension
    is_sphere = dimension == 3 and space.geometry.sphere is not None
    domain = Domain(dimension, is_sphere, not is_sphere and abs(space.geometry.bounds[:, :2]).max() < 6.3)
    request = Request(
        time, station, coordinates, value, variable, error, components, column_settings.names(likelihood)
    )
    marks = (
        tuple(missing) if isinstance(missing, (list, tuple, set)) else () if missing is None else (missing,)
    )
    spelling = Spelling(encoding, delimiter, decimal, date_format, marks)

    with together(space.comm):
        known = None if stations is None else _stations(stations, V, request, spelling, domain)
        with _naming(source):
            sheet = sources.sheet_of("source", source, spelling, request, known)
            clock = Clock.given(origin, unit)
            table, columns = read_sheet(sheet, request, known, domain, clock)
            given = None if known is None else known.sensors
            table, component = _of_the_state(table, components, V, given)
            _check_unused(sheet, columns, table, likelihood)
            by_row = column_settings.by_row(likelihood, sheet, columns, table, known is not None)
            roles = columns.summary(known is not None)
            captions = read_captions(sheet, columns, table, clock)
            if given is None or V.value_size == 1:
                captions = replace(captions, components=tuple(component.tolist()))
            del sheet, columns
    _check_same(space, table)

    with _naming(source):
        if given is None:
            table, placement = place(table, space, outside)
        count = len(table.value)
        table, repeat = with_repeats_settled(table, repeats)
        if by_row and len(table.value) < count and repeats == "mean":
            raise ValueError("a likelihood's settings by row have no mean: give repeats='keep'")
        arrangement = arrange(table, repeat)
        covariance = _covariance(covariance, likelihood, table, arrangement)
    first = arrangement.first
    if given is None:
        rows, rows_on = placement.rows(table.point[first], component[table.variable[first]])
    else:
        rows_on = partial(_chosen_rows, given, table.point[first])
        rows = rows_on(V)
    whole = TableSensors(V, rows, rows_on, table, first, repeat, captions)
    L = arrangement.sensors(whole)
    with _naming(source):
        likelihood = column_settings.for_sensors(likelihood, by_row, table, arrangement, whole)
    data = Observations(
        arrangement.times, arrangement.by_time(table.value), L, covariance, likelihood=likelihood
    )
    data.clock = table.clock
    data._reading = roles
    return data


def _chosen_rows(sensors: Sensors, chosen: np.ndarray, V: Any) -> Any:
    return sensors._rows_for(V)[chosen]


@contextmanager
def _naming(source: Any, otherwise: str | None = None) -> Iterator[None]:
    """Errors begin with the name of the file."""
    name = os.fspath(source) if isinstance(source, (str, os.PathLike)) else otherwise
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"{name}: {error}") from None


def _stations(source: Any, V: Any, request: Request, spelling: Spelling, domain: Domain) -> Stations:
    """A file of stations need not be written as that of the values is, so the options are a last resort."""

    def read(spelling: Spelling) -> Stations:
        own = Request(station=request.station, coordinates=request.coordinates)
        sheet = sources.sheet_of("stations", source, spelling, own, None)
        return Stations.of_sheet(
            sheet, next(iter(listed(request.station)), None), request.coordinates, domain
        )

    with _naming(source, "stations"):
        if isinstance(source, Sensors):
            if source.names is None:
                raise ValueError("sensors that serve as stations need names: give names= when you make them")
            if source.V != V:
                raise ValueError("the sensors were made for another function space")
            return Stations({"name": list(source.names)}, sensors=source)
        if isinstance(source, Mapping) and not hasattr(source, "coords"):
            return Stations.of_mapping(source, domain)
        if isinstance(source, pd.Series):
            return Stations.of_mapping(source.to_dict(), domain)
        try:
            return read(replace(spelling, delimiter=None, decimal=None))
        except ValueError:
            if spelling.delimiter is None and spelling.decimal is None:
                raise
            return read(spelling)


def _of_the_state(
    table: Measurements, components: Any, V: Any, sensors: Sensors | None
) -> tuple[Measurements, np.ndarray]:
    """The measurements of variables that are not left out, and each variable's component."""
    if sensors is not None:
        if components is not None or len(table.variable_names or ()) > 1:
            raise ValueError(
                "sensors have their components already: give points as stations=, or one variable"
            )
        return table, np.zeros(1, dtype=int)
    component = components_of(table, components, V)
    kept = component[table.variable] != LEFT_OUT
    if not kept.any():
        raise ValueError("components= leaves out every measurement")
    return table if kept.all() else table.take(kept), component


def _check_unused(sheet: Sheet, columns: FoundColumns, table: Measurements, likelihood: Any) -> None:
    """A column that has no role must not change what the values mean."""
    qualifiers.check_units(
        sheet, qualifiers.unit_columns(columns.unused, columns.value), table.rows, table.variable
    )
    likelihoods = likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]
    if all(own is None or (isinstance(own, BuiltIn) and not isinstance(own, Wrapper)) for own in likelihoods):
        qualifiers.check_limits(sheet, columns.unused, table.rows)


def _check_same(space: Space, table: Measurements) -> None:
    if space.comm.size > 1:
        coordinates = np.zeros(0) if table.positions is None else table.positions.coordinates
        own = digest(table.every_time, table.step, table.station, table.variable, table.value, coordinates)
        if len(set(space.comm.allgather(own))) > 1:
            raise ValueError("every rank must read the same table, but they differ")


def _check_use_of_errors(likelihood: Any, table: Measurements, has_error: np.ndarray) -> None:
    """A likelihood gives the noise itself. Errors can serve it only as the stand-in that it lacks."""

    def ignores_errors(own: Any) -> bool:
        return isinstance(own, Likelihood) and not lacks_stand_in(own)

    if ignores_errors(likelihood):
        raise ValueError(f"{type(likelihood).__name__} has no use for the column of errors: give error=False")
    for key, own in likelihood.items() if isinstance(likelihood, Mapping) else ():
        if ignores_errors(own) and (unused := has_error & named_by(key, table)).any():
            raise ValueError(
                f"{table.place(unused.argmax())}: {type(own).__name__} has no use for the column of errors: "
                f"give error=False, or leave the errors of {key!r} empty"
            )


def _covariance(covariance: Any, likelihood: Any, table: Measurements, arrangement: Arrangement) -> Any:
    """As `Observations` takes it. Measurements with a likelihood of their own need none."""
    needed = np.ones(len(table.value), dtype=bool)
    for key, own in likelihood.items() if isinstance(likelihood, Mapping) else ():
        needed &= ~named_by(key, table) | (own is None)
    given = given_variances(covariance, table, needed)
    errors = table.variance
    if given is None and errors is None and likelihood is None:
        raise ValueError(
            "there is no column of errors: give covariance=, the variance of the noise, or error="
        )
    if errors is not None:
        _check_use_of_errors(likelihood, table, ~np.isnan(errors))
    if errors is not None and (lacks := np.isnan(errors) & needed).any():
        raise ValueError(
            f"{table.place(lacks.argmax())}: the error is missing. To do without errors, give error=False"
        )
    if errors is None and not isinstance(covariance, (Mapping, pd.Series)):
        return covariance
    variances, which = given or (Live.of("covariance", [0.0]), np.zeros(len(table.value), dtype=int))

    def summed(variances: Any) -> np.ndarray:
        numbers = checks.array("covariance", variances)
        if numbers.ndim != 1 or np.any(numbers < 0):
            raise ValueError(
                f"covariance must have one variance for each name, and none negative, not {variances}"
            )
        return numbers[which] + (0.0 if errors is None else errors)

    first = summed(variances())
    if (wrong := ~(first > 0) & needed).any():
        i = wrong.argmax()
        raise ValueError(f"{table.place(i)}: the variance of the noise is {first[i]:g}, but must be positive")
    by_time = arrangement.by_time
    result = variances.then(lambda variances: ByTime(by_time(summed(variances))))
    return result if result.constants else result()
