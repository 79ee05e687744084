"""Where results are wanted: a grid or stations, in whichever form a user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..fem.geometry import Geometry
from ..runtime import checks
from .grid import Grid, Names, is_globe

_STATION_COLUMNS = ("station", "name", "id", "site", "sensor")


@dataclass(frozen=True)
class Target:
    """`points` are in the mesh's coordinates, in C order over `sizes`. `coords` go onto the result."""

    points: np.ndarray
    sizes: dict[Any, int]
    coords: dict[Any, Any]
    on_sphere: bool
    extents: str


def grid_target(source: Any, geometry: Geometry, coordinates: Names) -> Target:
    import xarray  # slow to import

    if not hasattr(source, "coords"):
        checks.instance("grid", source, Mapping, "an xarray object, or a dict of the values along each axis")
        source = xarray.Dataset(coords={name: np.atleast_1d(values) for name, values in source.items()})
    grid = Grid(source, geometry, coordinates)
    coords = {}
    for name in (*source.coords, *grid.names):
        variable = grid.variables[grid.names.index(name)] if name in grid.names else source[name].variable
        if name in grid.names or (variable.dims and set(variable.dims) <= set(grid.dims)):
            attributes = {key: value for key, value in variable.attrs.items() if key != "bounds"}
            coords[name] = xarray.Variable(variable.dims, variable.values, attributes)
    return Target(
        grid.points(), dict(zip(grid.dims, grid.shape, strict=True)), coords, grid.on_sphere, grid.extents()
    )


def point_target(points: Any, geometry: Geometry, coordinates: Names) -> Target:
    import xarray

    if hasattr(points, "coords"):
        return grid_target(points, geometry, coordinates)
    if isinstance(points, pd.Series) and points.index.is_unique:
        points = points.to_dict()
    table = _named(points) if isinstance(points, pd.DataFrame) else _table(points, geometry, coordinates)
    if not table.index.is_unique:
        raise ValueError(f"the station {table.index[table.index.duplicated()][0]!r} is listed twice")
    along = table.index.name
    columns = {name: (along, column.to_numpy()) for name, column in table.select_dtypes("number").items()}
    stations = np.array(table.index.tolist())
    return grid_target(xarray.Dataset(columns, {along: stations}), geometry, coordinates)


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """With the stations' names in its index: those of a column, if the index has only row numbers."""
    found = [name for name in table.columns if checks.text(name).strip().casefold() in _STATION_COLUMNS]
    if table.index.name is None and table.index.dtype.kind in "iu" and found:
        if len(found) > 1:
            raise ValueError(f"any of the columns {found} could name the stations: choose by set_index")
        return table.set_index(found[0])
    name = table.index.name or "station"
    return table.drop(columns=name, errors="ignore").rename_axis(name)


def _table(points: Any, geometry: Geometry, coordinates: Names) -> pd.DataFrame:
    """From a dict or an array."""
    is_named = isinstance(points, Mapping)
    places = checks.array("points", list(points.values()) if is_named else points)
    if geometry.dimension == 1 and places.ndim <= 1:
        places = places.reshape(-1, 1)
    is_geographic = is_globe(geometry) and places.shape[1:] == (2,)
    names = ["longitude", "latitude"] if is_geographic else list("xyz"[: geometry.dimension])
    if coordinates is not None:
        names = [coordinates] if isinstance(coordinates, str) else list(coordinates)
    if places.ndim != 2 or places.shape[1] != len(names):
        raise ValueError(f"points must have shape (stations, {len(names)}) on this mesh, not {places.shape}")
    index = pd.Index(list(points) if is_named else range(len(places)), name="station")
    return pd.DataFrame(places, index, names)
