"""Numbers that are given as expressions of Constants, and so may change after they are given."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..equation.held_values import is_constant
from ..forms.pointwise import terminals
from ..runtime.undocumented import evaluate_constants


class Live:
    """A function of the present values of some Constants. It is called again only when they have changed."""

    def __init__(self, function: Callable[[], Any], constants: Collection[Any]) -> None:
        self.constants = tuple(constants)
        self._function = function
        self._read_at: list[bytes] | None = None
        self._value = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Live":
        """The numbers of a UFL expression, or of lists and arrays that hold some. Anything else stays."""
        if isinstance(given, Live):
            return given
        nested = _as_lists(given)
        expressions = list(dict.fromkeys(_expressions(nested)))
        if not expressions:
            return cls(lambda: given, ())
        readers = {expression: _reader(name, expression) for expression in expressions}
        return cls(partial(_evaluated, nested, readers), terminals(expressions))

    def __call__(self) -> Any:
        present = [constant.dat.data_ro.tobytes() for constant in self.constants]
        if present != self._read_at:
            self._value = self._function()
            self._read_at = present
        return self._value

    def then(self, function: Callable[[Any], Any]) -> "Live":
        return Live(lambda: function(self()), self.constants)

    def fixed(self) -> "Live":
        """At the present value, for good."""
        value = self()
        return Live(lambda: value, ())


def _as_lists(given: Any) -> Any:
    if isinstance(given, (pd.Series, pd.DataFrame)):
        given = given.to_numpy()
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    return [_as_lists(entry) for entry in given] if isinstance(given, (list, tuple)) else given


def _expressions(nested: Any) -> list[Any]:
    if isinstance(nested, list):
        return [expression for entry in nested for expression in _expressions(entry)]
    return [nested] if isinstance(nested, ufl.classes.Expr) else []


def _evaluated(nested: Any, readers: dict[Any, Callable[[], np.ndarray]]) -> Any:
    values = {expression: read() for expression, read in readers.items()}

    def filled(entry: Any) -> Any:
        if isinstance(entry, list):
            return [filled(inner) for inner in entry]
        return values[entry] if isinstance(entry, ufl.classes.Expr) else entry

    return filled(nested)


def _reader(name: str, expression: Any) -> Callable[[], np.ndarray]:
    """It gives NaN where the expression has no real value."""
    fields = terminals(expression)
    varying = extract_type(expression, (ufl.classes.GeometricQuantity, ufl.classes.Argument))
    if varying or expression.ufl_free_indices or not all(map(is_constant, fields)):
        raise ValueError(f"{name} may hold numbers and Constants, but nothing that varies in space")
    # UFL would evaluate a Function in the Real space by locating a point.
    copies = {
        field: fd.Constant(np.zeros(field.ufl_shape)) for field in fields if isinstance(field, fd.Function)
    }
    lowered = expand_derivatives(ufl.replace(expression, copies))

    @np.errstate(all="ignore")
    def read() -> np.ndarray:
        for field, constant in copies.items():
            constant.assign(field.dat.data_ro.reshape(field.ufl_shape))
        values = np.empty(expression.ufl_shape)
        for component in np.ndindex(values.shape):
            try:
                value = complex(evaluate_constants(lowered, component))
            except (ArithmeticError, ValueError):
                value = np.nan
            values[component] = np.nan if value.imag else value.real
        return values

    return read
