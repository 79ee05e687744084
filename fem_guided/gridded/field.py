"""A variable on a grid: its times, and its values at each."""

from typing import Any

import numpy as np

from ..data.clock import Clock
from ..fem.geometry import Geometry
from ..tables.cf import referred_to, unpacked, with_limits_settled
from .grid import Grid, Names
from .times import Times


def _one_variable(name: str, array: Any, geometry: Geometry, coordinates: Names) -> Any:
    """A DataArray, or the only variable of a Dataset that lies on its grid."""
    if not hasattr(array, "coords"):
        raise TypeError(f"{name} must be an xarray DataArray or Dataset, not {type(array).__name__}")
    if not hasattr(array, "data_vars"):
        return array
    grid = Grid(array, geometry, coordinates)
    array = array.set_coords(grid.names)
    found = [key for key, variable in array.data_vars.items() if set(grid.dims) <= set(variable.dims)]
    auxiliary = referred_to(array.variables.values(), "bounds", "ancillary_variables")
    found = [key for key in found if key not in auxiliary]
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
        self._times = Times(array)
        self.grid = Grid(array, geometry, coordinates)
        others = [dim for dim in array.dims if dim not in (*self._times.sizes, *self.grid.dims)]
        for dim in others:
            if array.sizes[dim] != 1:
                raise ValueError(
                    f"{self.name} has the dimension {dim!r}, beside the time and the mesh's axes "
                    f"{self.grid.names}: select one of its entries, or average over it"
                )
        self.array = with_limits_settled(array.isel(dict.fromkeys(others, 0)))
        self.count = self._times.count
        if not self.count:
            raise ValueError(f"{self.name} has no times")

    def times(self, clock: Clock) -> tuple[np.ndarray, Clock | None]:
        """The model's times in the order of storage, and the clock to keep if they are dates."""
        if not self._times.names:
            raise ValueError(f'{self.name} needs a coordinate "time"')
        return self._times.read(clock)

    def values(self, index: int) -> np.ndarray:
        """Of every cell at one time, with NaN for gaps. Only that time is read from a file."""
        values = self.values_of(self.array, index)
        if np.isinf(values).any():
            raise ValueError(f"{self.name} has infinite values: mark gaps by NaN")
        return values

    def values_of(self, array: Any, index: int) -> np.ndarray:
        """The same of another array, over some or all of these dimensions."""
        variable = array.variable.isel(self._times.place(index), missing_dims="ignore")
        numbers = unpacked(variable).astype(float, copy=False)
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True))
        values = type(variable)(variable.dims, numbers).set_dims(sizes).values.ravel()
        return values if self.grid.is_placed.all() else np.where(self.grid.is_placed, values, np.nan)
