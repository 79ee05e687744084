"""Which component of the state each of a table's variables is, and what noise each measurement has."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from .layout import Names
from .live import Live
from .measurements import Measurements

LEFT_OUT = -1


def components_of(table: Measurements, given: Any, V: Any) -> np.ndarray:
    """For each of the table's variables its component, or `LEFT_OUT`."""
    count = V.value_size
    names = table.variable_names
    if given is not None and not isinstance(given, Mapping):
        if names is not None and len(names) > 1:
            raise ValueError(f"there are the variables {names[:10]}: components= must be a dict of them")
        return np.array([_checked(given, count)])
    if names is None:
        if count > 1:
            raise ValueError(
                f"the space has {count} components, but the table no column of variables: give variable=, or "
                "components="
            )
        return np.array([0])
    if given is None and count == 1 and len(names) == 1:
        return np.array([0])

    mapping = _own_names(V) if given is None else {checks.text(name): index for name, index in given.items()}
    known = Names(list(mapping), in_header=False)
    indices = list(mapping.values())
    found = []
    for k, name in enumerate(names):
        matches = known.find(name) or known.find(name.replace("[", "(").split("(")[0].strip())
        used = table.variable == k
        if len(matches) != 1 and used.any():
            raise ValueError(
                f"{table.places[table.rows[used.argmax()]]}: which component is the variable {name!r}? Give "
                f"components= a dict with the index of each of {names[:10]}, or None for one to leave out"
            )
        index = indices[matches[0]] if matches else None
        found.append(LEFT_OUT if index is None else _checked(index, count))
    return np.array(found)


def _own_names(V: Any) -> dict[str, int]:
    """The components' numbers, and the names of the scalar parts of a mixed space."""
    names = {str(index): index for index in range(V.value_size)}
    first = 0
    for part in V.subspaces:
        if part.name and part.value_size == 1:
            names[part.name] = first
        first += part.value_size
    return names


def _checked(index: Any, count: int) -> int:
    if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not 0 <= int(index) < count:
        raise ValueError(f"a component must be one of 0 to {count - 1} on this space, not {index!r}")
    return int(index)


def given_variances(
    covariance: Any, table: Measurements, needed: np.ndarray
) -> tuple[Live, np.ndarray] | None:
    """The user's variances as a list, and which of them each measurement has that has one `needed`."""
    if covariance is None:
        return None
    if not isinstance(covariance, (Mapping, pd.Series)):
        one = Live.of("covariance", covariance)
        if isinstance(one(), (list, tuple)) or np.ndim(one()):
            raise ValueError(
                "covariance must be one variance, or a dict of them by variable or by station, since nothing "
                "is matched by position. For a matrix, give Observations the times, values and L of the data"
            )
        return Live.of("covariance", [covariance]), np.zeros(len(table.value), dtype=int)

    keys, variances = zip(*covariance.items(), strict=True) if len(covariance) else ((), ())
    known = Names([checks.text(key) for key in keys], in_header=False)
    lacking = []
    for names, codes in ((table.variable_names, table.variable), (table.station_names, table.station)):
        if names is not None:
            matches = [known.find(name) for name in names]
            which = np.array([found[0] if len(found) == 1 else -1 for found in matches])[codes]
            lacks = (which < 0) & needed
            if not lacks.any():
                return Live.of("covariance", [*variances, np.nan]), which
            lacking.append((lacks.sum(), names[codes[lacks.argmax()]]))
    fault = (
        f"has no variance for {min(lacking)[1]!r}" if lacking else "is by name, but the table has no names"
    )
    raise ValueError(f"covariance {fault}")


def named_by(key: Any, table: Measurements) -> np.ndarray:
    """Which measurements a key of a dict of likelihoods means: a variable, a station, or a tuple of them."""
    result = np.zeros(len(table.value), dtype=bool)
    kinds = [
        (Names(names, in_header=False), codes)
        for names, codes in ((table.variable_names, table.variable), (table.station_names, table.station))
        if names is not None
    ]
    for name in map(checks.text, key if isinstance(key, (tuple, range)) else [key]):
        meant = [np.isin(codes, matches) for known, codes in kinds if (matches := known.find(name))]
        if len(meant) != 1 or not meant[0].any():
            fault = (
                "both a variable and a station" if len(meant) > 1 else "no variable or station with values"
            )
            raise ValueError(f"likelihood has the key {name!r}, which is {fault}")
        result |= meant[0]
    return result
