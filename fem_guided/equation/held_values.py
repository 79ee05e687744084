"""The one place that writes to the user's Constants and Functions. It always puts their values back.

Most operators copy the numbers that they need when they are made. Whatever reads a Constant later, such as a
form that Firedrake assembles or a function of the user's, must run while the right values are assigned.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.fields import coefficients, filled

Value = float | np.ndarray  # a number for a scalar Constant, and otherwise what `coefficients` gives


def is_constant(field: Any) -> bool:
    """Whether it is a Constant, or a Function in the Real space."""
    is_real = isinstance(field, fd.Function) and field.ufl_element().family() == "Real"
    return is_real or isinstance(field, fd.Constant)


class Assigned:
    """Within a `with` block, each Constant or Function has the value that it is paired with. Afterwards it
    has its earlier value again, even if the block raises. Blocks may be nested."""

    def __init__(self, values: Sequence[tuple[Any, Value]]) -> None:
        self._values = values

    def __enter__(self) -> None:
        self._before = [
            (field, coefficients(field) if isinstance(value, np.ndarray) else field.dat.data_ro.item())
            for field, value in self._values
        ]
        try:
            _write(self._values)
        except BaseException:
            _write(self._before)
            raise

    def __exit__(self, *_: object) -> None:
        _write(self._before)


def _write(values: Sequence[tuple[Any, Value]]) -> None:
    for field, value in values:
        if isinstance(value, np.ndarray):
            filled(field, value)
        else:
            field.dat.data_wo.fill(value)


class HeldValues:
    """A record of the present values of the constants among these fields."""

    def __init__(self, fields: Iterable[Any]) -> None:
        self._values: list[tuple[Any, Value]] = [
            (field, coefficients(field) if field.ufl_shape else field.dat.data_ro.item())
            for field in fields
            if is_constant(field)
        ]

    def in_force(self) -> Assigned:
        """The constants have the recorded values within the block."""
        return Assigned(self._values)
