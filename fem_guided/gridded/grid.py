"""Which coordinates of an xarray object are the mesh's axes, and where its cells are."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..fem.geometry import Geometry
from ..tables.cf import referred_to, text_of, unpacked, without_limits
from .times import Times

Names = str | Sequence[str] | None

_NAMES = {
    "longitude": r"(nav_|x)?(lon|long|lng|longitude)s?",
    "latitude": r"(nav_|x)?(lat|latitude)s?",
}
_UNITS = {"longitude": r"degrees?_?e(ast)?", "latitude": r"degrees?_?n(orth)?"}
_STATIONS = r"(station|stn|site|sensor|buoy|gauge|well|probe|point|location)s?_?(id|no|number)?|index|id|name"
_DIGITS = 4  # longitudes that agree to so many decimals are the same: single precision has no more


def _attribute(variable: Any, key: str) -> str:
    return text_of(variable, key).strip().casefold()


def _is(role: str, name: str, variable: Any) -> bool:
    """Whether it is "longitude", "latitude", "x", "y" or "z", by its name or under the CF conventions."""
    name = str(name).casefold()
    standard_name = _attribute(variable, "standard_name")
    if role in _NAMES:
        has_units = re.fullmatch(_UNITS[role], _attribute(variable, "units"))
        return bool(re.fullmatch(_NAMES[role], name) or has_units or standard_name == role)
    if role == "z" and _attribute(variable, "positive") == "down":
        return False
    if role in (name, _attribute(variable, "axis")) or standard_name == f"projection_{role}_coordinate":
        return True
    return role != "z" and _is("longitude" if role == "x" else "latitude", name, variable)


def _the_one(role: str, variables: Mapping[Any, Any]) -> Any:
    found = [name for name, variable in variables.items() if _is(role, name, variable)]
    if len(found) > 1:
        raise ValueError(f"any of {found} could be the mesh's {role}: choose by coordinates=")
    if not found:
        raise ValueError(
            f"none of the coordinates {list(variables)} is known as the mesh's {role}. "
            "Name one for each of its axes, by coordinates="
        )
    return found[0]


def is_globe(geometry: Geometry) -> bool:
    return geometry.dimension == 3 and geometry.sphere is not None


def _along_a_line(dim: Any, variables: Mapping[Any, Any]) -> Any:
    """The positions along a dimension: its own coordinate, unless that only names or numbers stations."""
    own = variables[dim]
    others = {
        name: variable
        for name, variable in variables.items()
        if name != dim and variable.dims == (dim,) and variable.dtype.kind in "iuf"
    }
    is_numbered = own.dtype.kind in "iu" and any(str(name).casefold() == "x" for name in others)
    are_labels = own.dtype.kind not in "iuf" or is_numbered or re.fullmatch(_STATIONS, str(dim).casefold())
    if _is("x", dim, own) or not are_labels or not others:
        return dim
    return next(iter(others)) if len(others) == 1 else _the_one("x", others)


def _names(source: Any, geometry: Geometry, given: Names, times: Times) -> list[Any]:
    """Of the coordinates, in the order of the mesh's axes. On a sphere there may be two."""
    variables = dict(source.variables if hasattr(source, "data_vars") else source.coords.variables)
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
        counts = (2, 3) if is_globe(geometry) else (geometry.dimension,)
        if len(names) not in counts or len(set(names)) < len(names):
            raise ValueError(f"coordinates must be {counts[0]} different names on this mesh, not {names}")
        for name in names:
            if name not in variables:
                raise ValueError(f"there is no coordinate {name!r} among {list(variables)}")
        return names

    bounds = referred_to(variables.values(), "bounds")
    left_out = {*times.names, *times.sizes, *bounds}
    variables = {name: variable for name, variable in variables.items() if name not in left_out}
    if is_globe(geometry) and not {"x", "y", "z"} <= set(variables):
        return [_the_one("longitude", variables), _the_one("latitude", variables)]
    if geometry.dimension == 1:
        varying = [name for name, variable in variables.items() if name in source.dims and variable.size > 1]
        if len(varying) == 1:
            return [_along_a_line(varying[0], variables)]
        if not varying and len(source.dims) == 1 and (dim := next(iter(source.dims))) in variables:
            return [_along_a_line(dim, variables)]
    return [_the_one(role, variables) for role in "xyz"[: geometry.dimension]]


def _numbers(name: Any, variable: Any) -> np.ndarray:
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"the coordinate {name!r} must hold numbers, not {variable.dtype}")
    numbers = unpacked(variable)
    if np.isnan(numbers).any() and _is("longitude", name, variable):  # another turn is as valid as the file's
        unlimited = unpacked(without_limits(variable))
        numbers = np.where(abs(unlimited) <= 360, unlimited, numbers)
    if np.isinf(numbers).any() or np.isnan(numbers).all():
        raise ValueError(f"the coordinate {name!r} has no values, or has infinite ones")
    return numbers


def _is_constant(numbers: np.ndarray, axis: int) -> bool:
    first = np.broadcast_to(numbers.take([0], axis), numbers.shape)
    return np.array_equal(numbers, first, equal_nan=True)


def _without_repetition(names: list[Any], variables: list[Any], times: Times) -> list[Any]:
    """The coordinates without the dimensions, such as the time, along which they are only repeated."""
    spanned = list(dict.fromkeys(dim for variable in variables for dim in variable.dims))
    for dim in sorted(spanned, key=lambda dim: dim not in times.sizes):
        if dim not in times.sizes and len(spanned) <= len(names):
            break
        pairs = [(name, own) for name, own in zip(names, variables, strict=True) if dim in own.dims]
        if all(_is_constant(_numbers(name, own), own.get_axis_num(dim)) for name, own in pairs):
            variables = [own.isel({dim: 0}, missing_dims="ignore") for own in variables]
            spanned.remove(dim)
        elif dim in times.sizes:
            raise ValueError(f"the coordinates {names} change in time: read the data as a long table")
    return variables


class Grid:
    """The cells of an xarray object, as a mesh sees them. Cells are numbered in C order over `dims`.

    `values` has the coordinates of `names`, each as an array that broadcasts to `shape`. If `on_sphere` they
    are the longitude and the latitude. `periods` has 360 for a longitude, and otherwise the mesh's, or 0.
    `is_placed` is false for a cell whose coordinates are missing, as they are on land in some ocean models.
    """

    def __init__(self, source: Any, geometry: Geometry, coordinates: Names) -> None:
        self._geometry = geometry
        times = Times(source)
        self.names = _names(source, geometry, coordinates, times)
        self.on_sphere = len(self.names) < geometry.dimension
        self.variables = _without_repetition(
            self.names, [source[name].variable for name in self.names], times
        )
        spanned = {dim for variable in self.variables for dim in variable.dims}
        order = max(self.variables, key=lambda variable: variable.ndim).dims
        order = order if set(order) == spanned else source.dims
        self.dims = [dim for dim in order if dim in spanned]
        self.shape = tuple(source.sizes[dim] for dim in self.dims)
        self.size = int(np.prod(self.shape))

        self.values = []
        self.periods = []
        self.is_placed = np.ones(self.size, dtype=bool)
        for axis, (name, variable) in enumerate(zip(self.names, self.variables, strict=True)):
            is_longitude = axis == 0 if self.on_sphere else _is("longitude", name, variable)
            numbers = _numbers(name, variable.set_dims(self.dims))
            if self.on_sphere and _attribute(variable, "units").startswith("rad"):
                numbers = np.degrees(numbers)
            for dimension in range(numbers.ndim):  # a rectilinear grid may be written out in full
                if _is_constant(numbers, dimension):
                    numbers = numbers.take([0], dimension)
            self.values.append(numbers)
            self.is_placed &= ~np.broadcast_to(np.isnan(numbers), self.shape).ravel()
            own_period = 0.0 if self.on_sphere else geometry.periods[axis]
            self.periods.append(360.0 if is_longitude else own_period)
        if self.on_sphere and np.nanmax(abs(self.values[1])) > 90 + 10.0**-_DIGITS:
            raise ValueError(
                f"the latitude {self.names[1]!r} reaches {np.nanmax(abs(self.values[1])):g}, "
                "beyond 90 degrees"
            )

    def columns(self) -> np.ndarray:
        """The coordinates of every cell, of shape (cell, name)."""
        return np.column_stack([np.broadcast_to(values, self.shape).ravel() for values in self.values])

    def points(self) -> np.ndarray:
        """The same in the mesh's own coordinates. On a plane, longitudes are turned to where the mesh is."""
        columns = self.columns()
        sphere = self._geometry.sphere
        if self.on_sphere:
            assert sphere is not None
            return sphere.centre + sphere.radius * directions(*columns.T)
        lower, upper = self._geometry.bounds
        for axis, period in enumerate(self.periods):
            if period:
                column = columns[:, axis]
                start = (lower[axis] + upper[axis] - period) / 2
                is_beyond = (column < lower[axis]) | (column > upper[axis])
                column[is_beyond] = start + (column[is_beyond] - start) % period
        return columns

    def coordinates_of(self, points: np.ndarray) -> np.ndarray:
        """The inverse of that: from points of the mesh to an array (point, name)."""
        if not self.on_sphere:
            return points
        assert self._geometry.sphere is not None
        x, y, z = (points - self._geometry.sphere.centre).T
        return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T

    def repeats(self) -> np.ndarray:
        """Whether each cell is an earlier one again, as at 360° after 0°, or along a pole."""
        repeated = np.zeros(self.size, dtype=bool)
        if not any(self.periods) or len(self.dims) < len(self.names):
            return repeated
        columns = self.columns()
        for axis, period in enumerate(self.periods):
            if period:
                steps = 360 * 10**_DIGITS
                columns[:, axis] = np.round(columns[:, axis] / period * steps) % steps
        if self.on_sphere:
            columns[abs(columns[:, 1]) >= 90, 0] = 0
        order = np.lexsort(columns.T)
        repeated[order[1:]] = np.all(columns[order[1:]] == columns[order[:-1]], axis=1)
        return repeated

    def labels(self, cells: np.ndarray) -> list[str]:
        """Such as "lon=160.5 lat=-4.0"."""
        parts = []
        for name, variable in zip(self.names, self.variables, strict=True):
            stored = np.broadcast_to(variable.set_dims(self.dims).values, self.shape).ravel()
            distinct, places = np.unique(stored[cells], return_inverse=True)
            parts.append(np.array([f"{name}={value!s}" for value in distinct], dtype=object)[places])
        return [" ".join(words) for words in zip(*parts, strict=True)]

    def extents(self) -> str:
        """Of the grid and of the mesh, for a message."""
        pairs = zip(self.names, self.values, strict=True)
        spans = ", ".join(f"{name} from {np.nanmin(own):g} to {np.nanmax(own):g}" for name, own in pairs)
        mesh = " × ".join(f"[{lower:g}, {upper:g}]" for lower, upper in self._geometry.bounds.T)
        return f"the grid has {spans}, and the mesh lies in {mesh}"


def directions(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    """Unit vectors, from degrees."""
    east = np.radians(longitudes)
    north = np.radians(latitudes)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)
