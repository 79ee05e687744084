"""A variable on a grid: its times, and its values at each."""

from typing import Any

import numpy as np
import pandas as pd

from ..algebra.geometry import Geometry
from ..data.clock import Axis, Clock
from ..data.layout import is_time_name
from ..data.packing import unpacked
from ..runtime import checks
from .grid import Grid, Names


def time_name(source: Any) -> Any:
    """That of the coordinate of time, or None."""
    variables = source.coords.variables
    if "time" in variables:
        return "time"
    if "time" in source.dims:
        raise ValueError('the dimension "time" has no coordinate')
    found = []
    for name, variable in variables.items():
        is_marked = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
        is_own = name in source.dims
        if is_marked or is_time_name(str(name), is_own) or (is_own and variable.dtype.kind == "M"):
            found.append(name)
    found = [name for name in found if name in source.dims] or found
    if len(found) > 1:
        raise ValueError(f'any of {found} could be the time: rename one to "time", and select from the rest')
    return found[0] if found else None


def _one_variable(name: str, array: Any, geometry: Geometry, coordinates: Names) -> Any:
    """A DataArray, or the only variable of a Dataset that lies on its grid."""
    if not hasattr(array, "coords"):
        raise TypeError(f"{name} must be an xarray DataArray or Dataset, not {type(array).__name__}")
    if not hasattr(array, "data_vars"):
        return array
    grid = Grid(array, geometry, coordinates, time_name(array))
    array = array.set_coords(grid.names)
    found = [key for key, variable in array.data_vars.items() if set(grid.dims) <= set(variable.dims)]
    attributes = [{**variable.encoding, **variable.attrs} for variable in array.variables.values()]
    auxiliary = " ".join(f"{own.get('bounds')} {own.get('ancillary_variables')}" for own in attributes)
    found = [key for key in found if key not in auxiliary.split()]
    if len(found) != 1:
        raise ValueError(f"the dataset has the variables {found} on its grid: give one, as dataset[name]")
    return array[found[0]]


class Field:
    """`count` is the number of its times: 1 if it has none. `name` is what messages call it."""

    def __init__(self, name: str, array: Any, geometry: Geometry, coordinates: Names) -> None:
        array = _one_variable(name, array, geometry, coordinates)
        self.name = name if array.name is None else repr(array.name)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{self.name} must hold numbers, not {array.dtype}")
        self._time_name = time_name(array)
        self.grid = Grid(array, geometry, coordinates, self._time_name)
        self._time = None if self._time_name is None else array[self._time_name].variable
        along = () if self._time is None else self._time.dims
        if len(along) > 1:
            raise ValueError(f"the time of {self.name} has the dimensions {along}: select all but one")
        others = [dim for dim in array.dims if dim not in (*along, *self.grid.dims)]
        for dim in others:
            if array.sizes[dim] != 1:
                raise ValueError(
                    f"{self.name} has the dimension {dim!r}, beside the time and the mesh's axes "
                    f"{self.grid.names}: select one of its entries, or average over it"
                )
        self.array = array.isel(dict.fromkeys(others, 0))
        self._along = along
        self.count = array.sizes[along[0]] if along else 1
        if not self.count:
            raise ValueError(f"{self.name} has no times")

    def times(self, clock: Clock) -> tuple[np.ndarray, Clock | None]:
        """The model's times in the order of storage, and the clock to keep if they are dates."""
        if self._time is None:
            raise ValueError(f'{self.name} needs a coordinate "time"')
        time = self._time if self._time.ndim else self._time.set_dims("time")
        axis = Axis(
            units=checks.text(time.attrs.get("units", Axis.from_name(str(self._time_name)).units)),
            calendar=checks.text(time.attrs.get("calendar", "standard")).lower(),
        )
        when = pd.Index(unpacked(time)) if time.dtype.kind in "iuf" else time.to_index()
        return clock.read(when, axis)

    def values(self, index: int) -> np.ndarray:
        """Of every cell at one time, with NaN for gaps. Only that time is read from a file."""
        values = self.values_of(self.array, index)
        if np.isinf(values).any():
            raise ValueError(f"{self.name} has infinite values: mark gaps by NaN")
        return values

    def values_of(self, array: Any, index: int) -> np.ndarray:
        """The same of another array, over some or all of these dimensions."""
        variable = array.variable.isel(dict.fromkeys(self._along, index), missing_dims="ignore")
        numbers = unpacked(variable).astype(float, copy=False)
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True))
        return type(variable)(variable.dims, numbers).set_dims(sizes).values.ravel()
