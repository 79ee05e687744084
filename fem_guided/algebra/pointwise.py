"""UFL expressions, compiled to C functions of many points at once."""

import ctypes
import platform
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..runtime.compiler import address, load

_FUNCTIONS = {"ln": "log"}
_INFIX = {uc.Sum: "+", uc.Product: "*", uc.Division: "/", uc.AndCondition: "&", uc.OrCondition: "|"}
_INFIX |= {uc.EQ: "==", uc.NE: "!=", uc.LE: "<=", uc.GE: ">=", uc.LT: "<", uc.GT: ">"}

_TEMPLATE = """
#include <math.h>
#include <stdint.h>
{vector_math}
#define POINT(e, i) {{ {body} }}
void pointwise(int64_t points, int64_t width, const double *restrict in, double *restrict out,
               const double *restrict fields, const double *restrict constants, double t) {{
  const int64_t n = points * width;
  if (width == 1 || !{has_fields}) {{
#pragma omp simd
    for (int64_t e = 0; e < n; e++) POINT(e, e)
  }} else
    for (int64_t i = 0; i < points; i++)
#pragma omp simd
      for (int64_t e = i * width; e < (i + 1) * width; e++) POINT(e, i)
}}
"""


def _vector_math() -> str:
    """glibc declares its vectorised functions only under -ffast-math."""
    library, version = platform.libc_ver()
    if platform.machine() != "x86_64" or library != "glibc":
        return ""
    names = ["exp", "log", "sin", "cos"]
    if tuple(map(int, version.split(".")[:2])) >= (2, 35):
        names += ["tanh", "cosh", "sinh", "tan", "atan", "asin", "acos", "erf"]
    declarations = [f"double {name}(double);" for name in names] + ["double pow(double, double);"]
    return "".join(f"#pragma omp declare simd notinbranch\n{line}\n" for line in declarations)


_VECTOR_MATH = _vector_math()


class NotPointwise(Exception):
    """The expression holds something that has no compiled form."""


def terminals(*expressions: Any) -> set[Any]:
    """The Constants and Functions in UFL expressions and forms. Other objects have none."""
    found = [item for item in expressions if isinstance(item, (uc.Expr, uc.Form))]
    return {terminal for item in found for terminal in extract_type(item, (fd.Constant, uc.Coefficient))}


def _slot(items: list[Any], item: Any) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


class Pointwise:
    """The components of an expression as functions of `variables` and of the Constant `time`.

    `inputs` lists what is needed of the variables at each point, as (variable, order of gradient, index), and
    `fields` likewise what is needed of other Functions and of the geometry.

    With `derivative_of`, the outputs are instead the derivatives of that function by each of its inputs.
    """

    def __init__(
        self,
        expression: Any,
        variables: Sequence[Any],
        time: Any = None,
        derivative_of: "Pointwise | None" = None,
    ) -> None:
        self._arguments = (expression, variables, time)
        self._variables, self._time = list(variables), time
        self._lines: dict[str, str] = {}
        self._seen: dict[Any, str] = {}
        self._direction = self._unit = None
        self.inputs: list[tuple[Any, int, tuple[int, ...]]] = []
        self.fields: list[tuple[Any, int, tuple[int, ...]]] = []
        self._constants: list[tuple[Any, tuple[int, ...]]] = []
        units: list[Any] = [None]
        if derivative_of is not None:
            (state,) = variables
            self.inputs, self.fields = derivative_of.inputs, derivative_of.fields
            self._constants, units = derivative_of._constants, [key[1:] for key in self.inputs]
            self._direction = ufl.Coefficient(state.ufl_function_space())
            expression = ufl.derivative(expression, state, self._direction)
        expression = expand_derivatives(expression)
        outputs = []
        for self._unit in units:
            self._seen = {}
            outputs += [self._emit(expression, index, {}) for index in np.ndindex(expression.ufl_shape)]
        self.outputs = len(outputs)
        body = [f"const __auto_type {name} = {code};" for code, name in self._lines.items()]
        body += [f"out[{j} * n + e] = {name};" for j, name in enumerate(outputs)]
        source = _TEMPLATE.format(vector_math=_VECTOR_MATH, body=" ".join(body), has_fields=len(self.fields))
        self.function = load(source).pointwise
        self.function.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 4 + [ctypes.c_double]
        self.function.restype = None

    def derivative(self) -> "Pointwise":
        """Its outputs are ordered by input, then by component."""
        return Pointwise(*self._arguments, derivative_of=self)

    def constants(self) -> np.ndarray:
        """The values that the expression's Constants have now."""
        return np.array([c.dat.data_ro[index or 0] for c, index in self._constants], dtype=float)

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

    def _emit(self, node: Any, component: tuple[int, ...], bound: dict[int, int]) -> str:
        """The name of a C variable that holds one component of a node, with its free indices bound."""
        free = () if isinstance(node, uc.Condition) else node.ufl_free_indices
        key = (node, component, tuple(bound[i] for i in free))
        if key not in self._seen:
            self._seen[key] = self._lines.setdefault(
                self._code(node, component, bound), f"v{len(self._lines)}"
            )
        return self._seen[key]

    def _code(self, node: Any, component: tuple[int, ...], bound: dict[int, int]) -> str:
        operands = node.ufl_operands

        def operand(i: int) -> str:
            return self._emit(operands[i], component if operands[i].ufl_shape else (), bound)

        if node._ufl_is_terminal_ or isinstance(node, uc.Grad):
            return self._leaf(node, component)
        if type(node) in _INFIX:
            return f"{operand(0)} {_INFIX[type(node)]} {operand(1)}"
        match node:
            case uc.Indexed():
                index = tuple(
                    int(i) if isinstance(i, uc.FixedIndex) else bound[i.count()] for i in operands[1]
                )
                return self._emit(operands[0], index, bound)
            case uc.ComponentTensor():
                indices = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self._emit(operands[0], (), bound | indices)
            case uc.IndexSum():
                bindings = [bound | {node.index().count(): i} for i in range(node.dimension())]
                return " + ".join(self._emit(operands[0], component, binding) for binding in bindings)
            case uc.ListTensor():
                return self._emit(operands[component[0]], component[1:], bound)
            case uc.Variable() | uc.Conj() | uc.Real():
                return operand(0)
            case uc.Power() if isinstance(operands[1], uc.ScalarValue) and float(operands[1]) in range(1, 9):
                return " * ".join([operand(0)] * int(float(operands[1])))
            case uc.Power() | uc.Atan2():
                return f"{'pow' if isinstance(node, uc.Power) else 'atan2'}({operand(0)}, {operand(1)})"
            case uc.MinValue() | uc.MaxValue():
                order = "<" if isinstance(node, uc.MinValue) else ">"
                return f"{operand(0)} {order} {operand(1)} ? {operand(0)} : {operand(1)}"
            case uc.Abs():
                return f"fabs({operand(0)})"
            case uc.MathFunction():
                return f"{_FUNCTIONS.get(node._name, node._name)}({operand(0)})"
            case uc.NotCondition():
                return f"!{operand(0)}"
            case uc.Conditional():
                return f"{self._emit(operands[0], (), bound)} ? {operand(1)} : {operand(2)}"
        raise NotPointwise(type(node).__name__)

    def _leaf(self, node: Any, component: tuple[int, ...]) -> str:
        order = 0
        while isinstance(node, uc.Grad):
            node, order = node.ufl_operands[0], order + 1
        if any(node is variable for variable in self._variables):
            return f"in[{_slot(self.inputs, (node, order, component))} * n + e]"
        if node is self._direction:
            return "1.0" if (order, component) == self._unit else "0.0"
        if node is self._time:
            return "t"
        match node:
            case fd.Constant():
                return f"constants[{_slot(self._constants, (node, component))}]"
            case uc.Zero():
                return "0.0"
            case uc.RealValue():
                return repr(float(node)).replace("inf", "INFINITY").replace("nan", "NAN")
            case uc.Identity():
                return "1.0" if component[0] == component[1] else "0.0"
            case uc.Coefficient() | uc.GeometricCellQuantity():
                return f"fields[{_slot(self.fields, (node, order, component))} * points + i]"
        raise NotPointwise(type(node).__name__)


def part(field: Any, order: int, index: tuple[int, ...]) -> Any:
    """The scalar expression that an entry of `inputs` or `fields` stands for."""
    for _ in range(order):
        field = ufl.grad(field)
    return field[index]
