"""Weighted particles, shared among the ensemble's members.

A particle is known by its label, which names its random numbers, and not by where it is. So resampling can
leave each copy with its ancestor, and move only the surplus.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..fem.space import Space
from ..runtime.events import logged
from ..runtime.parallel import chunks, total
from ..runtime.random import Stream
from ..runtime.store import Arrays
from . import weights
from .genealogy import Genealogy
from .moments import Moments


def place(owners: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """The member that holds each new particle. Every member keeps its number of particles, and as few as
    possible leave their ancestor's. Those that do are the most copied, since copies travel as one message."""
    capacity = np.bincount(owners)
    homes = owners[ancestors]
    order = np.lexsort((ancestors, np.bincount(ancestors)[ancestors], homes))
    counts = np.bincount(homes, minlength=len(capacity))
    position = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    leaving = order[position >= capacity[homes[order]]]
    homes[leaving] = np.repeat(np.arange(len(capacity)), np.maximum(capacity - counts, 0))
    return homes


class Particles:
    """Who holds which of `size` particles, and their weights.

    What a particle is, the method decides: it keeps arrays with a row for each of this member's `labels`.
    Every rank has the normalised `log_weights` of all the particles.
    """

    def __init__(self, members: MPI.Comm, mesh_ranks: MPI.Comm, size: int, resampling: str = "systematic"):
        if size < members.size:
            raise ValueError(f"{size} particles cannot be shared over {members.size} ensemble members")
        self.members = members
        self.size = size
        self.owners = np.arange(size) * members.size // size
        self.labels = np.flatnonzero(self.owners == members.rank)
        self.log_weights = np.full(size, -math.log(size))
        self.bytes_sent = 0
        self.genealogy: Genealogy | None = None  # a method that wants it kept puts one here
        self._mesh_ranks = mesh_ranks
        self._resampler = weights.RESAMPLERS[resampling]

    @property
    def ess(self) -> float:
        return weights.ess(self.log_weights)

    @property
    def own_weights(self) -> np.ndarray:
        """The weights of this member's particles. Over all the members they sum to 1."""
        return weights.normalised(self.log_weights)[self.labels]

    def chunks(self, bytes_each: int) -> list[slice]:
        """This member's rows, in groups of bounded memory."""
        return chunks(len(self.labels), bytes_each, self._mesh_ranks)

    @logged("communicate")
    def gather(self, local: np.ndarray) -> np.ndarray:
        """A few numbers for each particle, in the order of the labels, on every rank."""
        result = np.zeros((self.size, *local.shape[1:]))
        result[self.labels] = local
        self.members.Allreduce(MPI.IN_PLACE, result)
        return result

    def gather_columns(self, local: np.ndarray) -> np.ndarray:
        """Gather as `gather` does, but along the last axis."""
        return np.ascontiguousarray(np.moveaxis(self.gather(np.moveaxis(local, -1, 0)), 0, -1))

    def predicted(self, rows: sp.csr_array, states: np.ndarray) -> np.ndarray:
        """What sensors see of all the particles, as (sensor, particle). `states` are this member's."""
        return self.gather_columns(total(self._mesh_ranks, rows @ states))

    def moments(self, space: Space, states: np.ndarray, *, unbiased: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance at each time, from this member's states (time, row, particle). The
        particles that have any weight must have the same."""
        moments = Moments(space, len(states))
        moments.add(states, self.own_weights)
        mean, variance = moments.pooled(self.members)
        count = np.isfinite(self.log_weights).sum()
        return mean, variance * count / (count - 1) if unbiased else variance

    def reweigh(self, log_ratios: np.ndarray) -> float:
        """Multiply the weights and normalise them. It returns the logarithm of the ratios' weighted mean."""
        log_weights = self.log_weights + log_ratios
        log_mean = weights.log_sum(log_weights)
        self.log_weights = log_weights - log_mean
        return log_mean

    def draw_ancestors(self, stream: Stream) -> np.ndarray:
        return self._resampler(weights.normalised(self.log_weights), stream.generator())

    def ancestors_by_row(self, normalised_weights: np.ndarray, stream: Stream) -> np.ndarray:
        """Draw ancestors for each row of weights, with the same random numbers."""
        generator = stream.generator()
        start = generator.bit_generator.state
        ancestors = np.empty(normalised_weights.shape, dtype=int)
        for row, row_weights in zip(ancestors, normalised_weights, strict=True):
            generator.bit_generator.state = start
            row[:] = self._resampler(row_weights, generator)
        return ancestors

    def equalise(self) -> None:
        self.log_weights = np.full(self.size, -math.log(self.size))

    @logged("communicate")
    def resample(self, ancestors: np.ndarray, arrays: Sequence[np.ndarray]) -> None:
        """Particle `j` becomes a copy of particle `ancestors[j]`, in place, and the weights become equal."""
        if self.genealogy is not None:
            self.genealogy.add(ancestors, weights.normalised(self.log_weights))
        owners = place(self.owners, ancestors)
        mine = np.flatnonzero(owners == self.members.rank)
        row_of = {label: row for row, label in enumerate(self.labels.tolist())}
        staying = {row_of[ancestor] for ancestor in ancestors[mine].tolist() if ancestor in row_of}
        free_rows = [row for row in range(len(self.labels)) if row not in staying]
        self._exchange(ancestors, owners, arrays, row_of, free_rows)
        taken = set()
        for label, ancestor in zip(mine.tolist(), ancestors[mine].tolist(), strict=True):
            row = row_of[ancestor]
            if ancestor in taken:
                row = free_rows.pop()
                for array in arrays:
                    array[row] = array[row_of[ancestor]]
            taken.add(ancestor)
            self.labels[row] = label
        self.owners = owners
        self.equalise()

    def _exchange(
        self,
        ancestors: np.ndarray,
        owners: np.ndarray,
        arrays: Sequence[np.ndarray],
        row_of: dict[int, int],
        free_rows: list[int],
    ) -> None:
        """Bring the ancestors that this member lacks into free rows, and enter them in `row_of`.

        A member either sends or receives, never both, so no row is overwritten before it is sent.
        """
        me = self.members.rank
        moving = self.owners[ancestors] != owners
        routes = sorted(set(zip(ancestors[moving].tolist(), owners[moving].tolist(), strict=True)))
        requests = []
        for ancestor, destination in routes:
            source = self.owners[ancestor]
            if source == me:
                rows = [array[row_of[ancestor], None] for array in arrays]
                requests += [self.members.Isend(row, destination) for row in rows]
                self.bytes_sent += sum(row.nbytes for row in rows)
            elif destination == me:
                row_of[ancestor] = free_rows.pop()
                requests += [self.members.Irecv(array[row_of[ancestor], None], source) for array in arrays]
        MPI.Request.Waitall(requests)

    def own_rows(self, parts: Iterable[Arrays]) -> Arrays:
        """This member's particles, from the arrays and "labels" that any number of members have stored."""
        arrays: Arrays = {}
        order = np.argsort(self.labels)
        for part in parts:
            labels = part.pop("labels")
            mine = self.owners[labels] == self.members.rank
            rows = order[np.searchsorted(self.labels[order], labels[mine])]
            for name, array in part.items():
                if name not in arrays:
                    arrays[name] = np.empty((len(self.labels), *array.shape[1:]), array.dtype)
                arrays[name][rows] = array[mine]
        return arrays
