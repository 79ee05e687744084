"""UFL expressions, compiled to functions of many points at once."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..runtime.compiler import address
from ..runtime.libraries import load
from .c_code import Arguments, Entry, Translator


def terminals(*expressions: Any) -> set[Any]:
    """The Constants and Functions in UFL expressions and forms, and in lists, tuples and arrays of them."""
    found: set[Any] = set()
    for expression in expressions:
        if isinstance(expression, (uc.Expr, uc.Form)):
            found.update(extract_type(expression, (fd.Constant, uc.Coefficient)))
        elif isinstance(expression, uc.FormSum):
            found.update(terminals(expression.components(), expression.weights()))
        elif isinstance(expression, (list, tuple)):
            found.update(terminals(*expression))
        elif isinstance(expression, np.ndarray) and expression.dtype == object:
            found.update(terminals(*expression.flat))
    return found


class PointFunction:
    """The compiled function that a `Translator` wrote. It gives `outputs` numbers at each point."""

    def __init__(self, translator: Translator) -> None:
        self.outputs = len(translator.outputs)
        self.function = load(translator.source()).pointwise
        self.function.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 4 + [ctypes.c_double]
        self.function.restype = None

    def __call__(
        self,
        inputs: np.ndarray,
        points: int,
        fields: np.ndarray | None,
        constants: np.ndarray,
        t: float = 0.0,
    ) -> np.ndarray:
        """From a block with rows (input, point) to one with rows (output, point)."""
        inputs = np.ascontiguousarray(inputs)
        width = inputs.shape[1]
        result = np.empty((self.outputs * points, width))
        self.function(points, width, address(inputs), address(result), address(fields), address(constants), t)
        return result


class Pointwise(PointFunction):
    """The components of an expression, as functions of `variables` and of the Constant `time`.

    `inputs` lists what is needed of the variables at each point, and `fields` what is needed of other
    Functions and of the geometry. Raises `NotPointwise` if the expression has no compiled form.
    """

    def __init__(self, expression: Any, variables: Sequence[Any], time: Any = None) -> None:
        self._expression = expression
        self._variables = variables
        self._time = time
        self._arguments = Arguments()
        translator = Translator(variables, time, self._arguments)
        translator.add_outputs(expand_derivatives(expression))
        super().__init__(translator)
        self.inputs = self._arguments.inputs
        self.fields = self._arguments.fields
        self.depends_on = terminals(expression)

    @cached_property
    def derivative(self) -> PointFunction:
        """The derivatives by each input, ordered by input and then by output. It takes the same arguments."""
        (state,) = self._variables
        direction = ufl.Coefficient(state.ufl_function_space())
        expression = expand_derivatives(ufl.derivative(self._expression, state, direction))
        translator = Translator(self._variables, self._time, self._arguments)
        for entry in list(self.inputs):
            translator.add_outputs(expression, unit=Entry(direction, entry.order, entry.component))
        return PointFunction(translator)

    def constants(self) -> np.ndarray:
        """The values that the expression's Constants have now."""
        values = [entry.field.dat.data_ro[entry.component or 0] for entry in self._arguments.constants]
        return np.array(values, dtype=float)
