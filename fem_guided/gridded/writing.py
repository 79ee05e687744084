"""Results and Functions as xarray objects, on a grid or at points."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

from ..data.clock import Clock
from ..fem.fields import coefficients, nodal_function
from ..fem.space import Space
from ..runs.results import Estimates
from ..runtime import checks
from ..runtime.parallel import total
from .grid import Names
from .sampling import Sampling
from .targets import Target, grid_target, point_target
from .times import time_name

_BETWEEN_NODES = "exact at the nodes of the mesh, and interpolated between them"


def to_xarray(
    result: Any,
    grid: Any = None,
    *,
    points: Any = None,
    labels: Mapping[str, Any] | None = None,
    components: Sequence[str] | None = None,
    coordinates: Names = None,
    clock: Clock | None = None,
) -> Any:
    """A result, or Functions, on a grid or at points, with the dates of the data. `to_netcdf` saves it.

    Every rank of the mesh must call this, and each gets the whole.

    Parameters
    ----------
    result
        That of any filter, smoother, sampler or forecast; or a Function; or a list of Functions, or of such
        lists; or a dict of any of these, by name.
    grid : xarray object or dict, optional
        An object whose coordinates are copied, such as the data; or the values along each axis, as in
        `{"x": [...], "y": [...]}`. Cells outside the mesh are NaN.
    points : dict, pandas.DataFrame or array_like, optional
        In place of a grid: stations, as `{name: point}`, as a table with a column for each coordinate, or as
        an array (station, axis). On a sphere a point may be `(longitude, latitude)`. A station outside the
        mesh is NaN.
    labels : dict, optional
        A name and the labels for each level of a list, as in `{"quantile": [0.05, 0.95]}`. For "time" a
        result stands for its times. A path that has `times` needs none.
    components : list of str, optional
        Names for the dimension "component", which a vector or mixed space adds.
    coordinates : list of str, optional
        As for `from_grid`.
    clock : optional
        The `clock` of the data, to date the times of what has none, such as a path or a result's `extra`.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        From a result a Dataset of "mean", "variance" and "sd", and for a sampler's unknown fields
        "name_mean" and so on. From a dict a Dataset, and from Functions a DataArray.

    Notes
    -----
    The variance is that of the state at a point, without a sensor's noise. Results hold it at the nodes, and
    between them it is interpolated. For linear elements that is an upper bound, which is close where
    neighbouring nodes are strongly correlated.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations(["2024-01-02"], [[0.3, 0.3]], L, 0.001, origin="2024-01-01", unit="days")
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.25)
    >>> fg.to_xarray(result, {"x": [0.25, 0.75, 1.25]})["mean"].sel(time="2024-01-02").values.round(2)
    array([0.3, 0.3, nan])
    >>> fg.to_xarray(result, points={"weir": 0.25})["sd"].dims
    ('time', 'station')
    """
    import xarray  # slow to import

    if (grid is None) == (points is None):
        raise ValueError("give either a grid or points=")
    if clock is not None:
        checks.instance("clock", clock, Clock, "the clock of some observations")
    space = Space(_first_function(result).function_space())
    if grid is None:
        target = point_target(points, space.geometry, coordinates)
    else:
        target = grid_target(grid, space.geometry, coordinates)
    time = (time_name(grid) if hasattr(grid, "coords") else None) or "time"
    writer = _Writer(space, target, dict(labels or {}), components, clock or _clock_of(result, labels), time)
    if isinstance(result, Estimates):
        return xarray.Dataset(writer.estimates(result, ""))
    if not isinstance(result, Mapping):
        return writer.functions(result).rename(_first_function(result).name())
    variables: dict[str, Any] = {}
    for name, entry in result.items():
        is_result = isinstance(entry, Estimates)
        variables |= writer.estimates(entry, f"{name}_") if is_result else {name: writer.functions(entry)}
    return xarray.Dataset(variables)


def _first_function(result: Any) -> fd.Function:
    if isinstance(result, fd.Function):
        return result
    if isinstance(result, Estimates):
        result = result.mean
    if isinstance(result, Mapping):
        result = list(result.values())
    if not isinstance(result, (list, tuple)):
        raise TypeError(
            f"result must be a result, a Function, or a list or dict of these, not {type(result).__name__}"
        )
    if not result:
        raise ValueError("there is nothing to write: the list, or the result, is empty")
    return _first_function(result[0])


def _clock_of(result: Any, labels: Mapping[str, Any] | None) -> Clock | None:
    """That of the first result here which has one."""
    entries = [*(result.values() if isinstance(result, Mapping) else [result]), *(labels or {}).values()]
    clocks = (Clock.of(getattr(entry, "settings", {})) for entry in entries)
    return next(filter(None, clocks), None)


class _Writer:
    """`time` is the name for the dimension of time."""

    def __init__(
        self,
        space: Space,
        target: Target,
        labels: dict[str, Any],
        components: Sequence[str] | None,
        clock: Clock | None,
        time: str,
    ) -> None:
        self._mesh = space.mesh
        self._target = target
        self._labels = labels
        self._components = components
        self._clock = clock
        self._time = time
        self._sampling = Sampling(space, target.points, target.on_sphere)
        if not self._sampling.inside.any():
            raise ValueError(f"nothing of the grid or the points lies in the mesh: {target.extents}")
        self._rows: dict[Any, list[Any]] = {}

    def estimates(self, result: Estimates, prefix: str) -> dict[str, Any]:
        variables = self._moments(result, prefix, {"time": result.times})
        for name, estimate in getattr(result, "fields", {}).items():
            variables |= self._moments(estimate, f"{prefix}{name}_", {})
        return variables

    def _moments(self, estimate: Any, prefix: str, labels: dict[str, Any]) -> dict[str, Any]:
        # An unknown field need not have the state's components.
        dimension = "component" if labels else f"{prefix}component"
        mean = self._array(estimate.mean, labels, dimension)
        variance = self._array(estimate.variance, labels, dimension).clip(min=0)
        return {
            f"{prefix}mean": mean,
            f"{prefix}variance": variance.assign_attrs(comment=_BETWEEN_NODES),
            f"{prefix}sd": np.sqrt(variance).assign_attrs(comment=_BETWEEN_NODES),
        }

    def functions(self, entry: Any) -> Any:
        """Each level of lists takes the next of the labels, unless it has its own times."""
        given = iter(self._labels.items())
        labels: dict[str, Any] = {}
        level = entry
        while isinstance(level, (list, tuple)) and level:
            if hasattr(level, "times") and "time" not in self._labels:
                name, values = "time", level.times
            else:
                name, values = next(given, (f"index_{len(labels)}" if labels else "index", range(len(level))))
            labels[name] = values.times if isinstance(values, Estimates) else values
            level = level[0]
        return self._array(entry, labels, "component")

    def _array(self, entry: Any, labels: dict[str, Any], component_name: str) -> Any:
        import xarray

        functions = _flattened(entry, labels)
        first = self._values(functions[0])
        values = np.empty((len(functions), *first.shape))
        for index, function in enumerate(functions):
            own = self._values(function) if index else first
            if own.shape != first.shape:
                raise ValueError("the Functions of a list must have the same number of components")
            values[index] = own

        axes = dict(self._axis(name, own) for name, own in labels.items())
        if len(first) > 1:
            names = self._components if component_name == "component" else None
            if names is not None and len(names) != len(first):
                raise ValueError(f"components has {len(names)} names, but the space has {len(first)}")
            axes[component_name] = list(range(len(first)) if names is None else names)
        if clashes := set(axes) & {*self._target.sizes, *self._target.coords}:
            raise ValueError(f"the grid has a coordinate {clashes.pop()!r} of its own: rename it")
        shape = (*map(len, axes.values()), *self._target.sizes.values())
        return xarray.DataArray(
            values.reshape(shape), axes | self._target.coords, (*axes, *self._target.sizes)
        )

    def _axis(self, name: str, values: Any) -> tuple[str, Any]:
        values = np.asarray(values)
        if name != "time":
            return name, values
        if self._clock is None or values.dtype.kind not in "iuf":
            return self._time, values
        dates = self._clock.dates(values)
        if isinstance(dates, pd.DatetimeIndex) and dates.tz is not None:
            dates = dates.tz_convert(None)  # NetCDF has no time zones, and is in UTC
        return self._time, dates

    def _values(self, function: fd.Function) -> np.ndarray:
        """Of shape (component, point)."""
        function = nodal_function(function)
        V = function.function_space()
        if V.mesh().unique() is not self._mesh:
            raise ValueError("all the Functions must be on one mesh")
        inside = self._sampling.inside
        if V not in self._rows:
            space = Space(V)
            self._rows[V] = [
                self._sampling.rows(space, index, inside) for index in range(len(space.components))
            ]
        own = coefficients(function)
        values = np.full((len(self._rows[V]), len(inside)), np.nan)
        values[:, inside] = total(V.comm, np.array([rows @ own for rows in self._rows[V]]))
        return values


def _flattened(entry: Any, labels: dict[str, Any]) -> list[fd.Function]:
    """The Functions of nested lists, each level of which is as long as its labels."""
    entries = [entry]
    for name, values in labels.items():
        for own in entries:
            if not isinstance(own, (list, tuple)) or len(own) != len(values):
                found = len(own) if isinstance(own, (list, tuple)) else f"a {type(own).__name__}"
                raise ValueError(f"{name!r} has {len(values)} labels, but the list has {found}")
        entries = [inner for own in entries for inner in own]
    for own in entries:
        checks.instance("each entry", own, fd.Function, "a Function")
    return entries
