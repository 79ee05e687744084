"""A user's data."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors
from ..runtime import checks
from ..runtime.parallel import digest, together
from ..tables import labelled, wide
from ..tables.cf import as_floats
from ..tables.names import Layout
from ..tables.sheet import Spelling
from . import export, merging
from .clock import Clock
from .covariances import ByTime
from .datum import Datum, Dependence, Provenance
from .likelihoods import AnyLikelihood, as_likelihood
from .live import Live
from .noise import ObservationNoise

__all__ = ["AnyLikelihood", "ByTime", "Observations", "each_datum", "fingerprint", "sensors_by_time"]


class Observations:
    """Data `y_i = L X(t_i) + ε_i`, with `ε_i ~ N(0, Σ)`, or with another law given `L X(t_i)`.

    The noise is independent between times. A slice, or an array of indices, gives the observations at
    those times. Under MPI every rank must give the same data.

    Parameters
    ----------
    times : array_like (time,)
        Strictly increasing numbers or, with `origin` and `unit`, dates.
    values : array_like (time, sensor)
        `values[i, j]` is what sensor `j` saw at `times[i]`; NaN and masked entries are missing. If the
        number of sensors changes, a list of rows.
    L : Sensors or list of Sensors
        From `point_values` or its like. A list has the sensors of each time.
    covariance : float, array_like, UFL expression or list, optional
        `Σ`: a variance, one for each sensor, or a matrix; or a list with one of these for each time. Beside
        `Poisson`, `StudentT` or a likelihood of your own, it belongs to the Gaussian stand-in, and is needed
        only if that has no variances.
        It may be NaN or masked where the value is missing. It may be, or hold, expressions of Constants,
        such as `noise**2`. Every method reads their present values, and those among the model's
        `parameters` can be estimated.
    likelihood : Likelihood, callable or dict, optional
        For other noise: `Poisson`, `Censored` or their like, your own `Likelihood`, or a function of
        `(values, predicted)` as in `Likelihood.log_density`. A dict gives one to each of its keys: a sensor's
        number or name, or a tuple or range of them. The other sensors are Gaussian, with `covariance`.
    origin, unit : optional
        The date of time 0, such as "2024-01-01", and the model's unit of time, such as "days".

    Attributes
    ----------
    times, values : ndarray
        Copies of what was given, with the times in the model's unit.
    clock : Clock or None
        If the data have dates, `clock.times(dates)` gives the model's times and `clock.dates(times)` dates.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [np.nan, 0.4]], L, covariance=0.01)
    >>> data
    <Observations: 2 times from 0.5 to 1, 4 values, 1 missing>
    >>> data[1:].values
    array([[nan, 0.4]])
    """

    _reading: Sequence[tuple[str, str]] = ()  # each role and its columns, if `read_observations` made these

    def __init__(
        self,
        times: Any,
        values: Any,
        L: Sensors | Sequence[Sensors],
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        origin: Any = None,
        unit: Any = None,
    ) -> None:
        times, self.clock = Clock.given(origin, unit).read_argument(times)
        self.times = checks.increasing("times", times)
        if not len(self.times):
            raise ValueError("there must be at least one observation time")
        self.L = L
        self.covariance = covariance
        self.likelihood = as_likelihood(likelihood)
        self._sensors = sensors_by_time(L, len(self.times))
        counts = [len(L)] * len(self.times) if isinstance(L, Sensors) else list(map(len, self._sensors))
        names = L.names if isinstance(L, Sensors) else None
        self.values: Any = _values(labelled.in_order(values, names), counts)
        in_order = labelled.in_order(covariance, names)
        self._noise = ObservationNoise(self.times, self.values, self._sensors, in_order, self.likelihood)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        L: Sensors,
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        origin: Any = None,
        unit: Any = None,
        header: bool | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
    ) -> "Observations":
        """Read a text file with a column of times and one for each sensor.

        Named sensors are matched to the header by name, and others take the columns in order. Empty cells,
        NA and NaN are missing values. The options from `header` on are detected; if the file is ambiguous,
        an error names the one to give. Every rank of the mesh must call this.

        Parameters
        ----------
        path : str or path
            The file.
        L, covariance, likelihood
            As for `Observations`, with the same sensors at every time.
        origin, unit : optional
            Needed if the times are dates: the date of time 0, such as "2024-01-01", and the model's unit of
            time, such as "days". Times that are numbers take them only if the column's name says what they
            count, as "time (hours)" does.
        header : bool, optional
            Whether a row names the columns.
        encoding, delimiter, decimal : str, optional
            The file's encoding, the character between cells, and the decimal mark, "." or ",".
        date_format : str, optional
            As for `strptime`, such as "%d/%m/%Y".

        Returns
        -------
        Observations

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> with open("data.csv", "w") as file:
        ...     print("date;left;right", "2024-01-02;0,1;0,2", "2024-01-04;NA;0,4", sep="\\n", file=file)
        >>> data = fg.Observations.from_csv("data.csv", L, 0.01, origin="2024-01-01", unit="days")
        >>> data.times
        array([1., 3.])
        >>> data.values
        array([[0.1, 0.2],
               [nan, 0.4]])
        """
        layout, clock = _layout(L), Clock.given(origin, unit)
        spelling = Spelling(encoding, delimiter, decimal, date_format, header=header)
        with together(L.V.comm):
            try:
                table = _timed(wide.of_text(Path(path), spelling, layout, clock.has_zone), clock)
            except ValueError as error:
                raise ValueError(f"{os.fspath(path)}: {error}") from None
        return cls._from_table(*table, L, covariance, likelihood)

    @classmethod
    def from_pandas(
        cls,
        frame: Any,
        L: Sensors,
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        origin: Any = None,
        unit: Any = None,
    ) -> "Observations":
        """Take the data from a pandas object, whose columns are matched to the sensors as by `from_csv`.

        Parameters
        ----------
        frame : pandas.DataFrame or pandas.Series
            With the times in a column named "time", or else in its index.
        L, covariance, likelihood, origin, unit
            As for `from_csv`.

        Returns
        -------
        Observations

        Examples
        --------
        >>> import pandas as pd
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> frame = pd.DataFrame({"time": [1, 2], "left": [0.1, 0.3], "right": [0.2, None]})
        >>> fg.Observations.from_pandas(frame, L, covariance=0.01)
        <Observations: 2 times from 1 to 2, 4 values, 1 missing>
        """
        clock = Clock.given(origin, unit)
        table = _timed(wide.of_frame(frame, _layout(L), clock.has_zone), clock)
        return cls._from_table(*table, L, covariance, likelihood)

    @classmethod
    def from_xarray(
        cls,
        array: Any,
        L: Sensors,
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        origin: Any = None,
        unit: Any = None,
    ) -> "Observations":
        """Take the data from an xarray object, whose sensors are matched as by `from_csv`.

        The CF conventions are followed, whether or not xarray has decoded them: calendars, times such as
        "days since 1950-01-01", fill values, valid ranges and packed values.

        Parameters
        ----------
        array : xarray.DataArray or xarray.Dataset
            An array over "time" and the sensors, or a dataset with a variable for each sensor.
        L, covariance, likelihood, origin, unit
            As for `from_csv`.

        Returns
        -------
        Observations

        Examples
        --------
        >>> import xarray
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> array = xarray.DataArray([[0.1, 0.2]], {"time": [1.0], "sensor": ["left", "right"]})
        >>> fg.Observations.from_xarray(array, L, covariance=0.01).values
        array([[0.1, 0.2]])
        """
        table = _timed(wide.of_array(array, _layout(L)), Clock.given(origin, unit))
        return cls._from_table(*table, L, covariance, likelihood)

    @classmethod
    def _from_table(
        cls,
        times: np.ndarray,
        values: np.ndarray,
        clock: Clock | None,
        L: Any,
        covariance: Any,
        likelihood: AnyLikelihood,
    ) -> "Observations":
        data = cls(times, values, L, covariance, likelihood=likelihood)
        data.clock = clock
        return data

    def merge(self, *others: "Observations") -> "Observations":
        """These observations and others, as one data set. Each keeps its sensors, times and noise.

        The noise of one is independent of the others'. The columns are those of each in turn, with missing
        values at the times that it lacks. A name that an earlier one has gets a number, as in "pier (2)".

        Parameters
        ----------
        *others : Observations
            On the same function space. Those that have dates must have the same origin and unit.

        Returns
        -------
        Observations

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> gauge = fg.Observations([1.0, 2.0], [0.1, 0.2], fg.point_values(V, [0.25]), 0.01)
        >>> trap = fg.Observations([2.0, 3.0], [7, 0], fg.point_values(V, [0.75]), likelihood=fg.Poisson())
        >>> gauge.merge(trap).values
        array([[0.1, nan],
               [0.2, 7. ],
               [nan, 0. ]])
        """
        for other in others:
            checks.instance("what is merged", other, Observations, "an fg.Observations")
        merged = merging.Merged([self, *others])
        data = Observations(
            merged.times,
            merged.values(),
            merged.sensors(),
            merged.covariance(),
            likelihood=merged.likelihood(),
        )
        data.clock = merged.clock
        return data

    def to_pandas(self, *, long: bool | None = None, dates: bool | None = None) -> pd.DataFrame:
        """A copy of the values as a table.

        Parameters
        ----------
        long : bool, optional
            Whether it has a row to a measurement, as it has by default if the sensors change in time.
            Otherwise it has the times in its index, and a column for each sensor.
        dates : bool, optional
            Whether the times are given as dates. By default a long table has dates if the data have.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> fg.Observations([1.0], [[0.1, 0.2]], L, 0.01).to_pandas().loc[1.0].tolist()
        [0.1, 0.2]
        """
        return export.to_pandas(self, long, dates)

    def to_xarray(self, *, long: bool | None = None, dates: bool | None = None) -> Any:
        """A copy of the values as a labelled array.

        Parameters
        ----------
        long, dates : bool, optional
            As for `to_pandas`.

        Returns
        -------
        xarray.DataArray
            Over "time" and "sensor", or if it is long over "obs".

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> fg.Observations([1.0], [[0.1, 0.2]], L, 0.01).to_xarray().dims
        ('time', 'sensor')
        """
        return export.to_xarray(self, long, dates)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Any) -> "Observations":
        chosen = np.atleast_1d(np.arange(len(self))[which])
        L = self.L if isinstance(self.L, Sensors) else [self._sensors[i] for i in chosen]
        covariance = self._noise.covariance_at(chosen, self.covariance)
        likelihood = self._noise.likelihood_at(chosen)
        values = [self.values[i] for i in chosen]
        subset = Observations(self.times[chosen], values, L, covariance, likelihood=likelihood)
        subset.clock = self.clock
        return subset

    def __repr__(self) -> str:
        missing = sum(np.isnan(row).sum() for row in self.values)
        size = sum(map(len, self.values))
        span = f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"<Observations: {len(self)} times from {span}, {size} values, {missing} missing>"

    def __str__(self) -> str:
        if not self._reading:
            return repr(self)
        values = np.concatenate(list(self.values))
        lines = [*self._reading, ("values run", f"from {np.nanmin(values):g} to {np.nanmax(values):g}")]
        if self.clock is not None:
            first, last = self.clock.dates(self.times[[0, -1]])
            lines.append(("dates run", f"from {first} to {last}"))
        return "\n".join([repr(self), *(f"  {role:<12} {text}" for role, text in lines)])

    def _datum(self, i: int) -> Datum:
        return self._datum_from(i, self.values[i].copy())

    def _datum_from(self, i: int, row: np.ndarray) -> Datum:
        seen = np.flatnonzero(~np.isnan(row))
        read = Live(partial(self._noise.snapshot, i, row), self._noise.constants(i))
        noise = read()
        dependence = Dependence(read, noise, noise) if read.constants else None
        rows = self._sensors[i].rows
        if len(seen) < len(row):
            rows = rows[seen]
        time = float(self.times[i])
        is_gaussian = self._noise.gaussian_among(i, seen)
        return Datum(
            time,
            seen,
            rows,
            row[seen],
            noise.target,
            noise.covariance,
            noise.non_gaussian,
            dependence,
            len(row),
            is_gaussian,
            Provenance(self._sensors[i], partial(self._datum_from, i)),
        )


def _layout(L: Sensors) -> Layout:
    checks.instance("L", L, Sensors, "sensors, from fg.point_values or its like")
    return Layout(len(L), L.names)


def _timed(table: wide.Wide, clock: Clock) -> tuple[np.ndarray, np.ndarray, Clock | None]:
    """The table's times in the model's unit, its values, and the clock to keep."""
    times, kept = clock.read_table(table.times)
    table.check(times)
    return times, table.values, kept


def each_datum(data: Observations, V: Any, t0: float) -> Iterator[Datum]:
    """The observations one by one, once they are seen to suit this space and start."""
    checks.instance("data", data, Observations, "an fg.Observations")
    if any(sensors.V != V for sensors in data._sensors):
        raise ValueError("the sensors were made for another function space than the model's")
    if data.times[0] < t0:
        raise ValueError(f"the first observation, at time {data.times[0]}, is before the start t0 = {t0}")
    return map(data._datum, range(len(data)))


def fingerprint(datum: Datum) -> str:
    """A digest of what every rank should agree on."""
    values = datum.values.astype(np.float32)
    covariance = datum.covariance.astype(np.float32)
    marks = datum.likelihood._marks(datum.sensors)
    rounded = [np.clip(np.nan_to_num(mark, nan=-1.0), -1e38, 1e38).astype(np.float32) for mark in marks]
    windows = [datum.windows] if datum.is_averaged else []
    return digest(datum.time, datum.sensors, values, covariance, *rounded, *windows)


def sensors_by_time(L: Any, count: int) -> list[Sensors]:
    sensors = list(L) if isinstance(L, (list, tuple)) else [L] * count
    distinct = sensors if isinstance(L, (list, tuple)) else sensors[:1]
    for entry in distinct:
        checks.instance("L", entry, Sensors, "sensors, from fg.point_values or its like, or a list of them")
    if len(sensors) != count:
        raise ValueError(f"L lists the sensors of {len(sensors)} times, but there are {count} times")
    if any(entry.V is not sensors[0].V and entry.V != sensors[0].V for entry in distinct):
        raise ValueError("all the sensors must be made for one function space")
    return sensors


def _values(values: Any, counts: list[int]) -> Any:
    """An array (time, sensor), or a list of rows if the `counts` of sensors differ."""
    if len(set(counts)) > 1:
        rows = [np.atleast_1d(as_floats("each row of values", row)) for row in values]
        if [row.shape for row in rows] != [(count,) for count in counts]:
            raise ValueError(
                f"the rows of values have lengths {[len(row) for row in rows]}, but L has {counts} sensors"
            )
        return rows
    array = as_floats("values", values)
    shape = (len(counts), counts[0])
    one_row_or_column = array.ndim <= 1 and 1 in shape and array.size == max(shape)
    if array.shape != shape and not one_row_or_column:
        raise ValueError(
            f"values has shape {array.shape}, but {shape[0]} times and {shape[1]} sensors need {shape}"
        )
    return array.reshape(shape)
