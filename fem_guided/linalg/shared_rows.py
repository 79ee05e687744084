"""Rows that several ranks hold at once, such as those of a sensor or a patch that lies across them."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .halo import row_type


class SharedRows:
    """Of things that all ranks number alike, this rank has a row for each that is `held`, in order.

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
        """The same, for every rank's row."""
        self.collect(block, operation)
        row = row_type(block.shape[1])
        self._forest.bcastBegin(row, block, block, MPI.REPLACE)
        self._forest.bcastEnd(row, block, block, MPI.REPLACE)

    def destroy(self) -> None:
        """Collective. Otherwise the forest stays until PETSc next cleans up its communicator."""
        self._forest.destroy()
