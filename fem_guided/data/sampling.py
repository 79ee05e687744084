"""An xarray object as a table with a row to a measurement, under CF's discrete sampling geometries.

The values' dimensions are flattened, and whatever lies along some of them, such as the stations' coordinates,
is repeated. Ragged arrays are first spread along their dimension of samples.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from .cells import Places
from .clock import Axis
from .origins import redated
from .packing import unpacked
from .sheet import Column, Sheet, Spelling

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
    """Of each entry of a flattened array, such as "time 3, station 0"."""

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
        name: _with_words(redated(variable))
        for name, variable in source.reset_index(stacked).variables.items()
    }
    variables = _spread(variables)
    auxiliary = set(source.coords)
    for name, variable in source.variables.items():
        attributes = {**variable.encoding, **variable.attrs}
        for key in ("bounds", "climatology", "ancillary_variables", "coordinates"):
            auxiliary.update(checks.text(attributes.get(key) or "").split())
        if {"flag_values", "flag_masks", "cf_role"} & set(attributes):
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
            column = Column(checks.text(name), _flattened(variable, sizes), _axis(variable), _role(variable))
            column.is_auxiliary = name in auxiliary or is_repeated
            columns.append(column)
    return Sheet(columns, Places("entry", _Indices(sizes)), spelling)


def _with_words(variable: Any) -> Any:
    """Names that are stored letter by letter are put together."""
    variable = variable.to_base_variable()
    if variable.dtype != np.dtype("S1") or variable.ndim != 2:
        return variable
    words = np.array([b"".join(letters) for letters in variable.values])
    return type(variable)(variable.dims[:1], words, variable.attrs)


def _spread(variables: dict[Any, Any]) -> dict[Any, Any]:
    """With the variables of each station or trajectory repeated for each of its samples."""
    keys = {"sample_dimension", "instance_dimension"}
    # Stations are spread over their profiles before those are spread over their samples.
    ragged = [name for name in variables if keys & set(variables[name].attrs)]
    for name in sorted(ragged, key=lambda name: "sample_dimension" in variables[name].attrs):
        link = variables.pop(name)
        lengths = {dimension: n for variable in variables.values() for dimension, n in variable.sizes.items()}
        numbers = unpacked(link)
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


def _flattened(variable: Any, sizes: dict[Any, int]) -> pd.Index:
    def repeated(entries: np.ndarray) -> np.ndarray:
        shaped = type(variable)(variable.dims, entries.reshape(variable.shape))
        return shaped.set_dims(sizes).transpose(*sizes).values.ravel()

    entries = unpacked(variable)
    if entries.dtype.kind in "iufb":
        return pd.Index(repeated(entries))
    has_zone = isinstance(variable.dtype, pd.DatetimeTZDtype)
    codes, different = pd.factorize(variable.to_index() if has_zone else pd.Index(entries.ravel()))
    if different.dtype.kind in "mM":
        return different.take(repeated(codes), allow_fill=True, fill_value=pd.NaT)
    return pd.CategoricalIndex(pd.Categorical.from_codes(repeated(codes), different))


def _axis(variable: Any) -> Axis | None:
    if "units" not in variable.attrs:
        return None
    calendar = checks.text(variable.attrs.get("calendar", "standard")).lower()
    return Axis(checks.text(variable.attrs["units"]), calendar)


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
