"""A direct solve on a split mesh, by substructuring.

The interface is the rows that touch a later rank. Without it the ranks' interiors are uncoupled, so each rank
eliminates its own with the compiled sweeps. What is left is the Schur complement on the interface, which
PETSc factorises in parallel. The result is a fixed linear map, and so is its transpose.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..runtime.parallel import everywhere
from .factorisation import Factorisation, dissection_order, factors_of, lu_in_order
from .halo import Halo, ghost_columns, with_local_columns
from .linear import Dense, Linear, Product, Solve, Sparse
from .solver import Solver

_MOST_DENSE = 4000  # rows of the interface, up to which each rank keeps its rows of the complement's inverse


@dataclass(frozen=True)
class Substructures:
    """`interface` acts on the rows that the factors leave: this rank's of the interface, then its
    neighbours'."""

    factors: Factorisation
    interface: Linear


class _Elimination(NamedTuple):
    factors: Factorisation
    change: np.ndarray  # that it makes in the rest of the matrix


def substructures(matrix: Sparse, transpose: Sparse | None, dissect: bool) -> Substructures | None:
    """`transpose` is None if the matrix is symmetric. The result is None if an interior needs pivoting."""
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
    """From the interior's rows and columns. SuperLU cannot stop halfway, so the tail gets pivots too."""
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
