"""A user's function of some sensors' `L x`, in NumPy or in UFL, as a function of arrays."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from scipy import special
from ufl import classes as uc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..live import Live

_OPERATIONS: dict[type, Callable[..., Any]] = {
    uc.Sum: np.add,
    uc.Product: np.multiply,
    uc.Division: np.divide,
    uc.Power: np.float_power,
    uc.Abs: np.abs,
    uc.Conj: np.conj,
    uc.Real: np.real,
    uc.Sqrt: np.sqrt,
    uc.Exp: np.exp,
    uc.Ln: np.log,
    uc.Cos: np.cos,
    uc.Sin: np.sin,
    uc.Tan: np.tan,
    uc.Cosh: np.cosh,
    uc.Sinh: np.sinh,
    uc.Tanh: np.tanh,
    uc.Acos: np.arccos,
    uc.Asin: np.arcsin,
    uc.Atan: np.arctan,
    uc.Atan2: np.arctan2,
    uc.Erf: special.erf,
    uc.BesselJ: special.jv,
    uc.BesselY: special.yv,
    uc.BesselI: special.iv,
    uc.BesselK: special.kv,
    uc.MinValue: np.minimum,
    uc.MaxValue: np.maximum,
    uc.Conditional: np.where,
    uc.EQ: np.equal,
    uc.NE: np.not_equal,
    uc.LT: np.less,
    uc.LE: np.less_equal,
    uc.GT: np.greater,
    uc.GE: np.greater_equal,
    uc.AndCondition: np.logical_and,
    uc.OrCondition: np.logical_or,
    uc.NotCondition: np.logical_not,
}


class Formula:
    """It takes an array (particle, sensor) for each input, and gives one."""

    constants: tuple[Any, ...] = ()

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @np.errstate(all="ignore")
    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        result = np.asarray(self._function(*inputs))
        if result.dtype.kind not in "fiub" or result.shape != inputs[0].shape:
            raise ValueError(
                f"the function must return numbers in the shape of its input, {inputs[0].shape}, "
                f"not {result.dtype} in the shape {result.shape}"
            )
        return result.astype(float, copy=False)

    def frozen(self) -> Self:
        """A function in NumPy reads its Constants itself."""
        return self


class _UflFormula(Formula):
    """The parts of an expression that are free of the inputs are numbers, read from its Constants."""

    def __init__(self, expression: Any, symbols: list[Any]) -> None:
        self._expression = expand_derivatives(expression)
        self._symbols = symbols
        self._numbers: dict[Any, Live] = {}
        self._find_numbers(self._expression)
        self.constants = tuple({constant for live in self._numbers.values() for constant in live.constants})

    def _find_numbers(self, node: Any) -> None:
        if node in self._symbols or node in self._numbers:
            return
        reads_inputs = not extract_type(node, uc.Coefficient).isdisjoint(self._symbols)
        if not reads_inputs and not isinstance(node, uc.Condition):
            self._numbers[node] = Live.of("the function", node)
        elif type(node) in _OPERATIONS:
            for operand in node.ufl_operands:
                self._find_numbers(operand)
        else:
            raise ValueError(f"the function must be written in scalars, but it has a {type(node).__name__}")

    @np.errstate(all="ignore")
    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        known = {node: read() for node, read in self._numbers.items()}
        known.update(zip(self._symbols, inputs, strict=True))

        def value(node: Any) -> Any:
            if node not in known:
                known[node] = _OPERATIONS[type(node)](*map(value, node.ufl_operands))
            return known[node]

        return np.broadcast_to(value(self._expression), inputs[0].shape)

    def frozen(self) -> Self:
        frozen = copy.copy(self)
        frozen._numbers = {node: live.fixed() for node, live in self._numbers.items()}
        frozen.constants = ()
        return frozen


def formula(function: Callable[..., Any], inputs: int, sensors: int) -> Formula:
    """It is tried on arrays, and then on symbols."""
    in_numpy = Formula(function)
    try:
        in_numpy(*(np.full((2, sensors), 0.5) for _ in range(inputs)))
        return in_numpy
    except Exception as error:
        first = f"{type(error).__name__}: {error}"
    symbols = [ufl.Coefficient(_scalars()) for _ in range(inputs)]
    try:
        expression = function(*symbols)
        if not isinstance(expression, uc.Expr) or expression.ufl_shape:
            raise TypeError("it must return one scalar expression")
    except Exception as error:
        raise ValueError(
            f"the function of Transformed, with inputs={inputs}, works neither on arrays ({first}) "
            f"nor in UFL ({type(error).__name__}: {error})"
        ) from error
    return _UflFormula(expression, symbols)


@cache
def _scalars() -> ufl.FunctionSpace:
    """Its fields have no values, so none can be taken for a number by mistake."""
    mesh = ufl.Mesh(fd.VectorElement("CG", ufl.interval, 1))
    return ufl.FunctionSpace(mesh, fd.FiniteElement("CG", ufl.interval, 1))
