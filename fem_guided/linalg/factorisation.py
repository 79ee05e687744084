"""SuperLU's factors of a matrix on one rank, in the form that the kernels sweep through."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from scipy.sparse.linalg import splu

from ..runtime.compiler import address, kernels, padded
from .node import Node

_DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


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
    """Of the first `count` pivots. The matrix that was factorised began with the rows and columns `order`."""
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
    """By PETSc's nested dissection, whose factors have large dense blocks and are swept locally."""
    if not matrix.shape[0]:
        return np.zeros(0, dtype=int)
    pattern = sp.csr_array(abs(matrix) + abs(matrix.T))
    csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), pattern.data)
    graph = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
    order = graph.getOrdering("nd")[0].array.copy()
    graph.destroy()
    return order


def lu_in_order(matrix: Any) -> Any:
    """With the pivots down the diagonal, unless one is 0. It raises `RuntimeError` if there is none."""
    return splu(sp.csc_array(matrix), permc_spec="NATURAL", **_DIAGONAL_PIVOTS)


def _is_accurate(lu: Any, matrix: Any) -> bool:
    load = matrix @ np.cos(np.arange(matrix.shape[0]) ** 2.0)
    solution = lu.solve(load)
    return bool(np.all(abs(matrix @ solution - load) <= 1e-12 * (abs(matrix) @ abs(solution))))


def factorise(matrix: sp.csr_array, symmetric: bool, dissect: bool) -> Factorisation:
    """Pivots on the diagonal do not depend on the species' units, so they are taken if they are accurate."""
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
