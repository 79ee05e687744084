"""Matrices of one pattern, of which each particle of a tile has its own. They are for a mesh on one rank.

Their entries are an array (entry, particle). The kernels of `runtime/c/own.h` work on all the particles at
once, so a solve takes as many instructions as one with a shared matrix does.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..runtime.calls import scratch
from ..runtime.compiler import address, kernels, padded
from .compiled import applied
from .linear import Linear
from .node import Node

TILE = 8  # particles
_ROUNDING = 1e-13  # of the diagonal: a matrix that differs no more from its transpose is symmetric


class OwnOperator(Linear):
    """It acts on blocks of one tile, on each column with that particle's matrix."""

    def __init__(self, node: Node) -> None:
        self.shape = node.shape
        self.lowered = self._node = node

    def apply(self, block: np.ndarray) -> np.ndarray:
        assert block.shape[1] == TILE
        return applied(self._node, block)

    def transposed(self) -> Linear:
        raise NotImplementedError("only forward steps have a matrix for each particle")


def _keys(matrix: sp.csr_array) -> np.ndarray:
    entries = matrix.tocoo()
    return entries.row.astype(np.int64) * matrix.shape[1] + entries.col


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _aligned_zeros(entries: int) -> np.ndarray:
    """An array (entry, particle) whose rows are cache lines."""
    memory = np.zeros((entries + 1) * TILE)
    first = -address(memory) % 64 // 8
    return memory[first : first + entries * TILE].reshape(entries, TILE)


class Pattern:
    """The symmetric pattern that holds those of some square matrices, and that of its factors.

    Inverses act on the rows where `free` is not 0, and give 0 in the others.
    """

    def __init__(self, matrices: list[sp.csr_array], free: np.ndarray) -> None:
        union = sum(map(_ones, matrices), sp.eye_array(len(free), format="csr"))
        self._union = union = sp.csr_array(union + union.T).sorted_indices()
        self._keys = _keys(union)
        self.size = union.nnz
        rows, columns = np.divmod(self._keys, len(free))
        mirrored = np.searchsorted(self._keys, columns * len(free) + rows)

        # No entry of an M-matrix's factors cancels, so they show the whole pattern.
        kept = np.flatnonzero(free)
        graph = union[kept][:, kept]
        stand_in = sp.csc_array(sp.diags_array((1 + 1e-9) * graph.sum(axis=1)) - graph)
        factors = splu(stand_in, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._order = kept[np.argsort(factors.perm_c)].astype(np.int32)
        upper = sp.csr_array(factors.U).sorted_indices()
        self.factor_size = upper.nnz
        self._starts, self._index = upper.indptr.astype(np.int32), upper.indices.astype(np.int32)
        numbered = sp.csr_array((np.arange(upper.nnz), upper.indices, upper.indptr), upper.shape)
        above = sp.csc_array(sp.triu(numbered, 1))
        self._above = [part.astype(np.int32) for part in (above.indptr, above.indices, above.data)]

        position = np.full(len(free), -1)
        position[self._order] = np.arange(len(kept))
        rows, columns = position[rows], position[columns]
        self._in_upper = np.flatnonzero((rows >= 0) & (rows <= columns))
        self._in_lower = mirrored[self._in_upper]
        self._diagonals = self._starts[rows[self._in_upper]]  # of the rows of those entries
        self._in_factors = np.searchsorted(_keys(upper), (rows * len(kept) + columns)[self._in_upper])

    def places(self, matrix: sp.csr_array) -> np.ndarray:
        """Where the entries of one of the matrices lie among those of the pattern."""
        return np.searchsorted(self._keys, _keys(matrix))

    def matrices(self, entries: np.ndarray) -> OwnOperator:
        union = self._union
        return OwnOperator(
            Node("own sparse", union.shape, values=entries, starts=union.indptr, index=union.indices)
        )

    def inverses(self, entries: np.ndarray) -> OwnOperator:
        """There is no pivoting, which a matrix with a positive definite symmetric part does not need."""
        upper = lower = _aligned_zeros(self.factor_size)
        of_upper, of_lower = entries.take(self._in_upper, axis=0), entries.take(self._in_lower, axis=0)
        upper[self._in_factors] = of_upper
        if not np.all(abs(of_upper - of_lower) <= _ROUNDING * abs(upper.take(self._diagonals, axis=0))):
            lower = _aligned_zeros(self.factor_size)
            lower[self._in_factors] = of_lower
        count = len(self._order)
        arrays = [self._starts, self._index, *self._above, upper, lower]
        kernels(TILE).own_factorise(count, *map(address, arrays), scratch(TILE * count))
        node = Node(
            "own solve",
            self._union.shape,
            work=padded(count),
            count=count,
            values=upper,
            weights=lower,
            starts=self._starts,
            index=self._index,
            gather=self._order,
        )
        return OwnOperator(node)
