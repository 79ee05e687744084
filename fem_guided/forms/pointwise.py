"""UFL expressions, compiled to functions of many points at once.

`Pointwise` is such a function. `Pieces` applies one to a few points at a time, between the matrices that
lead to the points and back, so that the values there never leave the cache.
"""

import copy
import ctypes
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..linalg.compiled import lower
from ..linalg.point_matrix import Blocks
from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct, tile_width
from ..runtime.libraries import load
from .c_code import Arguments, Entry, Translator
from .integrals import Integral, integrals_in

_PIECE = 256  # the most points in a piece, as in terms.h


def terminals(*expressions: Any) -> set[Any]:
    """The Constants and Functions in UFL expressions and forms, and in lists, tuples and arrays of them."""
    found: set[Any] = set()
    for expression in expressions:
        if isinstance(expression, (uc.Expr, uc.Form)):
            found.update(extract_type(expression, (fd.Constant, uc.Coefficient)))
            found.update(terminals(*(integral.form for integral in integrals_in(expression))))
        elif isinstance(expression, uc.Cofunction):
            found.add(expression)
        elif isinstance(expression, uc.FormSum):
            found.update(terminals(expression.components(), expression.weights()))
        elif isinstance(expression, (list, tuple)):
            found.update(terminals(*expression))
        elif isinstance(expression, np.ndarray) and expression.dtype == object:
            found.update(terminals(*expression.flat))
    return found


def scalar_symbols(mesh: Any) -> ufl.FunctionSpace:
    """A space for scalar fields that are symbols only, and have no values."""
    return ufl.FunctionSpace(mesh, fd.FiniteElement("Quadrature", mesh.ufl_cell(), 1))


class PointFunction:
    """The compiled function that a `Translator` wrote. It gives `outputs` numbers at each point."""

    def __init__(self, translator: Translator) -> None:
        self.outputs = len(translator.outputs)
        self.function = load(translator.source()).pointwise
        self.function.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 4 + [ctypes.c_double]
        self.function.restype = None
        self.address = ctypes.cast(self.function, ctypes.c_void_p).value or 0

    def __call__(
        self,
        inputs: np.ndarray,
        points: int,
        fields: np.ndarray | None,
        constants: np.ndarray,
        t: float = 0.0,
    ) -> np.ndarray:
        """Takes a block with the rows (input, point), and returns one with the rows (output, point)."""
        inputs = np.ascontiguousarray(inputs)
        width = inputs.shape[1]
        result = np.empty((self.outputs * points, width))
        self.function(points, width, address(inputs), address(result), address(fields), address(constants), t)
        return result


class Pointwise(PointFunction):
    """The components of an expression, as functions of `variables` and of the Constant `time`.

    `inputs` lists what is needed of the variables at each point: the `state_inputs`, and then those variables
    that are an `Integral`. `fields` lists what is needed of other Functions and of the geometry. If the
    expression is an integrand with a test function, the outputs are the factors of that function's entries
    `tests`. Raises `NotPointwise` if the expression has no compiled form.
    """

    def __init__(self, expression: Any, variables: Sequence[Any], time: Any = None) -> None:
        self._expression = expand_derivatives(expression)
        self._variables = variables
        self._time = time
        self._arguments = Arguments()
        self._translator().add_outputs(self._expression)  # to find the arguments
        self.inputs = self._arguments.inputs
        self.inputs.sort(key=lambda entry: isinstance(entry.field, Integral))
        self.state_inputs = [entry for entry in self.inputs if not isinstance(entry.field, Integral)]
        self.fields = self._arguments.fields
        self.tests = self._arguments.tests
        self.depends_on = terminals(expression)
        self._field_derivatives: dict[Any, PointFunction] = {}
        self.own_fields: list[Entry] = []
        self.own_constants: list[Entry] = []
        self._compile()

    def by_column(self, parameters: Collection[Any]) -> "Pointwise":
        """The same function, for blocks whose columns have their own values of these Constants and Functions.
        `Arguments` says where it reads them."""
        new = copy.copy(self)
        vars(new).pop("derivative", None)
        new.own_fields = [entry for entry in self.fields if entry.field in parameters]
        new.own_constants = [entry for entry in self._arguments.constants if entry.field in parameters]
        new._arguments = replace(self._arguments, own_fields=new.own_fields, own_constants=new.own_constants)
        new._compile()
        return new

    def _compile(self) -> None:
        translator = self._translator()
        self._add_outputs(translator, self._expression, [])
        super().__init__(translator)

    def _translator(self, is_derivative: bool = False) -> Translator:
        return Translator(self._variables, self._time, self._arguments, is_derivative)

    def _add_outputs(self, translator: Translator, expression: Any, units: list[Entry]) -> None:
        if not self.tests:
            translator.add_outputs(expression, units)
        for test in self.tests:
            translator.add_outputs(expression, [*units, test])

    @cached_property
    def derivative(self) -> PointFunction:
        """The derivatives by each input, ordered by input and then by output. It takes the same arguments."""
        derivatives = {variable: self._derivative_by(variable) for variable in self._variables}
        translator = self._translator(is_derivative=True)
        for entry in list(self.inputs):
            expression, direction = derivatives[entry.field]
            self._add_outputs(translator, expression, [entry._replace(field=direction)])
        return PointFunction(translator)

    def field_derivative(self, field: fd.Function) -> PointFunction:
        """The derivatives by those `fields` that are entries of this Function, ordered as in `derivative`."""
        if field not in self._field_derivatives:
            expression, direction = self._derivative_by(field)
            translator = self._translator(is_derivative=True)
            for entry in [entry for entry in self.fields if entry.field is field]:
                self._add_outputs(translator, expression, [entry._replace(field=direction)])
            self._field_derivatives[field] = PointFunction(translator)
        return self._field_derivatives[field]

    def _derivative_by(self, variable: Any) -> tuple[Any, ufl.Coefficient]:
        """The derivative by a Function or by a scalar Constant, and the symbol for its direction."""
        if isinstance(variable, uc.Coefficient):
            direction = ufl.Coefficient(variable.ufl_function_space())
            return expand_derivatives(ufl.derivative(self._expression, variable, direction)), direction
        # UFL differentiates by fields only.
        scalars = scalar_symbols(self._variables[0].ufl_function_space().mesh().unique())
        stand_in = ufl.Coefficient(scalars)
        direction = ufl.Coefficient(scalars)
        derivative = ufl.derivative(ufl.replace(self._expression, {variable: stand_in}), stand_in, direction)
        return ufl.replace(expand_derivatives(derivative), {stand_in: variable}), direction

    def constants(self) -> np.ndarray:
        """The values that the expression's Constants have now."""
        values = [entry.field.dat.data_ro[entry.component or 0] for entry in self._arguments.constants]
        return np.array(values, dtype=float)


class _CPieces(NamedTuple):
    """`Pieces` of terms.h."""

    gather: Address
    extend: Address
    spread: Address
    collect: Address
    function: Address
    fields: Address
    constants: Address
    points: int
    field_count: int


_PIECES = struct(_CPieces)


class Pieces:
    """`spreadᵀ function(gather x)` for the `points` of this rank."""

    def __init__(self, gather: Blocks, spread: Blocks, points: int) -> None:
        self._gather = gather
        self._spread = spread
        self._points = points
        self._nodes = (
            gather.node(transposed=False),
            None if gather.halo is None else lower(gather.halo),
            spread.node(transposed=False),
            None if spread.halo is None else lower(spread.halo.T),
        )

    def record(self, function: Address, fields: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """The record that the kernels read. The arrays must outlive it."""
        gather, extend, spread, collect = (0 if node is None else node.address for node in self._nodes)
        arrays = (address(fields), address(constants))
        record = _CPieces(gather, extend, spread, collect, function, *arrays, self._points, len(fields))
        return np.array([record], dtype=_PIECES)

    def work(self, fields: int, outputs: int = 0) -> int:
        """The lanes of scratch, with so many fields, and so many more outputs than `spread` takes."""
        both = (self._gather, self._spread)
        values = sum(blocks.shape[0] for blocks in both) // max(self._points, 1) + fields + outputs
        return _PIECE * (values + 1) + sum(padded(blocks.shape[1]) for blocks in both if blocks.halo)

    def apply(
        self, function: Address, fields: np.ndarray, constants: np.ndarray, t: float, block: np.ndarray
    ) -> np.ndarray:
        block = np.ascontiguousarray(block, dtype=float)
        rows, columns = block.shape
        width = tile_width(columns)
        record = self.record(function, fields, constants)
        result = np.empty((self._spread.size, columns))
        work = scratch(width * (padded(rows) + padded(len(result)) + self.work(len(fields))))
        arrays = (address(block), address(result))
        call(kernels(width).apply_pieces, address(record), t, *arrays, rows, len(result), columns, work)
        return result

    def sums(
        self,
        function: Address,
        outputs: int,
        fields: np.ndarray,
        constants: np.ndarray,
        t: float,
        block: np.ndarray,
    ) -> np.ndarray:
        """The function's values (output, point), summed over the columns of the block."""
        block = np.ascontiguousarray(block, dtype=float)
        width = tile_width(block.shape[1])
        record = self.record(function, fields, constants)
        result = np.zeros(outputs * self._points)
        work = scratch(width * (padded(len(block)) + self.work(len(fields), outputs)))
        arguments = (address(record), t, address(block), *block.shape, outputs, address(result), work)
        call(kernels(width).sum_pieces, *arguments)
        return result

    def jacobian(self, slopes: np.ndarray, block: np.ndarray, transposed: bool) -> np.ndarray:
        """The product with a small matrix at each point, from `slopes` of shape (input, output, point)."""
        inputs, outputs, _ = slopes.shape
        fields = np.ascontiguousarray(slopes, dtype=float).reshape(inputs * outputs, self._points)
        linear = ctypes.cast(kernels(8).linear_at_points, ctypes.c_void_p).value or 0
        if transposed:
            backwards = Pieces(self._spread, self._gather, self._points)
            return backwards.apply(linear, fields, np.array([outputs, inputs, 1, outputs], float), 0.0, block)
        return self.apply(linear, fields, np.array([inputs, outputs, outputs, 1], float), 0.0, block)
