"""A user's data."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors
from ..runtime import checks
from ..runtime.parallel import digest, together
from . import tables
from .datum import Datum
from .layout import Layout
from .likelihoods import FromFunction, Likelihood

AnyLikelihood = Likelihood | Callable[[np.ndarray, np.ndarray], np.ndarray] | None


class Observations:
    """Data `y_i = L X(t_i) + ε_i`, with `ε_i ~ N(0, Σ)`, or with another law given `L X(t_i)`.

    The noise is independent between times. A slice, or an array of indices, gives the observations at
    those times. Under MPI every rank must give the same data.

    Parameters
    ----------
    times : array_like (time,)
        Strictly increasing.
    values : array_like (time, sensor)
        `values[i, j]` is what sensor `j` saw at `times[i]`; NaN is missing. If the number of sensors
        changes, a list of rows.
    L : Sensors or list of Sensors
        From `point_values` or its like. A list has the sensors of each time.
    covariance : float, array_like or list, optional
        `Σ`: a variance, one for each sensor, or a matrix; or a list with one of these for each time. With a
        `likelihood` it belongs to the Gaussian stand-in, and is needed only if that has no variances.
    likelihood : Likelihood or callable, optional
        For noise that is not Gaussian: `Poisson`, `StudentT`, your own `Likelihood`, or a function of
        `(values, predicted)` as in `Likelihood.log_density`.

    Attributes
    ----------
    times, values : ndarray
        Copies of what was given.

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
    ) -> None:
        self.times = checks.increasing("times", times)
        if not len(self.times):
            raise ValueError("there must be at least one observation time")
        self.L = L
        self.covariance = covariance
        self.likelihood = as_likelihood(likelihood)
        self._sensors = sensors_by_time(L, len(self.times))
        counts = [len(sensors) for sensors in self._sensors]
        self.values: Any = _values(values, counts)
        self._covariances = covariances_by_time(covariance, counts)
        for time, row, noise in zip(self.times, self.values, self._covariances, strict=True):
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
            A file of up to 50 MB.
        L, covariance, likelihood
            As for `Observations`, with the same sensors at every time.
        origin, unit : optional
            Needed if the times are dates: the date of time 0, such as "2024-01-01", and the model's unit of
            time, such as "days".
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
        return cls(table.times, table.values, L, covariance, likelihood=likelihood)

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
        return cls(table.times, table.values, L, covariance, likelihood=likelihood)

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
        if "time" not in getattr(array, "dims", ()) or len(array.dims) > 2:
            raise ValueError('an xarray object needs a dimension "time", and at most one other')
        is_dataset = hasattr(array, "data_vars")
        if is_dataset and len(array.dims) == 1:
            array = array.to_dataarray("sensor")
        elif is_dataset:
            array = array.to_dataarray().squeeze("variable")
        frame = array.transpose("time", ...).to_pandas()
        if "time" not in array.coords:
            raise ValueError('the dimension "time" has no coordinate')
        return cls.from_pandas(frame, L, covariance, likelihood=likelihood, origin=origin, unit=unit)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of the values as a table. The sensors must be the same at every time.

        Returns
        -------
        pandas.DataFrame
            With the times in its index, and a column for each sensor.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> fg.Observations([1.0], [[0.1, 0.2]], L, 0.01).to_pandas().loc[1.0].tolist()
        [0.1, 0.2]
        """
        if not isinstance(self.L, Sensors):
            raise ValueError("only observations by the same sensors at every time make a table")
        return pd.DataFrame(self.values, pd.Index(self.times, name="time"), self.L.names, copy=True)

    def to_xarray(self) -> Any:
        """A copy of the values as a labelled array. The sensors must be the same at every time.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> fg.Observations([1.0], [[0.1, 0.2]], L, 0.01).to_xarray().dims
        ('time', 'sensor')
        """
        import xarray  # slow to import

        frame = self.to_pandas()
        return xarray.DataArray(
            frame.to_numpy(copy=True),
            {"time": self.times, "sensor": list(frame.columns)},
            name="observations",
        )

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Any) -> "Observations":
        chosen = np.atleast_1d(np.arange(len(self))[which])
        L = self.L if isinstance(self.L, Sensors) else [self._sensors[i] for i in chosen]
        covariance = self.covariance
        if any(noise is not self._covariances[0] for noise in self._covariances):
            # As matrices, since a list of diagonals could be taken for one matrix.
            covariance = [_as_matrix(self._covariances[i]) for i in chosen]
        values = [self.values[i] for i in chosen]
        return Observations(self.times[chosen], values, L, covariance, likelihood=self.likelihood)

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

    def _datum(self, i: int) -> Datum:
        row = self.values[i]
        noise = self._covariances[i]
        seen = np.flatnonzero(~np.isnan(row))
        target, variances = self._stand_in(row)
        target = np.asarray(target, dtype=float)
        if not len(seen):
            covariance = np.zeros(0)
        elif noise is None:
            covariance = _covariance("the stand-in's variances", variances, len(seen))
        elif noise.ndim == 1:
            covariance = noise[seen]
        else:
            covariance = noise[np.ix_(seen, seen)]
        if target.shape != seen.shape or not np.isfinite(target).all():
            raise ValueError(
                f"the stand-in at time {self.times[i]} needs {len(seen)} finite values, not {target}"
            )
        rows = self._sensors[i].rows
        if len(seen) < len(row):
            rows = rows[seen]
        return Datum(float(self.times[i]), seen, rows, row[seen], target, covariance, self.likelihood)


def _as_matrix(covariance: np.ndarray | None) -> np.ndarray | None:
    return np.diag(covariance) if covariance is not None and covariance.ndim == 1 else covariance


def _layout(L: Sensors, origin: Any, unit: Any) -> Layout:
    checks.instance("L", L, Sensors, "sensors, from fg.point_values or its like")
    return Layout(len(L), L.names, origin, unit)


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
    for entry in sensors:
        checks.instance("L", entry, Sensors, "sensors, from fg.point_values or its like, or a list of them")
    if len(sensors) != count:
        raise ValueError(f"L lists the sensors of {len(sensors)} times, but there are {count} times")
    if any(entry.V != sensors[0].V for entry in sensors):
        raise ValueError("all the sensors must be made for one function space")
    return sensors


def _values(values: Any, counts: list[int]) -> Any:
    """An array (time, sensor), or a list of rows if the `counts` of sensors differ."""
    if len(set(counts)) > 1:
        rows = [np.atleast_1d(checks.array("each row of values", row)) for row in values]
        if [row.shape for row in rows] != [(count,) for count in counts]:
            raise ValueError(
                f"the rows of values have lengths {[len(row) for row in rows]}, but L has {counts} sensors"
            )
        return rows
    array = checks.array("values", values)
    shape = (len(counts), counts[0])
    one_row_or_column = array.ndim <= 1 and 1 in shape and array.size == max(shape)
    if array.shape != shape and not one_row_or_column:
        raise ValueError(
            f"values has shape {array.shape}, but {shape[0]} times and {shape[1]} sensors need {shape}"
        )
    return array.reshape(shape)


def _covariance(name: str, value: Any, count: int) -> np.ndarray:
    """A positive definite matrix, or the diagonal of one that has nothing else."""
    noise = checks.array(name, value)
    if noise.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"{name} has shape {noise.shape}, but {count} sensors need (), ({count},) or {(count, count)}"
        )
    if not np.isfinite(noise).all():
        raise ValueError(f"{name} must be finite")
    if noise.ndim < 2 or not np.any(noise - np.diag(noise.diagonal())):
        noise = np.array(noise.diagonal() if noise.ndim == 2 else np.broadcast_to(noise, count))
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


def covariances_by_time(covariance: Any, counts: list[int]) -> Sequence[np.ndarray | None]:
    """The checked covariance of each time, given the number of sensors at each."""
    if covariance is None:
        return [None] * len(counts)
    try:
        shape = np.shape(covariance)
    except ValueError:  # entries of different shapes
        shape = (len(covariance), -1)
    times = len(counts)
    width = counts[0] if len(set(counts)) == 1 else 0
    if shape == (times,) == (width,) and np.ptp(covariance):
        raise ValueError(
            f"with {times} times and {times} sensors, a list of variances is ambiguous. "
            "For one for each sensor give "
            "np.diag(variances); for one for each time give [v * np.eye(sensors) for v in variances]"
        )
    if shape[:1] == (times,) and shape not in ((width,), (width, width)):
        return [_covariance(f"covariance[{i}]", covariance[i], count) for i, count in enumerate(counts)]
    shared = {count: _covariance("covariance", covariance, count) for count in sorted(set(counts))}
    return [shared[count] for count in counts]
