"""The translation of a UFL expression to a C function of many points.

Every scalar subexpression becomes one C variable, and equal ones are computed once. The loops are left for
the compiler to vectorise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc

from ..runtime.libraries import vector_math
from ..runtime.undocumented import math_function_name
from .integrals import Integral

TensorIndex = tuple[int, ...]  # It is empty for a scalar.
Bindings = dict[int, int]  # the value of each free index, by its number

_ZERO = "0.0"
_BY_ROOTS = {half / 2 for half in range(-8, 9) if half}  # exponents
_INFIX = {
    uc.Sum: "+",
    uc.Product: "*",
    uc.AndCondition: "&",
    uc.OrCondition: "|",
    uc.EQ: "==",
    uc.NE: "!=",
    uc.LE: "<=",
    uc.GE: ">=",
    uc.LT: "<",
    uc.GT: ">",
}

# `i` counts the points, and `e` the pairs of a point and a particle.
_TEMPLATE = """
#include <math.h>
#include <stdint.h>
{vector_math}
#define OR_ZERO(x) ({{ const double y = (x); fabs(y) < INFINITY ? y : 0.0; }})
#define POINT(e, i) {{ {body} }}
void pointwise(int64_t points, int64_t width, const double *restrict in, double *restrict out,
               const double *restrict fields, const double *restrict constants, double t) {{
  const int64_t n = points * width;
  if (width == 1 || !{has_fields}) {{
#pragma omp simd
    for (int64_t e = 0; e < n; e++) POINT(e, e)
  }} else if (width == 8) {{ /* a tile of the time loop: one vector for each point */
    for (int64_t i = 0; i < points; i++)
#pragma omp simd
      for (int64_t lane = 0; lane < 8; lane++) {{
        const int64_t e = 8 * i + lane;
        POINT(e, i)
      }}
  }} else
    for (int64_t i = 0; i < points; i++)
#pragma omp simd
      for (int64_t e = i * width; e < (i + 1) * width; e++) POINT(e, i)
}}
"""


class NotPointwise(Exception):
    """The expression holds something that has no compiled form."""


class Entry(NamedTuple):
    """One number that the C function reads: a component of a field, or of its gradient of some order."""

    field: Any
    order: int
    component: TensorIndex
    side: str = ""  # "+" or "-", on an interior facet

    @property
    def flat_component(self) -> int:
        """Its position among the scalar components of the field. The order must be 0."""
        if not self.component:
            return 0
        return int(np.ravel_multi_index(self.component, self.field.ufl_shape))

    def of(self, field: Any) -> Any:
        """The same component of the same gradient of any field, as a UFL expression."""
        for _ in range(self.order):
            field = ufl.grad(field)
        return field[self.component](self.side) if self.side else field[self.component]


@dataclass(frozen=True)
class Arguments:
    """What an expression reads. The C function expects it in three arrays, in this order."""

    inputs: list[Entry] = field(default_factory=list)  # differ between points and between particles
    fields: list[Entry] = field(default_factory=list)  # differ between points
    constants: list[Entry] = field(default_factory=list)
    tests: list[Entry] = field(default_factory=list)  # of the test function; they are not passed
    # Those of the fields and of the constants that differ between the columns of a block. Their values follow
    # all the others, with a row or a number for each column.
    own_fields: list[Entry] = field(default_factory=list)
    own_constants: list[Entry] = field(default_factory=list)


def _position(entries: list[Entry], entry: Entry) -> int:
    """The entry's place in the list, to which it is added if it is new."""
    if entry not in entries:
        entries.append(entry)
    return entries.index(entry)


def _power_by_roots(base: str, exponent: float) -> str:
    """For a multiple of ½. It is several times as fast as `pow`."""
    whole, half = divmod(abs(exponent), 1)
    factors = " * ".join([base] * int(whole) + [f"sqrt({base})"] * bool(half))
    return factors if exponent > 0 else f"1.0 / ({factors})"


def _slot(entries: list[Entry], own: list[Entry], entry: Entry) -> str:
    """The C expression for the place of an entry's value, which may depend on the column."""
    if entry in own:
        return f"({len(entries)} + {own.index(entry)} * width + e - i * width)"
    return str(_position(entries, entry))


def _sum(names: list[str]) -> str:
    return " + ".join(name for name in names if name != _ZERO) or _ZERO


def _infix(left: str, operator: str, right: str) -> str:
    """Exact zeros are taken out here. The C compiler may not do it, since another factor may be infinite."""
    if operator == "+":
        return _sum([left, right])
    if (operator == "*" and _ZERO in (left, right)) or (operator == "/" and left == _ZERO):
        return _ZERO
    return f"{left} {operator} {right}"


class Translator:
    """Writes one C function, output by output, and adds whatever it reads to `arguments`.

    The chain rule gives 0/0 or ∞ at points where a function itself is finite, as for `sqrt(x * x)` at 0. So
    in a function that `is_derivative`, a quotient, power or logarithm that is not finite counts as zero, and
    the other terms keep their values. An output that is still not finite is zero too.
    """

    def __init__(
        self, variables: Sequence[Any], time: Any, arguments: Arguments, is_derivative: bool = False
    ) -> None:
        self._is_derivative = is_derivative
        self._may_be_singular = False
        self._variables = variables
        self._time = time
        self._arguments = arguments
        self._units: Sequence[Entry] = ()
        self._name_of_code: dict[str, str] = {}
        self._name_of_node: dict[Any, str] = {}
        self.outputs: list[str] = []

    def add_outputs(self, expression: Any, units: Sequence[Entry] = ()) -> None:
        """Adds an output for each component of an expression whose derivatives are expanded.

        The `units` are 1, and all other entries of their fields are 0, as are those of a test function. They
        pick the direction of a derivative, and the factor of one entry of a test function.
        """
        self._units = units
        self._name_of_node = {}
        for component in np.ndindex(expression.ufl_shape):
            self.outputs.append(self._name(expression, component, {}))

    def source(self) -> str:
        body = [f"const __auto_type {name} = {code};" for code, name in self._name_of_code.items()]
        outputs = [self._finite(name) if self._may_be_singular else name for name in self.outputs]
        body += [f"out[{j} * n + e] = {output};" for j, output in enumerate(outputs)]
        has_fields = len(self._arguments.fields) + len(self._arguments.own_constants)
        return _TEMPLATE.format(vector_math=vector_math(), body=" ".join(body), has_fields=has_fields)

    def _finite(self, code: str) -> str:
        """The same C expression, which in a derivative is zero wherever it would not be finite."""
        if not self._is_derivative or code == _ZERO:
            return code
        self._may_be_singular = True
        return f"OR_ZERO({code})"

    def _name(self, node: Any, component: TensorIndex, bound: Bindings) -> str:
        """The name of a C variable that holds one component of a node, with its free indices bound."""
        free = () if isinstance(node, uc.Condition) else node.ufl_free_indices
        key = (node, component, tuple(bound[i] for i in free))
        if key not in self._name_of_node:
            code = self._code(node, component, bound)
            if code != _ZERO and code not in self._name_of_code:
                self._name_of_code[code] = f"v{len(self._name_of_code)}"
            self._name_of_node[key] = self._name_of_code.get(code, _ZERO)
        return self._name_of_node[key]

    def _code(self, node: Any, component: TensorIndex, bound: Bindings) -> str:
        """The C expression for that variable."""
        operands = node.ufl_operands

        def operand(i: int) -> str:
            return self._name(operands[i], component if operands[i].ufl_shape else (), bound)

        if isinstance(node, (uc.Terminal, uc.Grad, uc.Restricted)):
            return self._terminal(node, component)
        if isinstance(node, uc.Division) and isinstance(operands[1], uc.RealValue):
            return _infix(operand(0), "*", f"(1 / {operand(1)})")  # which the compiler works out
        if isinstance(node, uc.Division):
            return self._finite(_infix(operand(0), "/", operand(1)))
        if type(node) in _INFIX:
            return _infix(operand(0), _INFIX[type(node)], operand(1))
        match node:
            case uc.Indexed():
                tensor, indices = operands
                picked = tuple(int(i) if isinstance(i, uc.FixedIndex) else bound[i.count()] for i in indices)
                return self._name(tensor, picked, bound)
            case uc.ComponentTensor():
                scalar, indices = operands
                values = {i.count(): value for i, value in zip(indices, component, strict=True)}
                return self._name(scalar, (), bound | values)
            case uc.IndexSum():
                bindings = [bound | {node.index().count(): i} for i in range(node.dimension())]
                return _sum([self._name(operands[0], component, binding) for binding in bindings])
            case uc.ListTensor():
                return self._name(operands[component[0]], component[1:], bound)
            case uc.Variable() | uc.Conj() | uc.Real():
                return operand(0)
            case uc.Power() if isinstance(operands[1], uc.ScalarValue) and float(operands[1]) in range(1, 9):
                return " * ".join([operand(0)] * int(float(operands[1])))
            case uc.Power() if isinstance(operands[1], uc.ScalarValue) and float(operands[1]) in _BY_ROOTS:
                return self._finite(_power_by_roots(operand(0), float(operands[1])))
            case uc.Power():
                return self._finite(f"pow({operand(0)}, {operand(1)})")
            case uc.Atan2():
                return f"atan2({operand(0)}, {operand(1)})"
            case uc.MinValue():
                return f"{operand(0)} < {operand(1)} ? {operand(0)} : {operand(1)}"
            case uc.MaxValue():
                return f"{operand(0)} > {operand(1)} ? {operand(0)} : {operand(1)}"
            case uc.Abs():
                return f"fabs({operand(0)})"
            case uc.Ln():
                return self._finite(f"log({operand(0)})")
            case uc.MathFunction():
                return f"{math_function_name(node)}({operand(0)})"
            case uc.NotCondition():
                return f"!{operand(0)}"
            case uc.Conditional():
                condition = self._name(operands[0], (), bound)
                if operand(1) == operand(2):
                    return operand(1)
                return f"{condition} ? {operand(1)} : {operand(2)}"
        raise NotPointwise(type(node).__name__)

    def _terminal(self, node: Any, component: TensorIndex) -> str:
        """The C expression for a component of a terminal, or of a gradient of one, on one side or none."""
        side = ""
        if isinstance(node, uc.Restricted):
            side = node.side()
            node = node.ufl_operands[0]
        order = 0
        while isinstance(node, uc.Grad):
            node = node.ufl_operands[0]
            order += 1
        entry = Entry(node, order, component, side)
        if any(node is variable for variable in self._variables):
            return f"in[{_position(self._arguments.inputs, entry)} * n + e]"
        if isinstance(node, uc.Argument):
            _position(self._arguments.tests, entry)
        if isinstance(node, uc.Argument) or any(node is unit.field for unit in self._units):
            return "1.0" if entry in self._units else _ZERO
        if node is self._time:
            return "t"
        match node:
            case Integral():
                raise NotPointwise("fg.integral")
            case fd.Constant():
                return f"constants[{_slot(self._arguments.constants, self._arguments.own_constants, entry)}]"
            case uc.Zero():
                return _ZERO
            case uc.RealValue():
                return repr(float(node)).replace("inf", "INFINITY").replace("nan", "NAN")
            case uc.Identity():
                return "1.0" if component[0] == component[1] else _ZERO
            case uc.Coefficient() | uc.GeometricQuantity():
                return (
                    f"fields[{_slot(self._arguments.fields, self._arguments.own_fields, entry)} * points + i]"
                )
        raise NotPointwise(type(node).__name__)
