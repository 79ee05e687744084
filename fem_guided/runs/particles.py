"""Particles shared over the ensemble.

A particle is known by its label, which names its random numbers, and not by where it is. So resampling can
leave each copy with its ancestor, and move only the surplus.
"""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from ..runtime.events import logged
from ..runtime.parallel import chunks
from ..runtime.store import Arrays


def place(owners: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """The member that holds each new particle. Every member keeps its number of particles, and as few as
    possible leave their ancestor's. Those that do are the most copied, since copies travel as one message."""
    capacity, homes = np.bincount(owners), owners[ancestors]
    order = np.lexsort((ancestors, np.bincount(ancestors)[ancestors], homes))
    counts = np.bincount(homes, minlength=len(capacity))
    position = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    leaving = order[position >= capacity[homes[order]]]
    homes[leaving] = np.repeat(np.arange(len(capacity)), np.maximum(capacity - counts, 0))
    return homes


class Particles:
    """`arrays` have a row for each of this member's particles, whose labels are `labels`."""

    def __init__(self, members: MPI.Comm, mesh_ranks: MPI.Comm, size: int) -> None:
        self.comm, self.size, self._ranks = members, size, mesh_ranks
        if size < self.comm.size:
            raise ValueError(f"{size} particles cannot be shared over {self.comm.size} ensemble members")
        self.owners = np.arange(size) * self.comm.size // size
        self.labels = np.flatnonzero(self.owners == self.comm.rank)
        self.arrays: dict[str, np.ndarray] = {}
        self.bytes_sent = 0

    def chunks(self, bytes_each: int) -> list[slice]:
        return chunks(len(self.labels), bytes_each, self._ranks)

    def fill(self, parts: Iterable[Arrays]) -> None:
        """Take this member's particles from the `arrays` and "labels" of any number of members."""
        self.arrays = {}
        for part in parts:
            labels = part.pop("labels")
            mine = self.owners[labels] == self.comm.rank
            rows = np.argsort(self.labels)[np.searchsorted(np.sort(self.labels), labels[mine])]
            for name, array in part.items():
                blank = np.empty((len(self.labels), *array.shape[1:]), array.dtype)
                self.arrays.setdefault(name, blank)[rows] = array[mine]

    @logged("communicate")
    def gather(self, local: np.ndarray) -> np.ndarray:
        """A few numbers for each particle, in the order of the labels, on every rank."""
        result = np.zeros((self.size, *local.shape[1:]))
        result[self.labels] = local
        self.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    @logged("communicate")
    def resample(self, ancestors: np.ndarray) -> None:
        """Particle `j` becomes a copy of particle `ancestors[j]`, in place."""
        me, owners = self.comm.rank, place(self.owners, ancestors)
        row_of = {label: row for row, label in enumerate(self.labels.tolist())}
        moving = self.owners[ancestors] != owners
        routes = sorted(set(zip(ancestors[moving].tolist(), owners[moving].tolist(), strict=True)))
        mine = np.flatnonzero(owners == me)
        staying = {row_of[ancestor] for ancestor in ancestors[mine].tolist() if ancestor in row_of}
        free = [row for row in range(len(self.labels)) if row not in staying]
        # A member either sends or receives, never both, so no row is overwritten before it is sent.
        requests = []
        for ancestor, destination in routes:
            if self.owners[ancestor] == me:
                rows = [array[row_of[ancestor], None] for array in self.arrays.values()]
                requests += [self.comm.Isend(row, destination) for row in rows]
                self.bytes_sent += sum(row.nbytes for row in rows)
            elif destination == me:
                row_of[ancestor] = row = free.pop()
                requests += [
                    self.comm.Irecv(array[row, None], self.owners[ancestor]) for array in self.arrays.values()
                ]
        MPI.Request.Waitall(requests)
        taken = set()
        for label, ancestor in zip(mine.tolist(), ancestors[mine].tolist(), strict=True):
            row = row_of[ancestor]
            if ancestor in taken:
                row = free.pop()
                for array in self.arrays.values():
                    array[row] = array[row_of[ancestor]]
            taken.add(ancestor)
            self.labels[row] = label
        self.owners = owners
