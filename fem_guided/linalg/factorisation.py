"""Direct solves, from SuperLU's factors in the form that the kernels sweep through.

On one rank, `factorise` factorises the whole matrix. On a split mesh, `substructures` sets aside the
interface, which is the rows that touch a later rank. Without it the ranks' interiors are uncoupled, so each
rank eliminates its own with the compiled sweeps. What is left is the Schur complement on the interface, which
PETSc factorises in parallel. The result is a fixed linear map, and so is its transpose.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from scipy.sparse.linalg import splu

from ..runtime.compiler import address, kernels, padded
from ..runtime.parallel import everywhere
from .halo import Halo, ghost_columns, with_local_columns
from .linear import Dense, Linear, Product, Solve, Sparse
from .node import Node
from .solver import Solver

_DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_MOST_DENSE = 4000  # rows of the interface, up to which each rank keeps its rows of the complement's inverse


@dataclass(frozen=True)
class Factorisation:
    """A permuted `L D U`, with `L` and `Uᵀ` as panels.

    The sweeps eliminate the rows that have a pivot. Any others follow them, and `interface` solves for these
    between the two sweeps.
    """

    lower: Node
    upper: Node
    inverse_pivots: np.ndarray
    gather: np.ndarray  # the row of the load that each takes
    scatter: np.ndarray  # the row of the solution that each gives

    def transposed(self) -> "Factorisation":
        return Factorisation(self.upper, self.lower, self.inverse_pivots, self.scatter, self.gather)

    def node(self, interface: Node | None = None) -> Node:
        size = len(self.gather)
        return Node(
            "solve",
            (size, size),
            parts=[self.lower, self.upper] if interface is None else [self.lower, self.upper, interface],
            work=padded(self.lower.shape[0]) + (0 if interface is None else padded(interface.shape[0])),
            values=self.inverse_pivots,
            gather=self.gather,
            scatter=self.scatter,
        )


def _panels(triangle: sp.csc_array, count: int) -> Node:
    """The first `count` columns of a lower triangle with a unit diagonal."""
    size = triangle.shape[0]
    columns = [
        np.ascontiguousarray(triangle.indptr, np.int32),
        np.ascontiguousarray(triangle.indices, np.int32),
    ]
    starts = np.empty(2 * count, dtype=np.int32)
    work = np.empty(3 * size, dtype=np.int32)
    sizes = np.zeros(3, dtype=np.int64)  # of the panels, their rows and their entries
    arguments = (size, count, *map(address, [*columns, triangle.data, starts, sizes, work]))
    kernels(8).make_panels(*arguments, 0, 0)
    index = np.empty(sizes[1], dtype=np.int32)
    values = np.zeros(sizes[2] + 1)  # with one more, to point to
    kernels(8).make_panels(*arguments, address(index), address(values))
    starts = starts[: 2 * sizes[0]].copy()
    return Node(
        "panels",
        (size, count),
        count=sizes[0],
        shift=sizes[1],
        starts=starts,
        index=index,
        values=values,
        weights=values[-1:],
    )


def factors_of(lu: Any, order: np.ndarray, count: int, symmetric: bool) -> Factorisation:
    """The factors for the first `count` pivots, of a matrix whose rows and columns began with `order`."""
    upper = lu.U
    inverse_pivots = 1 / upper.diagonal()
    lower = _panels(lu.L, count)
    if symmetric and np.array_equal(lu.perm_r, lu.perm_c):
        transposed = lower
    else:
        upper.data *= inverse_pivots[upper.indices]
        transposed = _panels(sp.csc_array(upper.T), count)
    gather, scatter = (order[np.argsort(permutation)[: len(order)]] for permutation in (lu.perm_r, lu.perm_c))
    return Factorisation(lower, transposed, inverse_pivots[:count], gather, scatter)


def dissection_order(matrix: sp.csr_array) -> np.ndarray:
    """The rows in the order of PETSc's nested dissection, which gives factors with large dense blocks."""
    if not matrix.shape[0]:
        return np.zeros(0, dtype=int)
    pattern = sp.csr_array(abs(matrix) + abs(matrix.T))
    csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data)
    graph = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
    order = graph.getOrdering("nd")[0].array.copy()
    graph.destroy()
    return order


def lu_in_order(matrix: Any) -> Any:
    """Factorises with the pivots down the diagonal, unless one is 0. It raises RuntimeError if it fails."""
    return splu(sp.csc_array(matrix), permc_spec="NATURAL", **_DIAGONAL_PIVOTS)


def _is_accurate(lu: Any, matrix: Any) -> bool:
    load = matrix @ np.cos(np.arange(matrix.shape[0]) ** 2.0)
    solution = lu.solve(load)
    return bool(np.all(abs(matrix @ solution - load) <= 1e-12 * (abs(matrix) @ abs(solution))))


def factorise(matrix: sp.csr_array, symmetric: bool, dissect: bool) -> Factorisation:
    """Factorises a matrix on one rank.

    Pivots on the diagonal do not depend on the species' units, so they are taken if they are accurate.
    """
    size = matrix.shape[0]
    order = np.arange(size)
    try:
        if dissect:
            order = dissection_order(matrix)
            matrix = matrix[order][:, order]
            lu = lu_in_order(matrix)
        else:
            lu = splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **_DIAGONAL_PIVOTS)
        if not _is_accurate(lu, matrix):
            del lu
            lu = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", **_DIAGONAL_PIVOTS | {"diag_pivot_thresh": 0.01})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(f"a matrix of the model cannot be inverted: {error}") from None
    return factors_of(lu, order, size, symmetric)


@dataclass(frozen=True)
class Substructures:
    """The factors of this rank's interior, and the solve on the interface.

    `interface` acts on the rows that the factors leave: first this rank's rows of the interface, and then its
    neighbours'.
    """

    factors: Factorisation
    interface: Linear


class _Elimination(NamedTuple):
    factors: Factorisation
    change: np.ndarray  # that it makes in the rest of the matrix


def substructures(matrix: Sparse, transpose: Sparse | None, dissect: bool) -> Substructures | None:
    """Factorises a matrix on a split mesh, or returns None if an interior needs pivoting.

    `transpose` is None if the matrix is symmetric.
    """
    comm = matrix.comm
    size = matrix.shape[0]
    first = comm.scan(size) - size
    both = [matrix.rows(), (transpose or matrix).rows()]
    ghosts = ghost_columns(both, first, size)
    rows, columns = (with_local_columns(part, first, size, ghosts) for part in both)
    touches = abs(rows) + abs(columns)
    on_interface = touches @ np.concatenate([np.zeros(size), ghosts >= first]) > 0
    own = np.flatnonzero(on_interface)
    interior = np.flatnonzero(~on_interface)
    if dissect:
        interior = interior[dissection_order(rows[interior][:, interior])]
    neighbours = size + np.flatnonzero((~on_interface @ touches)[size:])
    tail = np.concatenate([own, neighbours])

    halo = Halo(size, ghosts, comm)
    numbers = halo @ (comm.scan(len(own)) - len(own) + np.cumsum(on_interface) - 1.0)
    diagonal = halo @ rows.diagonal()
    elimination = _eliminate(
        rows[interior], columns[interior], interior, tail, size, diagonal, transpose is None
    )
    if not everywhere(comm, elimination is not None):
        return None
    assert elimination is not None

    count = comm.allreduce(len(own))
    numbers = numbers.astype(int)
    to_tail = Sparse.from_rows(
        _picking(np.arange(len(tail)), numbers[tail], (len(tail), count)), len(own), comm
    )
    if not count:
        return Substructures(elimination.factors, to_tail)
    to_rows = Sparse.from_rows(_picking(own, numbers[own], (size, count)), len(own), comm)
    complement = Sparse(matrix.matrix.ptap(to_rows.matrix))
    complement = complement.plus(1.0, Sparse(_side_by_side(elimination.change, to_tail).ptap(to_tail.matrix)))
    return Substructures(elimination.factors, _interface_solve(complement, to_tail, numbers[tail]))


def _picking(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _eliminate(
    rows: sp.csr_array,
    columns: sp.csr_array,
    interior: np.ndarray,
    tail: np.ndarray,
    size: int,
    diagonal: np.ndarray,
    symmetric: bool,
) -> _Elimination | None:
    """Eliminates the interior, given its rows and its columns.

    SuperLU cannot stop halfway, so the rows of the interface, in `tail`, get pivots too.
    """
    count = len(interior)
    pivots = 2 * np.where(diagonal[tail] != 0, diagonal[tail], 1)
    blocks = [[rows[:, interior], rows[:, tail]], [columns[:, tail].T, sp.diags_array(pivots)]]
    try:
        lu = lu_in_order(sp.block_array(blocks))
    except RuntimeError:
        return None
    in_order = np.arange(count + len(tail))
    if not (np.array_equal(lu.perm_r, in_order) and np.array_equal(lu.perm_c, in_order)):
        return None
    change = lu.L[:, count:][count:].toarray() @ lu.U[:, count:][count:].toarray() - np.diag(pivots)
    order = np.concatenate([interior, tail[tail < size]])
    return _Elimination(factors_of(lu, order, count, symmetric), change)


def _side_by_side(block: np.ndarray, to_tail: Sparse) -> PETSc.Mat:
    """The PETSc matrix with each rank's block on its diagonal."""
    comm = to_tail.comm
    rows = sp.csr_array(block)
    columns = rows.indices + (comm.scan(len(block)) - len(block))
    shape = (len(block), comm.allreduce(len(block)))
    return Sparse.from_rows(sp.csr_array((rows.data, columns, rows.indptr), shape), len(block), comm).matrix


def _interface_solve(complement: Sparse, to_tail: Sparse, tail_numbers: np.ndarray) -> Linear:
    """`to_tail complement⁻¹ to_tailᵀ`."""
    comm = complement.comm
    size = complement.shape[0]
    count = comm.allreduce(size)
    if count > _MOST_DENSE:
        return Product([to_tail, Solve(complement, {"pc_type": "lu"}), to_tail.T])
    first = comm.scan(size) - size
    inverse = Solver(complement.matrix, None, pivoting=True).solve(np.eye(size, count, first))
    needed = (Halo(size, tail_numbers, comm) @ inverse)[size:]
    others = np.r_[:first, first + size : count]
    in_halo_order = np.r_[first : first + size, others]
    return Product([Dense(needed[:, in_halo_order]), Halo(size, others, comm), to_tail.T])
