"""Nonlinear maps of blocks, with their Jacobians: the terms of a drift.

Most are a `PointTerm`, which is compiled, or a sum of these. A `KernelTerm` is one that ends in an integral
kernel. A `FormTerm` is the slow path for a form that cannot be compiled. `ufl_terms.py` makes the term of an
expression or a form.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..fem.fields import coefficients, filled
from ..fem.kernel_matrix import KernelMatrix
from ..fem.space import Space
from ..linalg.linear import Linear, Scale, Sparse, product
from ..linalg.point_matrix import PointMatrix
from ..runtime.undocumented import form_assembler
from .c_code import NotPointwise
from .integrals import integrals_in
from .pointwise import Pieces, PointFunction, Pointwise, terminals

_WIDE_BLOCK = 24  # columns
_MOST_ASSEMBLED = 1e6  # products of a test and a trial function at a point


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
        """The term summed over the particles, as (time, row). The path is (time, row, particle)."""
        return np.array([self(t, states).sum(axis=1) for t, states in zip(times, path, strict=True)])

    def during(self, start: float) -> "Term":
        """The term throughout the step that starts at this time. It differs if it reads a `TimeSeries`."""
        return self

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse | None:
        """The Jacobian before `output`, as Firedrake assembles it for the mean state, if it can."""
        return None

    def keep_layout_of(self, slope: np.ndarray) -> None:  # noqa: B027
        """Makes later slopes fit with this one, which may come from a checkpoint of an earlier version."""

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
    sample: Callable[[Any], np.ndarray] | None  # from a scalar UFL expression to its values at the points
    sample_fields: Callable[[], np.ndarray] | None = (
        None  # all the function's fields at once, if that is cheaper
    )


def at_nodes(space: Space, function: Pointwise, component: int) -> Points:
    """The nodes of a component. Raises `NotPointwise` if the function needs more than values there."""
    if not space.is_nodal:
        points = at_nodes(space.nodal, function, component)
        return Points(points.count, product(points.gather, space.to_nodal), points.sample)
    own = space.components[component]
    read = [space.components[entry.flat_component] for entry in function.state_inputs]
    has_gradient = any(entry.order for entry in function.inputs + function.fields)
    if has_gradient or any(other.space != own.space for other in read):
        raise NotPointwise("a gradient, or a component with other nodes")
    gather: Linear
    if len(space.components) == len(read) == 1:
        gather = Scale(space.size)
    else:
        rows = np.concatenate([np.zeros(0, dtype=int), *(other.rows for other in read)])
        gather = space.matrices.selection(rows)
    return Points(len(own.rows), space.fast(gather), NodalValues(space, own.space))


class NodalValues:
    """Interpolates into the scalar space `V`. A Function that comes a second time gets a sparse matrix."""

    def __init__(self, space: Space, V: Any) -> None:
        self._space = space
        self.V = V
        self._seen: set[Any] = set()
        self._matrices: dict[Any, Sparse] = {}

    def __call__(self, expression: Any) -> np.ndarray:
        """The expression is a component of one Function, or of the geometry."""
        fields = [
            field for field in extract_coefficients(expression) if self.has_matrix(field.function_space())
        ]
        if not fields or expression not in self._seen:
            self._seen.add(expression)
            return coefficients(fd.Function(self.V).interpolate(expression))
        (field,) = fields
        if expression not in self._matrices:
            linear = ufl.replace(expression, {field: fd.TrialFunction(field.function_space())})
            self._matrices[expression] = self._space.matrices.assemble(fd.interpolate(linear, self.V))
        return self._matrices[expression] @ coefficients(field)

    def has_matrix(self, own: Any) -> bool:
        """Whether a matrix can interpolate from this space. It would add values that differ at a node."""
        if own.ufl_element() not in ufl.H1 and self.V.ufl_element() in ufl.H1:
            return False
        return len(own) == 1 and own.mesh() is self.V.mesh() and own.ufl_element().family() != "Real"


def placement(space: Space, components: list[int]) -> Linear:
    """The map to a state from the nodal values of these components, one after the other."""
    if not space.is_nodal:
        return product(space.from_nodal, placement(space.nodal, components))
    if len(space.components) == 1:
        return Scale(space.size)
    rows = np.concatenate([space.components[index].rows for index in components])
    return space.matrices.selection(rows).T


class AssembledJacobian:
    """`output diag(slopes) gather`, whose entries are linear in the slopes (input, output, point).

    There are many more points than dofs, so for a wide block this is cheaper than to go through the points.
    `gather` has the rows (input, point), and `spread`, the transpose of `output`, the rows (output, point).
    """

    def __init__(self, gather: sp.csr_array, spread: sp.csr_array, points: int) -> None:
        self.shape = (spread.shape[1], gather.shape[1])
        height, width = self.shape
        shape = (gather.shape[0] // points, spread.shape[0] // points, points)
        inputs, outputs, point = np.indices(shape).reshape(3, -1)
        # For each slope, every pair of an entry of `spread` and one of `gather` at its point.
        left = spread[outputs * points + point].tocoo()
        right = gather[inputs[left.row] * points + point[left.row]].tocoo()
        positions = left.col[right.row].astype(np.int64) * width + right.col
        pattern, entry = np.unique(positions, return_inverse=True)
        weights = left.data[right.row] * right.data
        self.from_slopes = sp.csr_array((weights, (entry, left.row[right.row])), (len(pattern), len(point)))
        self._columns = (pattern % width).astype(np.int32)
        self._starts = np.searchsorted(pattern, width * np.arange(height + 1)).astype(np.int32)

    def matrix(self, slopes: np.ndarray) -> sp.csr_array:
        entries = self.from_slopes @ slopes
        return sp.csr_array((entries, self._columns, self._starts), shape=self.shape)


class PointTerm(Term):
    """`output @ function(t, gather @ x)`, where the function acts on each point by itself."""

    def __init__(self, function: Pointwise, points: Points, output: Linear, nodal: bool) -> None:
        super().__init__(output, nodal, function.depends_on)
        self.function = function
        self.gather = points.gather
        self.points = points.count
        self.located = points
        self._assembled_jacobians: dict[Linear, AssembledJacobian | None] = {}  # shared with its snapshots
        self._pieces: dict[Linear, Pieces] = {}  # likewise
        self.constants = function.constants()
        self.fields = np.zeros((len(function.fields), points.count))
        self.fields = self._resampled({entry.field for entry in function.fields})

    def _resampled(self, changed: set[Any]) -> np.ndarray:
        """The fields, with the present values of these."""
        stale = {row: entry for row, entry in enumerate(self.function.fields) if entry.field in changed}
        if not stale:
            return self.fields
        fields = self.fields.copy()
        if self.located.sample_fields is not None:
            fields[list(stale)] = self.located.sample_fields()[list(stale)]
            return fields
        assert self.located.sample is not None
        for row, entry in stale.items():
            fields[row] = self.located.sample(entry.of(entry.field))
        return fields

    def refreshed(self, changed: set[Any]) -> Self:
        term = copy.copy(self)
        term.constants = self.function.constants()
        term.fields = self._resampled(changed)
        return term

    @property
    def _matrices(self) -> tuple[Sparse, Sparse] | None:
        """`gather` and `output`, for a compiled term at quadrature points."""
        gather, output = (getattr(operator, "source", None) for operator in (self.gather, self.output))
        if self.nodal or not isinstance(gather, Sparse) or not isinstance(output, Sparse):
            return None
        return gather, output

    @property
    def pieces(self) -> Pieces | None:
        """The term's `Pieces`, if its values at all the points would not stay in the cache."""
        if self._matrices is None:
            return None
        gather, output = self._matrices
        if not (isinstance(gather, PointMatrix) and isinstance(output, PointMatrix)):
            return None
        if output not in self._pieces:
            self._pieces[output] = Pieces(gather.blocks, output.blocks, self.points)
        return self._pieces[output]

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        if self.pieces is not None:
            return self.pieces.apply(self.function.address, self.fields, self.constants, t, states)
        return self.output @ self._at_points(self.function, t, states)

    def _at_points(self, function: PointFunction, t: float, states: np.ndarray) -> np.ndarray:
        return function(self.gather.view(states), self.points, self.fields, self.constants, t)

    def field_slopes(self, field: fd.Function, t: float, states: np.ndarray) -> np.ndarray:
        """The derivatives by the entries of a Function, as a block with rows (entry, output, point)."""
        return self._at_points(self.function.field_derivative(field), t, states)

    def _summed(self, function: PointFunction, t: float, states: np.ndarray) -> np.ndarray:
        if self.pieces is not None:
            return self.pieces.sums(
                function.address, function.outputs, self.fields, self.constants, t, states
            )
        return self._at_points(function, t, states) @ np.ones(states.shape[1])

    def sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        if self.pieces is not None:
            return super().sums(times, path)
        values = [self._summed(self.function, t, states) for t, states in zip(times, path, strict=True)]
        return (self.output @ np.array(values).T).T

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        return self._summed(self.function.derivative, t, states)

    def slope_size(self) -> int:
        return len(self.function.inputs) * self.function.outputs * self.points

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.shape[1] >= _WIDE_BLOCK and self.assembly is not None:
            matrix = self.assembly.matrix(slope)
            return (matrix.T if transposed else matrix) @ block
        slope = slope.reshape(len(self.function.inputs), self.function.outputs, self.points)
        if self.pieces is not None:
            return self.pieces.jacobian(slope, block, transposed)
        if transposed:
            return self.gather.T.view(_pointwise_product(slope, self.output.T.view(block)))
        return self.output.view(_pointwise_product(slope.swapaxes(0, 1), self.gather.view(block)))

    @property
    def assembly(self) -> AssembledJacobian | None:
        """There is one for a term at quadrature points on one rank, unless it would take much memory."""
        if self._matrices is None or any(matrix.comm.size > 1 for matrix in self._matrices):
            return None
        gather, output = self._matrices
        if output not in self._assembled_jacobians:
            is_small = 0 < gather.entries * output.entries < _MOST_ASSEMBLED * self.points
            self._assembled_jacobians[output] = (
                AssembledJacobian(gather.rows(), sp.csr_array(output.rows().T), self.points)
                if is_small
                else None
            )
        return self._assembled_jacobians[output]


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
        self._kernel = matrix
        self._in_kernel = in_kernel
        self._placement = placement(space, [component])
        self.matrix = matrix.build()
        output = product(self._placement, self.matrix)
        super().__init__(activation, at_nodes(space, activation, component), output, nodal=True)
        self.depends_on = activation.depends_on | in_kernel

    def at_points(self, t: float, states: np.ndarray) -> np.ndarray:
        """The activation at the nodes."""
        return self._at_points(self.function, t, states)

    def refreshed(self, changed: set[Any]) -> Self:
        term = super().refreshed(changed)
        if changed & self._in_kernel:
            term.matrix = self._kernel.build()
            term.output = product(self._placement, term.matrix)
        return term


class _FormDerivative:
    """The derivative of a linear form by the state, assembled again and again into one matrix."""

    def __init__(self, space: Space, form: ufl.Form, state: fd.Function) -> None:
        # The mass matrix, times zero, keeps the form from being empty.
        bilinear = fd.derivative(form, state) + fd.Constant(0) * fd.inner(space.u, space.v) * fd.dx
        self._assembler = form_assembler(expand_derivatives(bilinear), mat_type="aij")
        self._matrix = self._assembler.assemble()
        self.pattern = Sparse(self._matrix.petscmat).rows()

    def entries(self) -> np.ndarray:
        """The entries at the present state, in the order of `pattern`."""
        matrix = self._assembler.assemble(tensor=self._matrix)
        _, _, values = matrix.petscmat.getValuesCSR()
        return values


class FormTerm(Term):
    """Any linear form, assembled for one particle after the other. It reads its Constants at each call.

    `obstacle` names what keeps it from being compiled. Its Jacobian treats integrals of the state as fixed.
    """

    def __init__(
        self, space: Space, form: ufl.BaseForm, state: fd.Function, time: fd.Constant, obstacle: str = ""
    ) -> None:
        super().__init__(Scale(space.size), nodal=False, depends_on=terminals(form))
        self.obstacle = obstacle
        self._integrals = integrals_in(form)
        self.space = space
        self.state = state
        self.time = time
        self._assembler = form_assembler(form)
        self._load = fd.Cofunction(space.V.dual())
        # Made when first needed, and then shared with this term's copies.
        self._derivative = cache(lambda: _FormDerivative(space, form, state))

    def _fill(self, values: np.ndarray) -> None:
        filled(self.state, values)
        for integral in self._integrals:
            integral.update()

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        loads = np.empty_like(states)
        for column in range(states.shape[1]):
            self._fill(states[:, column])
            loads[:, column] = coefficients(self._assembler.assemble(tensor=self._load))
        return self.output @ loads

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        self.time.assign(t)
        derivative = self._derivative()
        entries = np.zeros(derivative.pattern.nnz)
        for column in states.T:
            self._fill(column)
            entries += derivative.entries()
        return entries

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse:
        return self._matrix(self.slope(t, states.mean(axis=1, keepdims=True)))

    def _matrix(self, slope: np.ndarray) -> Sparse:
        pattern = self._derivative().pattern
        rows = sp.csr_array((slope.astype(float), pattern.indices, pattern.indptr), pattern.shape)
        return self.space.matrices.from_rows(rows)

    def slope_size(self) -> int:
        return self._derivative().pattern.nnz

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = self._matrix(slope)
        if transposed:
            return matrix.T @ (self.output.T @ block)
        return self.output @ (matrix @ block)
