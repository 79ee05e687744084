"""Nonlinear maps of blocks, with their Jacobians: the terms of a drift.

Most are a `PointTerm`, which is compiled. A `KernelTerm` is one that ends in an integral kernel. Whatever
cannot be compiled is a `FormTerm`, which Firedrake assembles.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .assembled_jacobian import AssembledJacobian
from .c_code import NotPointwise
from .kernel_matrix import KernelMatrix
from .linear import Linear, Scale, Sparse, product
from .pointwise import PointFunction, Pointwise, terminals
from .space import Space, coefficients, filled, scalar_parts

_WIDE_BLOCK = 24  # columns
_MOST_ASSEMBLED = 5e6  # products of a test and a trial function at a point


class Term(ABC):
    """A map from states to loads (dual vectors) or, if it is `nodal`, to values at the nodes.

    `output` is the linear operator that it applies last, and `depends_on` holds its Constants and Functions.
    A term is a snapshot: `refreshed` gives the term at their present values.
    """

    def __init__(self, output: Linear, nodal: bool, depends_on: set[Any]) -> None:
        self.output = output
        self.nodal = nodal
        self.depends_on = depends_on

    @abstractmethod
    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        """The term at each column of a block."""

    @abstractmethod
    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        """The entries that determine the Jacobian, summed over the columns."""

    @abstractmethod
    def slope_size(self) -> int:
        """The number of those entries."""

    @abstractmethod
    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product of the Jacobian with these entries and a block."""

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        """From states (time, row, particle), the term summed over the particles, as (time, row)."""
        return np.array([self(t, states).sum(axis=1) for t, states in zip(times, path, strict=True)])

    def refreshed(self, changed: set[Any]) -> Self:
        """The term after these Constants and Functions have changed."""
        return self

    def followed_by(self, operator: Linear, space: Space) -> Self:
        """The term with a linear operator applied to its result."""
        term = copy.copy(self)
        term.output = space.fast(product(operator, self.output))
        return term


@dataclass(frozen=True)
class Points:
    """Where a `Pointwise` function is evaluated: at nodes, or at quadrature points."""

    count: int  # on this rank
    gather: Linear  # from a state to the function's inputs at the points
    sample: Callable[[Any], np.ndarray]  # from a scalar UFL expression to its values at the points


def at_nodes(space: Space, function: Pointwise, component: int) -> Points:
    """The nodes of a component. Raises `NotPointwise` if the function needs more than values there."""
    if not space.is_nodal:
        points = at_nodes(space.nodal, function, component)
        return Points(points.count, product(points.gather, space.to_nodal), points.sample)
    own = space.components[component]
    read = [space.components[entry.flat_component] for entry in function.inputs]
    has_gradient = any(entry.order for entry in function.inputs + function.fields)
    if has_gradient or any(other.space != own.space for other in read):
        raise NotPointwise("a gradient, or a component with other nodes")
    gather: Linear
    if len(space.components) == len(read) == 1:
        gather = Scale(space.size)
    else:
        rows = np.concatenate([np.zeros(0, dtype=int), *(other.rows for other in read)])
        gather = space.selection(rows)

    def sample(expression: Any) -> np.ndarray:
        return coefficients(fd.Function(own.space).interpolate(expression))

    return Points(len(own.rows), space.fast(gather), sample)


def placement(space: Space, components: list[int]) -> Linear:
    """From the nodal values of these components, one after the other, to a state."""
    if not space.is_nodal:
        return product(space.from_nodal, placement(space.nodal, components))
    if len(space.components) == 1:
        return Scale(space.size)
    rows = np.concatenate([space.components[index].rows for index in components])
    return space.selection(rows).T


class PointTerm(Term):
    """`output @ function(t, gather @ x)`, where the function acts on each point by itself."""

    def __init__(self, function: Pointwise, points: Points, output: Linear, nodal: bool) -> None:
        super().__init__(output, nodal, function.depends_on)
        self.function = function
        self.gather = points.gather
        self.points = points.count
        self._sample = points.sample
        self.constants = function.constants()
        self.fields = self._sampled_fields()

    def _sampled_fields(self) -> np.ndarray:
        return np.array([self._sample(entry.of(entry.field)) for entry in self.function.fields], dtype=float)

    def refreshed(self, changed: set[Any]) -> Self:
        term = copy.copy(self)
        term.constants = self.function.constants()
        fields = [entry.field for entry in self.function.fields]
        if any(isinstance(field, fd.Function) and field in changed for field in fields):
            term.fields = self._sampled_fields()
        return term

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        return self.output @ self._at_points(self.function, t, states)

    def _at_points(self, function: PointFunction, t: float, states: np.ndarray) -> np.ndarray:
        return function(self.gather.view(states), self.points, self.fields, self.constants, t)

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        ones = np.ones(path.shape[2])
        values = []
        for t, states in zip(times, path, strict=True):
            values.append(self._at_points(self.function, t, states) @ ones)
        return (self.output @ np.array(values).T).T

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        return self._at_points(self.function.derivative, t, states) @ np.ones(states.shape[1])

    def slope_size(self) -> int:
        return len(self.function.inputs) * self.function.outputs * self.points

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.shape[1] >= _WIDE_BLOCK and self._assembled_jacobian is not None:
            matrix = self._assembled_jacobian.matrix(slope)
            return (matrix.T if transposed else matrix) @ block
        slope = slope.reshape(len(self.function.inputs), self.function.outputs, self.points)
        if transposed:
            return self.gather.T.view(_pointwise_product(slope, self.output.T.view(block)))
        return self.output.view(_pointwise_product(slope.swapaxes(0, 1), self.gather.view(block)))

    @cached_property
    def _assembled_jacobian(self) -> AssembledJacobian | None:
        """For a term at quadrature points, on one rank, unless it would take much memory."""
        gather, output = (getattr(operator, "source", None) for operator in (self.gather, self.output))
        if self.nodal or not isinstance(gather, Sparse) or not isinstance(output, Sparse):
            return None
        rows = gather.rows()
        spread = sp.csr_array(output.rows().T)
        if not 0 < rows.nnz * spread.nnz / self.points < _MOST_ASSEMBLED:
            return None
        return AssembledJacobian(rows, spread, self.points)


def _pointwise_product(matrices: np.ndarray, block: np.ndarray) -> np.ndarray:
    """A small matrix at each point, (i, j, point), takes a block with rows (j, point) to rows (i, point)."""
    columns = block.shape[1]
    values = block.reshape(*matrices.shape[1:], columns)
    if matrices.shape[:2] == (1, 1):
        result = matrices[0, 0, :, None] * values[0]
    else:
        result = np.einsum("ijp,jpc->ipc", matrices, values)
    return result.reshape(-1, columns)


class KernelTerm(PointTerm):
    """`matrix @ activation(x)` at the nodes of one component. `in_kernel` holds the matrix's Constants."""

    def __init__(
        self, space: Space, component: int, activation: Pointwise, matrix: KernelMatrix, in_kernel: set[Any]
    ) -> None:
        self._matrix = matrix
        self._in_kernel = in_kernel
        self._placement = placement(space, [component])
        super().__init__(activation, at_nodes(space, activation, component), self._integral(), nodal=True)
        self.depends_on = activation.depends_on | in_kernel

    def _integral(self) -> Linear:
        return product(self._placement, self._matrix.build())

    def refreshed(self, changed: set[Any]) -> Self:
        term = super().refreshed(changed)
        if changed & self._in_kernel:
            term.output = self._integral()
        return term


class _FormDerivative:
    """The derivative of a linear form by the state, assembled again and again into one matrix."""

    def __init__(self, space: Space, form: ufl.Form, state: fd.Function) -> None:
        # The mass matrix, times zero, keeps the form from being empty.
        bilinear = fd.derivative(form, state) + fd.Constant(0) * fd.inner(space.u, space.v) * fd.dx
        self._assembler = get_assembler(expand_derivatives(bilinear), mat_type="aij")
        self._matrix = self._assembler.assemble()
        self.pattern = Sparse(self._matrix.petscmat).rows()

    def entries(self) -> np.ndarray:
        """At the present state, in the order of `pattern`."""
        matrix = self._assembler.assemble(tensor=self._matrix)
        _, _, values = matrix.petscmat.getValuesCSR()
        return values


class FormTerm(Term):
    """Any linear form, assembled for one particle after the other. It reads its Constants at each call."""

    def __init__(
        self, space: Space, form: ufl.Form, state: fd.Function, time: fd.Constant, depends_on: set[Any]
    ) -> None:
        super().__init__(Scale(space.size), nodal=False, depends_on=depends_on)
        self.space = space
        self.state = state
        self.time = time
        self._assembler = get_assembler(form)
        self._load = fd.Cofunction(space.V.dual())
        # Made when first needed, and then shared with this term's copies.
        self._derivative = cache(lambda: _FormDerivative(space, form, state))

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        loads = np.empty_like(states)
        for column in range(states.shape[1]):
            filled(self.state, states[:, column])
            loads[:, column] = coefficients(self._assembler.assemble(tensor=self._load))
        return self.output @ loads

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        derivative = self._derivative()
        entries = np.zeros(derivative.pattern.nnz)
        for column in states.T:
            filled(self.state, column)
            entries += derivative.entries()
        return entries

    def slope_size(self) -> int:
        return self._derivative().pattern.nnz

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        pattern = self._derivative().pattern
        rows = sp.csr_array((slope.astype(float), pattern.indices, pattern.indptr), pattern.shape)
        matrix = self.space.from_rows(rows)
        if transposed:
            return matrix.T @ (self.output.T @ block)
        return self.output @ (matrix @ block)


def ufl_term(
    space: Space, value: Any, state: fd.Function, time: fd.Constant, lumped: bool, degree: int | None
) -> Term:
    """The term for a linear form or an expression."""
    if isinstance(value, fd.Cofunction):
        value = ufl.FormSum((value, 1))
    if isinstance(value, ufl.BaseForm):
        return FormTerm(space, value, state, time, terminals(value))
    return _expression_term(space, value, state, time, lumped, degree)


def _expression_term(
    space: Space, expression: Any, state: fd.Function, time: fd.Constant, lumped: bool, degree: int | None
) -> Term:
    """The fastest term for a UFL expression: at the nodes, at quadrature points, or else as a form."""
    if degree is None:
        estimate = estimate_total_polynomial_degree(expand_derivatives(expression))
        degree = min(int(np.max(estimate)) + space.degree, 4 * max(space.degree, 1))
    degree = max(degree, 1)
    try:
        function = Pointwise(expression, [state], time)
    except NotPointwise:
        form = fd.inner(expression, space.v) * fd.dx(degree=degree)
        return FormTerm(space, form, state, time, terminals(expression))
    if lumped and space.is_nodal and len({component.space for component in space.components}) == 1:
        with suppress(NotPointwise):
            return _nodal_term(space, function)
    return _quadrature_term(space, function, degree)


def _nodal_term(space: Space, function: Pointwise) -> PointTerm:
    points = at_nodes(space, function, 0)
    return PointTerm(function, points, placement(space, list(range(function.outputs))), nodal=True)


def _quadrature_term(space: Space, function: Pointwise, degree: int) -> PointTerm:
    rule = space.quadrature(degree)
    gather = rule.sampling([entry.of(space.u) for entry in function.inputs])
    points = Points(len(rule.weights), space.fast(gather), rule.values)
    against_test_functions = rule.sampling(scalar_parts(space.u), weight_power=1).T
    return PointTerm(function, points, against_test_functions, nodal=False)
