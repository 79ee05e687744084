"""The numbers in Functions, and the components of expressions."""

from typing import Any

import numpy as np


def coefficients(field: Any) -> np.ndarray:
    """A copy of the owned values of a Function or Cofunction, in the order of PETSc's rows."""
    return np.concatenate([part.data_ro.ravel() for part in field.dat])


def filled(field: Any, values: np.ndarray) -> Any:
    """Writes such values into a Function or Cofunction, and returns it."""
    start = 0
    for part in field.dat:
        data = part.data_wo
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return field


def scalar_parts(expression: Any) -> list[Any]:
    """The scalar components of a UFL expression."""
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]
