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
from .likelihoods import FromFunction, Likelihood

AnyLikelihood = Likelihood | Callable[[np.ndarray, np.ndarray], np.ndarray] | None


class Observations:
    """`values[i, j]` is what sensor `j` of `L` saw at `times[i]`; NaN is missing.

    L: sensors, or a list with the sensors of each time. If their numbers differ, `values` is a list of rows.
    covariance: `Σ` of the Gaussian noise: a variance, one for each sensor, or a matrix; or a list with one of
        these for each time.
    likelihood: for other noise: `Poisson`, `StudentT`, your own `Likelihood`, or a function of `(values,
        predicted)` as in `Likelihood.log_density`. `covariance` then belongs to the Gaussian stand-in.

    A slice, or an array of indices, gives the observations at those times.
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
        self.L, self.covariance, self.likelihood = L, covariance, as_likelihood(likelihood)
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
        """Read a column of times and one for each sensor, from a text file of up to 50 MB.

        Named sensors are matched to the header by name, and others take the columns in order. Empty cells, NA
        and NaN are missing values. Dates need an `origin`, such as "2024-01-01", and a `unit`, such as
        "days". The other arguments are detected; an error names the one to give if the file is ambiguous.
        """
        layout = _layout(L, origin, unit)
        with together(L.V.comm):
            try:
                times, values = tables.read_file(
                    Path(path), layout, header=header, encoding=encoding, delimiter=delimiter,
                    decimal=decimal, date_format=date_format,
                )  # fmt: skip
            except ValueError as error:
                raise ValueError(f"{os.fspath(path)}: {error}") from None
        return cls(times, values, L, covariance, likelihood=likelihood)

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
        """As `from_csv`, from a DataFrame or Series with the times in its index, or in a column named
        "time"."""
        return cls(*tables.read_frame(frame, _layout(L, origin, unit)), L, covariance, likelihood=likelihood)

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
        """From a DataArray over "time" and the sensors, or a Dataset with a variable for each sensor."""
        if "time" not in getattr(array, "dims", ()) or len(array.dims) > 2:
            raise ValueError('an xarray object needs a dimension "time", and at most one other')
        if hasattr(array, "data_vars"):
            array = (
                array.to_dataarray("sensor")
                if len(array.dims) == 1
                else array.to_dataarray().squeeze("variable")
            )
        frame = array.transpose("time", ...).to_pandas()
        if "time" not in array.coords:
            raise ValueError('the dimension "time" has no coordinate')
        return cls.from_pandas(frame, L, covariance, likelihood=likelihood, origin=origin, unit=unit)

    def to_pandas(self) -> pd.DataFrame:
        if not isinstance(self.L, Sensors):
            raise ValueError("only observations by the same sensors at every time make a table")
        return pd.DataFrame(self.values, pd.Index(self.times, name="time"), self.L.names, copy=True)

    def to_xarray(self) -> Any:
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
            covariance = [
                np.diag(c) if c is not None and c.ndim == 1 else c
                for c in map(self._covariances.__getitem__, chosen)
            ]
        values = [self.values[i] for i in chosen]
        return Observations(self.times[chosen], values, L, covariance, likelihood=self.likelihood)

    def __repr__(self) -> str:
        missing = sum(np.isnan(row).sum() for row in self.values)
        size, span = sum(map(len, self.values)), f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"<Observations: {len(self)} times from {span}, {size} values, {missing} missing>"

    def _stand_in(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        seen = np.flatnonzero(~np.isnan(row))
        return (row[seen], None) if self.likelihood is None else self.likelihood.stand_in(row[seen], seen)

    def _datum(self, i: int) -> Datum:
        row, rows, noise = self.values[i], self._sensors[i].rows, self._covariances[i]
        seen, (target, covariance) = np.flatnonzero(~np.isnan(row)), self._stand_in(row)
        if noise is not None:
            covariance = noise[seen] if noise.ndim == 1 or not len(seen) else noise[np.ix_(seen, seen)]
        target, covariance = np.asarray(target, dtype=float), np.asarray(covariance, dtype=float)
        if not len(seen):
            covariance = np.zeros(0)
        elif noise is None:
            covariance = _covariance("the stand-in's variances", covariance, len(seen))
        if target.shape != seen.shape or not np.isfinite(target).all():
            raise ValueError(
                f"the stand-in at time {self.times[i]} needs {len(seen)} finite values, not {target}"
            )
        rows = rows if len(seen) == len(row) else rows[seen]
        return Datum(float(self.times[i]), seen, rows, row[seen], target, covariance, self.likelihood)


def _layout(L: Sensors, origin: Any, unit: Any) -> tables.Layout:
    checks.instance("L", L, Sensors, "sensors, from fg.point_values or its like")
    return tables.Layout(len(L), L.names, origin, unit)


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
    return digest(
        datum.time, datum.sensors, *(array.astype(np.float32) for array in (datum.values, datum.covariance))
    )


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
    if len(set(counts)) > 1:
        rows = [np.atleast_1d(checks.array("each row of values", row)) for row in values]
        if [row.shape for row in rows] != [(count,) for count in counts]:
            raise ValueError(
                f"the rows of values have lengths {[len(row) for row in rows]}, but L has {counts} sensors"
            )
        return rows
    array, shape = checks.array("values", values), (len(counts), counts[0])
    if array.shape != shape and not (array.ndim <= 1 and 1 in shape and array.size == max(shape)):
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
    if covariance is None:
        return [None] * len(counts)
    try:
        shape = np.shape(covariance)
    except ValueError:  # entries of different shapes
        shape = (len(covariance), -1)
    times, width = len(counts), counts[0] if len(set(counts)) == 1 else 0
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
