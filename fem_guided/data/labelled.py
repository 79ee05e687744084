"""The table in an xarray object, among the other variables that the CF conventions put beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from .clock import Axis
from .layout import Layout, is_time_name
from .origins import redated
from .packing import unpacked
from .tables import Table, sensor_values


def read_array(array: Any, layout: Layout) -> Table:
    """From a DataArray over time and the sensors, or a Dataset of one such or of one for each sensor."""
    if not hasattr(array, "coords"):
        raise TypeError(f"array must be an xarray DataArray or Dataset, not {type(array).__name__}")
    is_dataset = hasattr(array, "data_vars")
    variables = array.variables if is_dataset else array.coords.variables
    time_name = _time_name(variables, array.dims)
    time = redated(variables[time_name])
    if time.ndim == 0:
        return read_array(array.expand_dims(time_name), layout)
    along = time.dims[0]
    series = _series(array, time_name, layout) if is_dataset else {array.name: array.variable}
    series = {name: _time_first(variable, along) for name, variable in series.items()}

    if is_dataset and all(variable.ndim == 1 for variable in series.values()):
        frame = pd.DataFrame({name: unpacked(variable) for name, variable in series.items()})
    elif len(series) == 1:
        (variable,) = series.values()
        if variable.ndim == 2:
            labels = _labels(variables, variable.dims[1], layout)
        else:
            labels = _single_label(array, layout)
        frame = pd.DataFrame(unpacked(variable), columns=labels)
    else:
        raise ValueError(f"the dataset has the variables {list(series)}: give one, as dataset[name]")

    axis = Axis(
        units=checks.text(time.attrs.get("units", Axis.from_name(str(time_name)).units)),
        calendar=checks.text(time.attrs.get("calendar", "standard")).lower(),
    )
    when = pd.Index(unpacked(time)) if time.dtype.kind in "iuf" else time.to_index()
    times, clock = layout.clock.read(when, axis)
    return Table(times, sensor_values(frame, layout), clock)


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
        is_marked = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
        if variable.ndim == 1 and (is_marked or is_time_name(str(name), name in dimensions)):
            found.append(name)
    if len(found) != 1:
        raise ValueError('an xarray object needs a dimension "time", and at most one other')
    return found[0]


def _series(dataset: Any, time_name: Any, layout: Layout) -> dict[Any, Any]:
    """The variables that change in time, less the bounds and quality flags of others."""
    auxiliary = {time_name}
    for variable in dataset.variables.values():
        attributes = {**variable.encoding, **variable.attrs}
        for key in ("bounds", "climatology", "ancillary_variables"):
            auxiliary.update(checks.text(attributes.get(key, "")).split())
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
        if variable.dims == (dimension,) and (is_own or variable.dtype.kind in "OSUT"):
            labels = [checks.text(label) for label in variable.values]
        elif variable.ndim == 2 and variable.dims[0] == dimension and variable.dtype == np.dtype("S1"):
            labels = [checks.text(b"".join(letters)) for letters in variable.values]
        else:
            continue
        if is_own or layout.named_in(labels):
            candidates.append((layout.named_in(labels), name == dimension, labels))
    return max(candidates)[-1] if candidates else None
