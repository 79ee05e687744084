"""A matrix from the state to quadrature points, held as the blocks of `runtime/c/blocks.h`.

As compressed rows, such matrices would take more memory, and more time to read, than all the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..runtime.compiler import address, kernels
from .halo import Halo, split_rows
from .linear import Sparse
from .node import Node

_BLOCK = np.dtype([("first_row", np.int32), ("first_index", np.int32), ("table", np.int64), ("scale", float)])


@dataclass(frozen=True)
class Blocks:
    """This rank's rows. Their columns are those of the `halo`, if there is one, of which it owns `size`."""

    blocks: np.ndarray
    index: np.ndarray
    pool: np.ndarray
    size: int
    halo: Halo | None
    comm: MPI.Comm

    @classmethod
    def of(cls, rows: sp.csr_array, size: int, comm: MPI.Comm) -> "Blocks":
        """Makes the blocks of rows that have global column numbers."""
        local, halo = split_rows(rows, size, comm)
        local.sort_indices()
        starts, columns = (
            np.ascontiguousarray(part, dtype=np.int32) for part in (local.indptr, local.indices)
        )
        arrays = [np.empty(len(starts), _BLOCK), np.empty(local.nnz, np.int32), np.empty(local.nnz)]
        sizes = np.zeros(3, dtype=np.int64)
        kernels(8).make_blocks(local.shape[0], *map(address, [starts, columns, local.data, *arrays, sizes]))
        sizes[0] += 1
        blocks, index, pool = (array[:used].copy() for array, used in zip(arrays, sizes, strict=True))
        return cls(blocks, index, pool, size, halo, comm)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.blocks["first_row"][-1]), self.size if self.halo is None else self.halo.shape[0]

    def node(self, transposed: bool) -> Node:
        """The node of the blocks or of their transpose. It leaves out the exchange of the halo."""
        kind, shape = ("spread", self.shape[::-1]) if transposed else ("gather", self.shape)
        starts = self.blocks.view(np.int32)
        return Node(
            kind, shape, count=len(self.blocks) - 1, starts=starts, index=self.index, values=self.pool
        )

    def rows(self) -> sp.csr_array:
        """The rows as they were given, with global column numbers."""
        blocks = self.blocks[:-1]
        heights = np.diff(self.blocks["first_row"])
        widths = np.diff(self.blocks["first_index"])
        sizes = heights * widths
        block = np.repeat(np.arange(len(blocks)), sizes)
        within = np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[block]
        values = blocks["scale"][block] * self.pool[blocks["table"][block] + within]
        columns = self.index[blocks["first_index"][block] + within % widths[block]]
        numbers = self.comm.scan(self.size) - self.size + np.arange(self.size)
        if self.halo is not None:
            numbers = np.concatenate([numbers, self.halo.ghosts])
        starts = np.concatenate([[0], np.cumsum(np.repeat(widths, heights))])
        return sp.csr_array(
            (values, numbers[columns], starts), (self.shape[0], self.comm.allreduce(self.size))
        )


class PointMatrix(Sparse):
    """The blocks, or their transpose. The PETSc matrix is made only if it is asked for."""

    def __init__(self, blocks: Blocks, is_transposed: bool = False) -> None:
        self.blocks = blocks
        self.is_transposed = is_transposed
        self.comm = blocks.comm
        points = blocks.shape[0]
        self.shape = (blocks.size, points) if is_transposed else (points, blocks.size)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        upright = Sparse.from_rows(self.blocks.rows(), self.blocks.size, self.comm)
        return (upright.transposed() if self.is_transposed else upright).matrix

    @property
    def entries(self) -> int:
        blocks = self.blocks.blocks
        return int(np.diff(blocks["first_row"]).astype(np.int64) @ np.diff(blocks["first_index"]))

    def transposed(self) -> "PointMatrix":
        return PointMatrix(self.blocks, not self.is_transposed)
