"""Exchanges of rows between ranks, through PETSc's star forests.

A `Halo` fetches the rows that a rank needs from their owners. `SharedRows` combines rows that several ranks
hold at once, such as those of a sensor or a patch that lies across them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from .linear import Linear


@cache
def row_type(columns: int) -> MPI.Datatype:
    return MPI.DOUBLE if columns == 1 else MPI.DOUBLE.Create_contiguous(columns).Commit()


class Halo(Linear):
    """Extends a block with `size` rows on this rank by copies of the global rows `ghosts`.

    Only ranks that share rows exchange messages. The transpose adds the ghosts to their owners.
    """

    def __init__(self, size: int, ghosts: np.ndarray, comm: MPI.Comm) -> None:
        self.shape = (size + len(ghosts), size)
        self.ghosts = ghosts
        starts = np.cumsum([0, *comm.allgather(size)])
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        remote = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
        self.forest = PETSc.SF().create(comm)
        self.forest.setGraph(size, None, remote)
        self.forest.setUp()

    def apply(self, block: np.ndarray) -> np.ndarray:
        extended = np.empty((self.shape[0], block.shape[1]))
        self.apply_into(block, extended)
        return extended

    def apply_into(self, block: np.ndarray, result: np.ndarray) -> None:
        """`block` may be the first rows of `result`."""
        own, ghosts = result[: len(block)], result[len(block) :]
        if not np.may_share_memory(block, own):
            own[...] = block
        row = row_type(block.shape[1])
        self.forest.bcastBegin(row, own, ghosts, MPI.REPLACE)
        self.forest.bcastEnd(row, own, ghosts, MPI.REPLACE)

    def transposed(self) -> Linear:
        return _Collection(self)


class _Collection(Linear):
    def __init__(self, halo: Halo) -> None:
        self._forest = halo.forest
        self._halo = halo
        self.shape = (halo.shape[1], halo.shape[0])

    def apply(self, block: np.ndarray) -> np.ndarray:
        result = np.empty((self.shape[0], block.shape[1]))
        self.apply_into(np.ascontiguousarray(block, dtype=float), result)
        return result

    def apply_into(self, block: np.ndarray, result: np.ndarray) -> None:
        """`result` may be the first rows of `block`."""
        if not np.may_share_memory(block, result):
            result[...] = block[: len(result)]
        ghosts = block[len(result) :]
        row = row_type(block.shape[1])
        self._forest.reduceBegin(row, ghosts, result, MPI.SUM)
        self._forest.reduceEnd(row, ghosts, result, MPI.SUM)

    def transposed(self) -> Linear:
        return self._halo


class LocalRows(NamedTuple):
    """A rank's rows of a matrix act on a block as `rows @ (halo @ block)`. On one rank there is no halo."""

    rows: sp.csr_array
    halo: Halo | None


def ghost_columns(matrices: list[sp.csr_array], first: int, size: int) -> np.ndarray:
    """The columns with entries, other than the `size` from `first` on, in order."""
    indices = [matrix.indices for matrix in matrices]
    return np.unique(np.concatenate([own[(own < first) | (own >= first + size)] for own in indices]))


def with_local_columns(rows: sp.csr_array, first: int, size: int, ghosts: np.ndarray) -> sp.csr_array:
    """The same entries, with their columns numbered as the rows of a `Halo`."""
    columns = (rows.indices - first).astype(np.int32, copy=False)
    is_ghost = (columns < 0) | (columns >= size)
    columns[is_ghost] = size + np.searchsorted(ghosts, rows.indices[is_ghost])
    return sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], size + len(ghosts)))


def split_rows(rows: sp.csr_array, size: int, comm: MPI.Comm) -> LocalRows:
    """Renumbers the columns of these rows for a halo, and drops their zeros.

    The rows come with global column numbers, and this rank owns `size` of the columns.
    """
    rows.eliminate_zeros()
    if comm.size == 1:
        return LocalRows(rows, None)
    first = comm.scan(size) - size
    ghosts = ghost_columns([rows], first, size)
    halo = Halo(size, ghosts, comm) if comm.allreduce(len(ghosts)) else None
    return LocalRows(with_local_columns(rows, first, size, ghosts), halo)


class SharedRows:
    """All ranks number some things alike, and this rank has a row for each that is `held`, in order.

    One of the ranks that hold a thing is its owner, the root of a star in a PETSc star forest. So once this
    is set up, only ranks that hold the same thing exchange messages. Blocks are contiguous, and change in
    place.
    """

    def __init__(self, held: np.ndarray, comm: MPI.Comm) -> None:
        self.numbers = np.flatnonzero(held)
        rows = np.arange(len(self.numbers))

        # The highest bid owns a thing, and tells in which row. Ranks take turns to bid highest.
        bids = np.zeros(len(held), dtype=np.int64)
        bids[self.numbers] = (comm.rank + self.numbers) % comm.size * len(held) + rows
        comm.Allreduce(MPI.IN_PLACE, bids, op=MPI.MAX)
        turns, owners_rows = np.divmod(bids[self.numbers], len(held))
        owners = (turns - self.numbers) % comm.size
        self.is_owned = owners == comm.rank

        leaves = rows[~self.is_owned].astype(PETSc.IntType)
        roots = np.column_stack([owners, owners_rows])[leaves].astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(len(rows), leaves, roots)
        self._forest.setUp()

    def collect(self, block: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Each owner's row becomes the sum, or the like, of all the ranks' rows for that thing."""
        row = row_type(block.shape[1])
        self._forest.reduceBegin(row, block, block, operation)
        self._forest.reduceEnd(row, block, block, operation)

    def combine(self, block: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Does what `collect` does, and then gives the result to every rank that holds the row."""
        self.collect(block, operation)
        row = row_type(block.shape[1])
        self._forest.bcastBegin(row, block, block, MPI.REPLACE)
        self._forest.bcastEnd(row, block, block, MPI.REPLACE)

    def destroy(self) -> None:
        """Frees the forest, collectively. Otherwise it stays until PETSc next cleans up its communicator."""
        self._forest.destroy()
