"""The terms of `F`, on blocks.

A term maps states to loads (dual vectors) or, if it is `nodal`, to values at the nodes. It is a snapshot:
`refreshed()` gives the term at the present values of its Constants.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .linear import Linear, Scale, Sparse, product
from .pointwise import NotPointwise, Pointwise, part
from .space import Space, coefficients, filled, scalar_parts


class Time(fd.Constant):
    """The `t` that users' functions receive. As a plain number it would be frozen without notice."""

    def evaluate(self, *arguments: Any) -> Any:
        raise TypeError("t has no numerical value")

    __float__ = evaluate


class Term(ABC):
    nodal = False
    depends_on: set[Any]
    output: Linear  # applied last

    @abstractmethod
    def __call__(self, t: float, states: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        """The entries that determine the Jacobian, summed over the columns."""

    @abstractmethod
    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product of the Jacobian with these entries and a block."""

    @abstractmethod
    def slope_size(self) -> int: ...

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        """From states (time, row, particle), the term summed over the particles, as (time, row)."""
        return np.array([self(t, states).sum(axis=1) for t, states in zip(times, path, strict=True)])

    def refreshed(self, changed: set[Any]) -> "Term":
        return self

    def followed_by(self, operator: Linear, space: Space) -> "Term":
        term = copy.copy(self)
        term.output = space.fast(product(operator, self.output))
        return term


class PointTerm(Term):
    """`output(f(t, gather(x)))`, where `f` acts on each point by itself."""

    def __init__(
        self, function: Pointwise, gather: Linear, points: int, sample: Callable[[Any], np.ndarray]
    ) -> None:
        self.function, self.gather, self.points, self._sample = function, gather, points, sample
        self._derivative = cache(function.derivative)
        self.constants, self.fields = function.constants(), self._fields()

    def _fields(self) -> np.ndarray:
        return np.array([self._sample(part(*field)) for field in self.function.fields], dtype=float)

    def refreshed(self, changed: set[Any]) -> Term:
        term = copy.copy(self)
        term.constants = self.function.constants()
        if any(field[0] in changed for field in self.function.fields if isinstance(field[0], fd.Function)):
            term.fields = self._fields()
        return term

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        return self.output @ self._at_points(self.function, t, states)

    def _at_points(self, function: Pointwise, t: float, states: np.ndarray) -> np.ndarray:
        return function(self.gather.view(states), self.points, self.fields, self.constants, t)

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        ones = np.ones(path.shape[2])
        values = [
            self._at_points(self.function, t, states) @ ones for t, states in zip(times, path, strict=True)
        ]
        return (self.output @ np.array(values).T).T

    def slope_size(self) -> int:
        return len(self.function.inputs) * self.function.outputs * self.points

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        return self._at_points(self._derivative(), t, states) @ np.ones(states.shape[1])

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        slope = slope.reshape(len(self.function.inputs), self.function.outputs, self.points)
        first, last = (self.output.T, self.gather.T) if transposed else (self.gather, self.output)
        slope = slope if transposed else slope.swapaxes(0, 1)
        values = first.view(block).reshape(slope.shape[1], self.points, block.shape[1])
        values = (
            slope[0, 0, :, None] * values[0]
            if slope.shape[:2] == (1, 1)
            else np.einsum("ijp,jpc->ipc", slope, values)
        )
        return last.view(values.reshape(-1, block.shape[1]))


def at_nodes(
    space: Space, function: Pointwise, component: int
) -> tuple[Linear, int, Callable[[Any], np.ndarray]]:
    """The arguments of a `PointTerm` whose points are the nodes of a component."""
    own = space.components[component]
    read = [space.components[np.ravel_multi_index(i, x.ufl_shape) if i else 0] for x, _, i in function.inputs]
    gradients = any(order for _, order, _ in function.inputs + function.fields)
    if gradients or any(other.space != own.space for other in read):
        raise NotPointwise("a gradient, or a component with other nodes")
    rows = np.concatenate([np.zeros(0, dtype=int), *(other.rows for other in read)])
    gather = Scale(space.size) if len(space.components) == len(read) == 1 else space.selection(rows)
    return (
        space.fast(gather),
        len(own.rows),
        lambda field: coefficients(fd.Function(own.space).interpolate(field)),
    )


def placement(space: Space, components: list[int]) -> Linear:
    """From the nodal values of these components, one after the other, to a state."""
    if len(space.components) == 1:
        return Scale(space.size)
    return space.selection(np.concatenate([space.components[c].rows for c in components])).T


class FormTerm(Term):
    """Any linear form, assembled for one particle after the other. It reads its Constants at each call."""

    def __init__(self, space: Space, form: ufl.Form, state: fd.Function, time: Time) -> None:
        self.space, self.state, self.time, self.output = space, state, time, Scale(space.size)
        self._assembler, self._load = get_assembler(form), fd.Cofunction(space.V.dual())

        @cache
        def derivative() -> tuple[Any, Any, sp.csr_array]:
            # The mass matrix, times zero, keeps the form from being empty.
            bilinear = fd.derivative(form, state) + fd.Constant(0) * fd.inner(space.u, space.v) * fd.dx
            assembler = get_assembler(expand_derivatives(bilinear), mat_type="aij")
            matrix = assembler.assemble()
            return assembler, matrix, Sparse(matrix.petscmat).rows()

        self._derivative = derivative

    def slope_size(self) -> int:
        return self._derivative()[2].nnz

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        loads = np.empty_like(states)
        for column in range(states.shape[1]):
            filled(self.state, states[:, column])
            loads[:, column] = coefficients(self._assembler.assemble(tensor=self._load))
        return self.output @ loads

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        assembler, matrix, pattern = self._derivative()
        entries = np.zeros(pattern.nnz)
        for column in states.T:
            filled(self.state, column)
            entries += assembler.assemble(tensor=matrix).petscmat.getValuesCSR()[2]
        return entries

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        pattern = self._derivative()[2]
        rows = sp.csr_array((slope.astype(float), pattern.indices, pattern.indptr), pattern.shape)
        matrix = self.space.from_rows(rows)
        return matrix.T @ (self.output.T @ block) if transposed else self.output @ (matrix @ block)


def expression_term(
    space: Space, expression: Any, state: Any, time: Time, lumped: bool, degree: int | None
) -> Term:
    if degree is None:
        estimate = estimate_total_polynomial_degree(expand_derivatives(expression))
        degree = min(int(np.max(estimate)) + space.degree, 4 * max(space.degree, 1))
    degree = max(degree, 1)
    try:
        function = Pointwise(expression, [state], time)
    except NotPointwise:
        return FormTerm(space, fd.inner(expression, space.v) * fd.dx(degree=degree), state, time)
    if lumped and len({component.space for component in space.components}) == 1:
        try:
            term = PointTerm(function, *at_nodes(space, function, 0))
            term.output, term.nodal = placement(space, list(range(function.outputs))), True
            return term
        except NotPointwise:
            pass
    rule = space.quadrature(degree)
    gather = rule.sampling([part(space.u, order, index) for _, order, index in function.inputs])
    term = PointTerm(function, space.fast(gather), len(rule.weights), rule.values)
    term.output = rule.sampling(scalar_parts(space.u), weight_power=1).T
    return term
