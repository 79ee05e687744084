"""Operators are snapshots. One that is evaluated later must meet the Constants as they were."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np


def is_constant(field: Any) -> bool:
    """Whether it is a Constant, or a Function in the Real space."""
    is_real = isinstance(field, fd.Function) and field.ufl_element().family() == "Real"
    return is_real or isinstance(field, fd.Constant)


class HeldValues:
    """The present values of the constants among these fields."""

    def __init__(self, fields: Iterable[Any]) -> None:
        self._values = [(field, field.dat.data_ro.copy()) for field in fields if is_constant(field)]

    def _assign(self) -> None:
        for field, values in self._values:
            if not np.array_equal(field.dat.data_ro, values):
                field.dat.data[...] = values

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """The constants have these values within the block."""
        before = HeldValues(field for field, _ in self._values)
        self._assign()
        try:
            yield
        finally:
            before._assign()
