"""A user's data."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors
from ..runtime import checks
from ..runtime.parallel import digest, together
from . import export, labelled, tables
from .clock import Clock
from .datum import Datum, Law, Origin
from .layout import Layout
from .likelihoods import FromFunction, Likelihood, snapshots
from .live import Live
from .packing import as_floats

AnyLikelihood = Likelihood | Callable[[np.ndarray, np.ndarray], np.ndarray] | None


class ByTime(list[Any]):
    """A covariance for each time. A plain list of diagonals could be taken for one matrix."""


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
        `Σ`: a variance, one for each sensor, or a matrix; or a list with one of these for each time. With a
        `likelihood` it belongs to the Gaussian stand-in, and is needed only if that has no variances.
        It may be NaN or masked where the value is missing. It may be, or hold, expressions of Constants,
        such as `noise**2`. Every method reads their present values, and those among the model's
        `parameters` can be estimated.
    likelihood : Likelihood or callable, optional
        For noise that is not Gaussian: `Poisson`, `StudentT`, your own `Likelihood`, or a function of
        `(values, predicted)` as in `Likelihood.log_density`.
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
        is_array = isinstance(self.values, np.ndarray)
        seen = ~np.isnan(self.values) if is_array else [~np.isnan(row) for row in self.values]
        self._given = Live.of("covariance", labelled.in_order(covariance, names))
        may_change = bool(self._given.constants)
        self._covariances = self._given.then(partial(covariances_by_time, seen=seen, may_change=may_change))
        self._likelihood = snapshots(self.likelihood)
        noises = self._covariances()
        every_value = self.values if is_array else np.concatenate(self.values)
        if self.likelihood is None and noises[0] is not None and not np.isinf(every_value).any():
            return  # nothing is left to check time by time
        for time, row, noise in zip(self.times, self.values, noises, strict=True):
            if np.isinf(row).any():
                raise ValueError(f"sensor {np.isinf(row).argmax()} has an infinite value at time {time}")
            if self.likelihood is not None:
                self.likelihood.check(row)
            if noise is None and (self.likelihood is None or self._stand_in(row)[1] is None):
                raise ValueError(
                    "covariance is needed: that of the noise, or of a Gaussian stand-in for the likelihood"
                )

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
        layout = _layout(L, origin, unit)
        with together(L.V.comm):
            try:
                table = tables.read_file(
                    Path(path),
                    layout,
                    header=header,
                    encoding=encoding,
                    delimiter=delimiter,
                    decimal=decimal,
                    date_format=date_format,
                )
            except ValueError as error:
                raise ValueError(f"{os.fspath(path)}: {error}") from None
        return cls._from_table(table, L, covariance, likelihood)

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
        table = tables.read_frame(frame, _layout(L, origin, unit))
        return cls._from_table(table, L, covariance, likelihood)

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
        table = labelled.read_array(array, _layout(L, origin, unit))
        return cls._from_table(table, L, covariance, likelihood)

    @classmethod
    def _from_table(
        cls, table: tables.Table, L: Any, covariance: Any, likelihood: AnyLikelihood
    ) -> "Observations":
        data = cls(table.times, table.values, L, covariance, likelihood=likelihood)
        data.clock = table.clock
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
        covariance = self.covariance
        present = self._covariances()
        varies = any(noise is not present[0] for noise in present)
        as_many_times_as_sensors = len(chosen) == len(self._sensors[0])
        if varies or (as_many_times_as_sensors and np.ndim(self._given()) == 1):
            picked = self._covariances.then(lambda by_time: ByTime(by_time[i] for i in chosen))
            covariance = picked if picked.constants else picked()
        values = [self.values[i] for i in chosen]
        subset = Observations(self.times[chosen], values, L, covariance, likelihood=self.likelihood)
        subset.clock = self.clock
        return subset

    def __repr__(self) -> str:
        missing = sum(np.isnan(row).sum() for row in self.values)
        size = sum(map(len, self.values))
        span = f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"<Observations: {len(self)} times from {span}, {size} values, {missing} missing>"

    def _stand_in(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        seen = np.flatnonzero(~np.isnan(row))
        if self.likelihood is None:
            return row[seen], None
        return self.likelihood.stand_in(row[seen], seen)

    def _law(self, i: int, row: np.ndarray) -> Law:
        noise = self._covariances()[i]
        seen = np.flatnonzero(~np.isnan(row))
        target, variances = self._stand_in(row)
        target = np.asarray(target, dtype=float)
        if not len(seen):
            covariance = np.zeros(0)
        elif noise is None:
            covariance = _covariance("the stand-in's variances", variances, np.ones(len(seen), dtype=bool))
        elif noise.ndim == 1:
            covariance = noise[seen]
        else:
            covariance = noise[np.ix_(seen, seen)]
        if target.shape != seen.shape or not np.isfinite(target).all():
            raise ValueError(
                f"the stand-in at time {self.times[i]} needs {len(seen)} finite values, not {target}"
            )
        return Law(target, covariance, self._likelihood())

    def _datum(self, i: int) -> Datum:
        row = self.values[i].copy()
        seen = np.flatnonzero(~np.isnan(row))
        read = Live(partial(self._law, i, row), {*self._covariances.constants, *self._likelihood.constants})
        law = read()
        origin = Origin(read, law, law) if read.constants else None
        rows = self._sensors[i].rows
        if len(seen) < len(row):
            rows = rows[seen]
        time = float(self.times[i])
        return Datum(time, seen, rows, row[seen], law.target, law.covariance, law.likelihood, origin)


def _layout(L: Sensors, origin: Any, unit: Any) -> Layout:
    checks.instance("L", L, Sensors, "sensors, from fg.point_values or its like")
    return Layout(len(L), L.names, Clock.given(origin, unit))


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
    return digest(datum.time, datum.sensors, values, covariance)


def as_likelihood(likelihood: AnyLikelihood) -> Likelihood | None:
    if likelihood is None or isinstance(likelihood, Likelihood):
        return likelihood
    if not callable(likelihood) or isinstance(likelihood, type):
        raise TypeError(
            f"likelihood must be a function, or an object such as fg.Poisson(), not {likelihood!r}"
        )
    return FromFunction(likelihood)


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


def _covariance(name: str, value: Any, seen: np.ndarray) -> np.ndarray:
    """A matrix, or its diagonal if that is all. Only the part for the sensors `seen` is checked."""
    noise = as_floats(name, value)
    count = len(seen)
    if noise.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"{name} has shape {noise.shape}, but {count} sensors need (), ({count},) or {(count, count)}"
        )
    if noise.ndim < 2:
        noise = np.array(np.broadcast_to(noise, count))
    if not seen.any():
        return noise
    used = _definite(name, noise[seen] if noise.ndim == 1 else noise[np.ix_(seen, seen)])
    return noise.diagonal().copy() if used.ndim < noise.ndim else noise


def _definite(name: str, noise: np.ndarray) -> np.ndarray:
    """A positive definite matrix, or the diagonal of one that has nothing else."""
    count = len(noise)
    if not np.isfinite(noise).all():
        raise ValueError(f"{name} must be finite, and not masked, wherever there is a value")
    if noise.ndim < 2 or not np.any(noise - np.diag(noise.diagonal())):
        noise = noise.diagonal() if noise.ndim == 2 else noise
        if noise.min() <= 0:
            raise ValueError(f"{name} is not positive definite: it has the variance {noise.min()}")
        return noise
    if abs(noise - noise.T).max() > 1e-10 * abs(noise).max():
        raise ValueError(f"{name} must be symmetric and positive definite, but is not symmetric")
    scales = np.sqrt(abs(noise.diagonal()))
    if not scales.all() or np.linalg.eigvalsh(noise / np.outer(scales, scales))[0] <= 1e-14 * count:
        raise ValueError(
            f"{name} is not positive definite: its least eigenvalue is {np.linalg.eigvalsh(noise)[0]:.3g}"
        )
    return noise


def covariances_by_time(
    covariance: Any, seen: np.ndarray | list[np.ndarray], may_change: bool
) -> Sequence[np.ndarray | None]:
    """The checked covariance of each time, given which sensors have a value at each."""
    counts = [seen.shape[1]] * len(seen) if isinstance(seen, np.ndarray) else list(map(len, seen))
    if covariance is None:
        return [None] * len(counts)
    if isinstance(covariance, ByTime):
        return _each_checked(covariance, seen)
    try:
        covariance = as_floats("covariance", covariance)
        shape = covariance.shape
    except ValueError:
        if not isinstance(covariance, (list, tuple, np.ndarray)):
            raise
        shape = (len(covariance), -1)  # entries of different shapes
    times = len(counts)
    width = counts[0] if len(set(counts)) == 1 else 0
    if shape == (times,) == (width,) and (np.ptp(covariance) or (may_change and times > 1)):
        raise ValueError(
            f"with {times} times and {times} sensors, a list of variances is ambiguous. "
            "For one for each sensor give "
            "np.diag(variances); for one for each time give [v * np.eye(sensors) for v in variances]"
        )
    is_by_time = shape[:1] == (times,) and shape not in ((width,), (width, width))
    if shape == (times, times) == (width, width):
        # A matrix, unless it has gaps that no matrix could have and a table of variances can.
        gaps = np.isnan(covariance)
        ever = np.any(seen, axis=0)
        is_no_matrix = gaps[np.ix_(ever, ever)].any() or np.any(gaps != gaps.T)
        is_by_time = bool(is_no_matrix) and not gaps[np.array(seen)].any()
    if is_by_time:
        return _each_checked(covariance, seen)
    if isinstance(seen, np.ndarray):
        return [_covariance("covariance", covariance, np.asarray(seen.any(axis=0)))] * times
    ever_seen: dict[int, np.ndarray] = {}  # by the number of sensors
    for row in seen:
        ever_seen[len(row)] = ever_seen.get(len(row), row) | row
    shared = {count: _covariance("covariance", covariance, ever_seen[count]) for count in sorted(ever_seen)}
    return [shared[count] for count in counts]


def _each_checked(covariances: Any, seen: np.ndarray | list[np.ndarray]) -> list[np.ndarray]:
    """Variances for every time and sensor are checked all at once, which is far quicker."""
    pairs = zip(covariances, seen, strict=True)
    if all(type(noise) is np.ndarray and noise.shape == row.shape for noise, row in pairs):
        variances = np.concatenate(covariances, dtype=float)
        used = variances[np.concatenate(seen)]
        if np.all((used > 0) & np.isfinite(used)):
            return np.split(variances, np.cumsum([len(row) for row in seen])[:-1])
    return [_covariance(f"covariance[{i}]", covariances[i], row) for i, row in enumerate(seen)]
