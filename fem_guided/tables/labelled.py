"""xarray objects as tables, under the CF conventions for discrete sampling geometries.

For a long table the values' dimensions are flattened, and whatever lies along some of them, such as the
stations' coordinates, is repeated. Ragged arrays are first spread along their dimension of samples.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import cf
from .cells import Places
from .names import Layout, is_time_name
from .roles import spelled_role
from .sheet import Column, Sheet, Spelling
from .times import Times

_NAMING_ROLES = ("timeseries_id", "trajectory_id")
_ROLES_BY_STANDARD_NAME = {
    "time": "time",
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}


@dataclass(frozen=True)
class _Indices:
    """The indices of each entry of a flattened array, for messages."""

    sizes: dict[Any, int]

    def __getitem__(self, row: int) -> str:
        indices = np.unravel_index(row, tuple(self.sizes.values()))
        return f"({', '.join(f'{name}={i}' for name, i in zip(self.sizes, indices, strict=True))})"


def sheet_of(source: Any, spelling: Spelling, wanted: Collection[str] = ()) -> Sheet:
    """`wanted` names the variables that hold the values, if the user has."""
    is_array = not hasattr(source, "data_vars")
    if is_array:
        name = "value" if source.name is None or source.name in source.coords else source.name
        source = source.to_dataset(name=name)
    stacked = [name for name in source.dims if isinstance(source.indexes.get(name), pd.MultiIndex)]
    variables = {
        name: cf.with_words(variable) for name, variable in source.reset_index(stacked).variables.items()
    }
    variables = _spread(variables)
    references = ("bounds", "climatology", "ancillary_variables", "coordinates")
    auxiliary = set(source.coords) | cf.referred_to(source.variables.values(), *references)
    for name, variable in source.variables.items():
        if {"flag_values", "flag_masks", "cf_role"} & {*variable.encoding, *variable.attrs}:
            auxiliary.add(name)

    main = [name for name in variables if name in wanted] or [n for n in variables if n not in auxiliary]
    if not variables:
        raise ValueError("the dataset has no variables")
    sizes = dict(
        max((variables[name].sizes for name in main or variables), key=lambda s: np.prod([*s.values()]))
    )
    if 0 in sizes.values():
        raise ValueError("the table has no rows")
    columns = []
    for name, variable in variables.items():
        if set(variable.dims) <= set(sizes):
            own = source.variables[name].sizes
            is_repeated = any(size > 1 and dimension not in own for dimension, size in sizes.items())
            role = _role(variable)
            is_time = (role or spelled_role(checks.text(name))[0]) == "time" or variable.dtype.kind == "M"
            column = Column(checks.text(name), _flattened(variable, sizes, is_time))
            column.role = role
            column.axis = cf.axis_of(variable.attrs) if "units" in variable.attrs else None
            column.is_auxiliary = name in auxiliary or is_repeated
            columns.append(column)
    return Sheet(columns, Places("entry", _Indices(sizes)), spelling)


def _spread(variables: dict[Any, Any]) -> dict[Any, Any]:
    """The variables, with those of a station or trajectory repeated for each of its samples."""
    keys = {"sample_dimension", "instance_dimension"}
    # Stations are spread over their profiles before those are spread over their samples.
    ragged = [name for name in variables if keys & set(variables[name].attrs)]
    for name in sorted(ragged, key=lambda name: "sample_dimension" in variables[name].attrs):
        link = variables.pop(name)
        lengths = {dimension: n for variable in variables.values() for dimension, n in variable.sizes.items()}
        numbers = cf.unpacked(link)
        if "sample_dimension" in link.attrs:
            instances, samples = link.dims[0], checks.text(link.attrs["sample_dimension"])
            counts = np.nan_to_num(numbers).astype(int)
            if counts.min() < 0 or counts.sum() != lengths.get(samples):
                raise ValueError(f"the counts in {name!r} do not add up to the length of {samples!r}")
            index = np.repeat(np.arange(len(counts)), counts)
        else:
            instances, samples = checks.text(link.attrs["instance_dimension"]), link.dims[0]
            if not np.all((numbers >= 0) & (numbers < lengths.get(instances, np.inf))):
                raise ValueError(f"{name!r} has an index that is missing, or not one along {instances!r}")
            index = numbers.astype(int)
        for other, variable in variables.items():
            if instances in variable.dims and samples not in variable.dims:
                variables[other] = variable.isel({instances: type(link)((samples,), index)})
    return variables


def _flattened(variable: Any, sizes: dict[Any, int], is_time: bool) -> pd.Index:
    def repeated(entries: np.ndarray) -> np.ndarray:
        shaped = type(variable)(variable.dims, entries.reshape(variable.shape))
        return shaped.set_dims(sizes).transpose(*sizes).values.ravel()

    entries = cf.times_of(variable) if is_time else cf.unpacked(variable).ravel()
    if entries.dtype.kind in "iufb":
        return pd.Index(repeated(np.asarray(entries)))
    codes, different = pd.factorize(pd.Index(entries))
    if different.dtype.kind in "mM":
        return different.take(repeated(codes), allow_fill=True, fill_value=pd.NaT)
    return pd.CategoricalIndex(pd.Categorical.from_codes(repeated(codes), different))


def _role(variable: Any) -> str | None:
    attributes = {key: checks.text(value) for key, value in variable.attrs.items()}
    standard_name = attributes.get("standard_name", "")
    units = attributes.get("units", "").lower().replace("degrees", "degree").replace("_", "")
    if attributes.get("cf_role") in _NAMING_ROLES:
        return "station"
    if standard_name.endswith(" standard_error"):
        return "error"
    if re.fullmatch(r"degree([ewns]|east|west|north|south)", units):
        return "longitude" if units[6] in "ew" else "latitude"
    return "time" if attributes.get("axis") == "T" else _ROLES_BY_STANDARD_NAME.get(standard_name)


def wide_table(array: Any, layout: Layout) -> tuple[Times, pd.DataFrame]:
    """The times and the other columns of a DataArray over time and the sensors, or of a Dataset."""
    if not hasattr(array, "coords"):
        raise TypeError(f"array must be an xarray DataArray or Dataset, not {type(array).__name__}")
    is_dataset = hasattr(array, "data_vars")
    variables = array.variables if is_dataset else array.coords.variables
    time_name = _time_name(variables, array.dims)
    time = variables[time_name]
    if time.ndim == 0:
        return wide_table(array.expand_dims(time_name), layout)
    along = time.dims[0]
    series = _series(array, time_name, layout) if is_dataset else {array.name: array.variable}
    series = {name: _time_first(variable, along) for name, variable in series.items()}

    if is_dataset and all(variable.ndim == 1 for variable in series.values()):
        frame = pd.DataFrame({name: cf.unpacked(variable) for name, variable in series.items()})
    elif len(series) == 1:
        (variable,) = series.values()
        if variable.ndim == 2:
            labels = _labels(variables, variable.dims[1], layout)
        else:
            labels = _single_label(array, layout)
        frame = pd.DataFrame(cf.unpacked(variable), columns=labels)
    else:
        raise ValueError(f"the dataset has the variables {list(series)}: give one, as dataset[name]")

    return Times(cf.times_of(time), cf.axis_of(time.attrs, time_name), np.arange(time.size)), frame


def in_order(value: Any, names: Sequence[str] | None) -> Any:
    """A pandas or xarray object with time first, and with any axis that has these names in their order."""
    if isinstance(value, (pd.Series, pd.DataFrame)):
        for axis, labels in enumerate(value.axes):
            value = value.take(_order(labels, names), axis=axis)
    elif hasattr(value, "coords"):
        value = value.transpose("time", ..., missing_dims="ignore")
        value = value.isel({dimension: _order(value[dimension].values, names) for dimension in value.dims})
    return value


def _order(labels: Any, names: Sequence[str] | None) -> list[int]:
    positions = {checks.text(label): j for j, label in enumerate(labels)}
    if names is None or len(labels) != len(names) or set(positions) != set(names):
        return list(range(len(labels)))
    return [positions[name] for name in names]


def _time_name(variables: Any, dimensions: Any) -> Any:
    if "time" in variables and variables["time"].ndim <= 1:
        return "time"
    if "time" in dimensions:
        raise ValueError('the dimension "time" has no coordinate')
    found = []
    for name, variable in variables.items():
        if variable.ndim == 1 and (
            cf.is_marked_as_time(variable) or is_time_name(str(name), name in dimensions)
        ):
            found.append(name)
    if len(found) != 1:
        raise ValueError('an xarray object needs a dimension "time", and at most one other')
    return found[0]


def _series(dataset: Any, time_name: Any, layout: Layout) -> dict[Any, Any]:
    """The variables that change in time, less the bounds and quality flags of others."""
    auxiliary = {time_name} | cf.referred_to(
        dataset.variables.values(), "bounds", "climatology", "ancillary_variables"
    )
    auxiliary -= set(layout.names or ())
    along = dataset[time_name].dims[0]
    return {
        name: array.variable
        for name, array in dataset.data_vars.items()
        if along in array.dims and name not in auxiliary
    }


def _time_first(variable: Any, along: Any) -> Any:
    """Further dimensions of length 1, such as a single depth, are dropped."""
    for dimension in variable.dims:
        if variable.ndim > 2 and dimension != along and variable.sizes[dimension] == 1:
            variable = variable.isel({dimension: 0})
    if variable.ndim > 2:
        raise ValueError(
            f'an xarray object needs a dimension "time", and at most one other, not {variable.dims}; '
            "select or stack the others"
        )
    return variable.transpose(along, ...)


def _single_label(array: Any, layout: Layout) -> list[str] | None:
    """The name of one series: the coordinate that selecting its sensor left, or else its own."""
    for coordinate in array.coords.values():
        if coordinate.ndim == 0 and layout.named_in([checks.text(coordinate.item())]):
            return [checks.text(coordinate.item())]
    return None if array.name is None else [checks.text(array.name)]


def _labels(variables: Any, dimension: Any, layout: Layout) -> list[str] | None:
    """The names along the sensors' dimension: of all the variables with any, the one that fits best."""
    candidates = []
    for name, variable in variables.items():
        is_own = name == dimension or variable.attrs.get("cf_role") == "timeseries_id"
        variable = cf.with_words(variable) if variable.dims[:1] == (dimension,) else variable
        if variable.dims != (dimension,) or not (is_own or variable.dtype.kind in "OSUT"):
            continue
        labels = [checks.text(label) for label in variable.values]
        if is_own or layout.named_in(labels):
            candidates.append((layout.named_in(labels), name == dimension, labels))
    return max(candidates)[-1] if candidates else None
