"""The choice of a solver for a matrix, from its structure and its size.

| The matrix | Its solver |
| --- | --- |
| the user gave `solver_parameters` | PETSc's KSP with those |
| well conditioned, with factors that would cost more | a fixed polynomial |
| positive definite, with factors too large to make | conjugate gradients and PETSc's algebraic multigrid |
| on one rank | triangular factors |
| split over ranks | substructures, or MUMPS if an interior needs pivoting |
"""

import copy
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..runtime.compiler import padded
from ..runtime.parallel import everywhere
from .factorisation import factorise, substructures
from .halo import LocalRows, split_rows
from .linear import Linear, Solve, Sparse
from .node import Inverse, Node, external_node, sparse_node

LEAST_FOR_DISSECTION = 1000  # rows
LEAST_FOR_A_POLYNOMIAL = 20_000  # rows; below this a factorisation takes no time
MOST_FACTOR_ENTRIES = 1.5e8  # on one rank
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
_MOST_RESIDUAL = 1e-11  # of a probe, relative to the same product of absolute values
_POLYNOMIAL_ERROR = 1e-13
_LANCZOS_STEPS = 30
_MARGIN = 1.05  # on the ends of the spectrum, which Lanczos approaches from within


def factor_entries(rows: float, entries_in_a_row: float, dimension: int) -> float:
    """An estimate of the entries in one triangular factor under nested dissection, fitted to P1 elements."""
    if dimension == 3:
        return 0.62 * entries_in_a_row * rows ** (4 / 3)
    return entries_in_a_row * rows * (max(0.55 * math.log2(rows + 1) - 3, 1) if dimension == 2 else 1)


class Plan(NamedTuple):
    """`entries` are those of the factors on all the ranks, and `bounds` those of a polynomial's spectrum."""

    method: Literal["petsc", "polynomial", "multigrid", "factors"]
    entries: float = 0.0
    bounds: tuple[float, float] = (0.0, 0.0)


def plan(solve: Solve, polynomial: bool = True) -> Plan:
    """Chooses the solver for a matrix. That costs a few dozen products with the matrix."""
    if solve.parameters is not None:
        return Plan("petsc")
    matrix = solve.of
    rows = matrix.matrix.getSize()[0]
    width = matrix.comm.allreduce(matrix.entries) / rows
    entries = factor_entries(rows, width, solve.dimension)
    is_symmetric = solve.transposed_matrix is None
    bounds = spectrum(matrix) if is_symmetric and rows >= LEAST_FOR_A_POLYNOMIAL else None
    # The bytes that a tile reads. Those of the factors count more, for the cost of making and keeping them.
    cost_of_factors = (32 if solve.seldom else 2) * 16 * entries / rows
    if polynomial and bounds is not None and degree_for(bounds) * (12 * width + 256) < cost_of_factors:
        return Plan("polynomial", bounds=bounds)
    if entries <= MOST_FACTOR_ENTRIES * matrix.comm.size:
        return Plan("factors", entries if is_symmetric else 2 * entries)
    return Plan("petsc", 2 * entries) if bounds is None else Plan("multigrid")


def compiled_inverse(
    solve: Solve, lower: Callable[[Linear], Node], apply: Callable[[Node, np.ndarray], np.ndarray]
) -> Inverse:
    """Makes the solver that `plan` chooses. `lower` compiles an operator, and `apply` applies a node."""
    matrix = solve.of
    chosen = plan(solve)
    if chosen.method == "polynomial":
        node = _polynomial_node(split_rows(matrix.rows(), matrix.shape[1], matrix.comm), chosen.bounds)
        if _solves(solve, node, apply):
            return Inverse(node, lambda: node)
        chosen = plan(solve, polynomial=False)
    if chosen.method == "multigrid":
        return _by_petsc(Solve(matrix, _MULTIGRID, solve.dimension))
    if chosen.method == "petsc":
        return _by_petsc(solve)

    rows = matrix.matrix.getSize()[0]
    dissect = solve.dimension > 1 and rows >= LEAST_FOR_DISSECTION and not solve.pivoting
    if matrix.comm.size == 1:
        factors = factorise(matrix.rows(), solve.transposed_matrix is None, dissect)
        return Inverse(factors.node(), lambda: factors.transposed().node())
    parts = substructures(matrix, solve.transposed_matrix, dissect=solve.dimension > 1)
    if parts is not None:
        node = parts.factors.node(lower(parts.interface))
        if _solves(solve, node, apply):
            return Inverse(node, lambda: parts.factors.transposed().node(lower(parts.interface.T)))
    return _by_petsc(solve)


def _by_petsc(solve: Solve) -> Inverse:
    own = copy.copy(solve)  # so that `solve` and its compiled form make no cycle
    return Inverse(
        external_node(own.shape, own.apply_into), lambda: external_node(own.shape, own.T.apply_into)
    )


def _solves(solve: Solve, node: Node, apply: Callable[[Node, np.ndarray], np.ndarray]) -> bool:
    """Whether the node inverts the matrix, both for an irregular load and for a smooth one."""
    matrix = solve.of
    numbers = np.arange(*matrix.matrix.getOwnershipRange())
    load = matrix @ np.column_stack([np.cos(numbers**2.0), np.ones(len(numbers))])
    solution = apply(node, load)
    sizes = matrix.absolute() @ abs(solution)
    return everywhere(matrix.comm, np.all(abs(matrix @ solution - load) <= _MOST_RESIDUAL * sizes))


def spectrum(matrix: Sparse) -> tuple[float, float] | None:
    """Bounds on the eigenvalues of a symmetric matrix over its diagonal. None unless they are positive."""
    if not everywhere(matrix.comm, np.all(matrix.matrix.getDiagonal().array > 0)):
        return None
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix.matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-30, max_it=_LANCZOS_STEPS)
    ksp.setComputeSingularValues(True)
    solution, load = matrix.matrix.createVecs()
    load.array[:] = np.cos(np.arange(*load.getOwnershipRange()) ** 2.0) * np.sqrt(
        matrix.matrix.getDiagonal().array
    )
    ksp.solve(load, solution)
    reason = ksp.getConvergedReason()
    largest, smallest = ksp.computeExtremeSingularValues()
    ksp.destroy()
    is_definite = reason > 0 or reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return (smallest / _MARGIN, largest * _MARGIN) if is_definite and smallest > 0 else None


def degree_for(bounds: tuple[float, float]) -> int:
    root = math.sqrt(bounds[1] / bounds[0])
    return math.ceil(math.log(2 / _POLYNOMIAL_ERROR) / math.log((root + 1) / (root - 1)))


def _polynomial_node(local: LocalRows, bounds: tuple[float, float]) -> Node:
    """The inverse of a well-conditioned, positive definite matrix, as a fixed polynomial in it.

    This is Chebyshev's iteration with Jacobi's scaling and a fixed number of steps. So it is linear and
    symmetric, needs no inner products, and stores nothing beside the matrix.
    """
    smallest, largest = bounds
    radius = (largest - smallest) / (largest + smallest)
    weights = [2.0]
    for _ in range(degree_for(bounds) - 1):
        weights.append(1 / (1 - radius**2 * weights[-1] / 4))
    size, extended = local.rows.shape
    parts = [sparse_node(local.rows)]
    if local.halo is not None:
        parts.append(external_node(local.halo.shape, local.halo.apply_into))
    return Node(
        "polynomial",
        (size, size),
        parts=parts,
        work=2 * padded(extended),
        shift=len(weights) - 1,
        values=2 / (smallest + largest) / local.rows.diagonal(),
        weights=weights[1:],
    )
