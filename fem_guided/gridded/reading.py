"""Gridded fields as Functions, time series and observations."""

from typing import Any

import numpy as np

from ..data.clock import Clock
from ..data.observations import AnyLikelihood, ByTime, Observations
from ..equation.sensors import Sensors
from ..equation.time_series import TimeSeries
from ..fem.space import Space
from ..runtime import checks
from ..runtime.parallel import together
from ..tables.cf import with_limits_settled
from .field import Field
from .grid import Grid, Names
from .interpolation import Interpolation
from .sampling import Sampling


def from_grid(
    V: Any,
    array: Any,
    *,
    fill: float | str | None = None,
    coordinates: Names = None,
    origin: Any = None,
    unit: Any = None,
) -> Any:
    """A gridded field as a Function or, if it has several times, as a `TimeSeries` of Functions.

    It is interpolated linearly to the nodes of `V`. Every rank of the mesh must call this.

    Parameters
    ----------
    V : function space
        Of any element, on a mesh in one to three dimensions or on a sphere.
    array : xarray.DataArray, or a list with one for each component
        A Dataset will do if one variable lies on its grid. On a sphere, two arrays for a vector of three
        components are its eastward and northward parts.
    fill : number or "nearest", optional
        For nodes outside the grid, or in a cell without a value: this number, or the value of the nearest
        cell that has one. By default such nodes are an error.
    coordinates : list of str, optional
        The array's coordinate for each axis of the mesh; on a sphere the longitude and the latitude. By
        default they are found by their names, such as "x" or "lon", or by their CF attributes.
    origin, unit : optional
        Needed if the times are dates, as for `Observations.from_csv`.

    Returns
    -------
    Function or TimeSeries

    Examples
    --------
    >>> import xarray
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> depth = xarray.DataArray([[10.0, 20.0], [30.0, 40.0]], {"y": [1.0, 0.0], "x": [0.0, 1.0]})
    >>> fg.point_values(V, [(0.0, 0.0), (0.5, 1.0)])(fg.from_grid(V, depth))
    array([30., 15.])
    """
    space = Space(V)
    if isinstance(fill, str):
        checks.choice("fill", fill, ["nearest"])
    elif fill is not None:
        fill = checks.number("fill", fill)
    fields = _components(space, array, coordinates)
    count = len(space.nodal.components)
    is_tangent = (len(fields), count, len(V)) == (2, 3, 1) and fields[0].grid.on_sphere
    if len(fields) != count and not is_tangent:
        raise ValueError(f"V has {count} components, and needs an array for each, not {len(fields)}")
    nodes = [space.nodal.nodes(index) for index in range(len(fields))]
    with together(space.comm):
        interpolations = [
            Interpolation(field.grid, own, not is_tangent) for field, own in zip(fields, nodes, strict=True)
        ]

    def function_at(index: int) -> Any:
        parts = [
            _at_nodes(space, field, index, interpolation, fill)
            for field, interpolation in zip(fields, interpolations, strict=True)
        ]
        if is_tangent:
            parts = _tangent(parts[0], parts[1], interpolations[0].coordinates)
        values = np.empty(space.nodal.size)
        for component, part in zip(space.nodal.components, parts, strict=True):
            values[component.rows] = part
        name = fields[0].array.name if count == 1 else None
        coefficients = values if space.is_nodal else space.from_nodal @ values
        return space.function(coefficients, None if name is None else str(name))

    if all(field.count == 1 for field in fields):
        return function_at(0)
    clock = Clock.given(origin, unit)
    times, *others = (field.times(clock)[0] for field in fields)
    if not all(np.array_equal(times, other) for other in others):
        raise ValueError("the arrays of the components must have the same times")
    order = np.argsort(times)
    return TimeSeries(checks.increasing("times", times[order]), [function_at(index) for index in order])


def _components(space: Space, array: Any, coordinates: Names) -> list[Field]:
    if "component" in getattr(array, "dims", ()):  # as `to_xarray` gives them
        array = [array.isel(component=index) for index in range(array.sizes["component"])]
    if not isinstance(array, (list, tuple)):
        return [Field("array", array, space.geometry, coordinates)]
    return [Field(f"array[{index}]", own, space.geometry, coordinates) for index, own in enumerate(array)]


def _at_nodes(
    space: Space, field: Field, index: int, interpolation: Interpolation, fill: float | str | None
) -> np.ndarray:
    when = f" at its time number {index}" if field.count > 1 else ""
    with together(space.comm):
        cells = field.values(index)
        if np.isnan(cells).all():
            raise ValueError(f"{field.name} has no value at all{when}")
        values = interpolation(cells)
        lacking = np.isnan(values)
        if fill is not None and lacking.any():
            values[lacking] = interpolation.nearest(cells, lacking) if fill == "nearest" else fill
    count = space.comm.allreduce(int(lacking.sum()))
    if not count or (fill is not None and _meets_grid(space, interpolation)):
        return values
    if fill is not None:
        raise ValueError(f"the grid of {field.name} misses the mesh: {field.grid.extents()}")
    example = np.concatenate(space.comm.allgather(interpolation.coordinates[lacking][:1]))[0]
    place = ", ".join(f"{name} = {value:g}" for name, value in zip(field.grid.names, example, strict=True))
    raise ValueError(
        f"{field.name} has no value{when} for {count} of the {space.comm.allreduce(len(values))} nodes, as "
        f"at {place}: they are in gaps or outside the grid ({field.grid.extents()}). "
        'Give fill="nearest", or a number'
    )


def _meets_grid(space: Space, interpolation: Interpolation) -> bool:
    return space.comm.allreduce(int(interpolation.inside.sum())) > 0


def _tangent(eastward: np.ndarray, northward: np.ndarray, degrees: np.ndarray) -> list[np.ndarray]:
    """The Cartesian components of a vector along the sphere."""
    longitude, latitude = np.radians(degrees.T)
    inward = northward * np.sin(latitude)
    return [
        -eastward * np.sin(longitude) - inward * np.cos(longitude),
        eastward * np.cos(longitude) - inward * np.sin(longitude),
        northward * np.cos(latitude),
    ]


def observations_from_grid(
    V: Any,
    array: Any,
    covariance: Any = None,
    *,
    component: int | None = None,
    likelihood: AnyLikelihood = None,
    coordinates: Names = None,
    origin: Any = None,
    unit: Any = None,
) -> Observations:
    """A gridded field as data: each cell is a sensor of the state at its centre.

    NaN is a missing value. Cells outside the mesh, and those that never have a value, are left out. The
    sensors are named like "lon=160.5 lat=-4.0". Every rank of the mesh must call this.

    Parameters
    ----------
    V : function space
        The space of the state.
    array : xarray.DataArray
        Over the time and the grid. A Dataset will do if one variable lies on its grid.
    covariance : float, UFL expression or xarray.DataArray, optional
        The variance of the noise: one for all, which may hold Constants, or an array on the same grid, with
        the same times or none.
    component : int, optional
        The component that is seen, on a vector or mixed space.
    likelihood
        As for `Observations`.
    coordinates, origin, unit
        As for `from_grid`.

    Returns
    -------
    Observations

    Examples
    --------
    The second cell never has a value, and the last is outside the mesh:

    >>> import xarray
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> values = [[0.1, np.nan, 0.3, 0.4], [np.nan, np.nan, 0.5, 0.6]]
    >>> array = xarray.DataArray(values, {"time": [1.0, 2.0], "x": [0.0, 0.5, 1.0, 1.5]})
    >>> data = fg.observations_from_grid(V, array, covariance=0.01)
    >>> data, data.L.names
    (<Observations: 2 times from 1 to 2, 4 values, 1 missing>, ('x=0.0', 'x=1.0'))
    """
    space = Space(V)
    component = space.component(component)
    field = Field("array", array, space.geometry, coordinates)
    times, clock = field.times(Clock.given(origin, unit))
    order = np.argsort(times)
    sampling = Sampling(space, field.grid.points(), field.grid.on_sphere)
    inside = np.flatnonzero(sampling.inside & ~field.grid.repeats())
    if not len(inside):
        raise ValueError(f"no cell of {field.name} lies in the mesh: {field.grid.extents()}")
    with together(space.comm):
        values = np.array([field.values(index)[inside] for index in order])
    is_seen = ~np.isnan(values).all(axis=0)
    if not is_seen.any():
        raise ValueError(f"{field.name} has no value at all within the mesh")
    cells = inside[is_seen]
    if hasattr(covariance, "coords") and covariance.dims:
        covariance = _variances(space, covariance, field, order, cells)
    L = _sensors(V, field.grid, cells, component, sampling.rows(space, component, cells))
    data = Observations(times[order], values[:, is_seen], L, covariance, likelihood=likelihood)
    data.clock = clock
    return data


def _variances(space: Space, array: Any, field: Field, order: np.ndarray, cells: np.ndarray) -> ByTime:
    """From an array whose labels are matched to the field's."""
    own = field.array
    try:
        array = array.sel({dim: own[dim] for dim in own.dims if dim in own.indexes and dim in array.indexes})
    except KeyError:
        raise ValueError(f"covariance lacks some of the cells or the times of {field.name}") from None
    array = array.squeeze([dim for dim in array.dims if dim not in own.dims and array.sizes[dim] == 1])
    if any(size != own.sizes.get(dim) for dim, size in array.sizes.items()):
        raise ValueError(f"covariance has the shape {dict(array.sizes)}, but the data {dict(own.sizes)}")
    array = with_limits_settled(array)
    with together(space.comm):
        return ByTime(field.values_of(array, index)[cells] for index in order)


def _sensors(V: Any, grid: Grid, cells: np.ndarray, component: int, rows: Any) -> Sensors:
    labels = grid.labels(cells)
    names = labels if len(set(labels)) == len(labels) else None
    points = grid.points()[cells]

    def rows_on(W: Any) -> Any:
        """On another space, or once the mesh has moved."""
        space = Space(W)
        sampling = Sampling(space, points, on_sphere=False)
        if not sampling.inside.all():
            raise ValueError(f"the mesh has moved away from the cell {labels[sampling.inside.argmin()]}")
        return sampling.rows(space, component, sampling.inside)

    return Sensors(V, rows, names, rows_on)
