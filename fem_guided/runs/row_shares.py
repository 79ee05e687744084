"""The particles turned on their side, for work that needs all of them at each dof."""

import itertools

import numpy as np
import scipy.sparse as sp

from ..runtime.events import logged
from .particles import Particles

_NUMBERS_AT_ONCE = 2**17


def row_groups(rows: int, numbers_each: int) -> list[slice]:
    """Groups small enough that copies of them take no memory to speak of."""
    size = max(_NUMBERS_AT_ONCE // numbers_each, 64)
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]


class RowShare:
    """Each member takes a run of the `size` rows that this rank of the mesh has, with all the particles.

    So it holds as many numbers as with all the rows of its own particles. States have the axes (time, row,
    particle). With one member nothing is copied.
    """

    def __init__(self, particles: Particles, size: int) -> None:
        self._particles = particles
        self._members = members = particles.members
        bounds = np.arange(members.size + 1) * size // members.size
        self.rows = slice(int(bounds[members.rank]), int(bounds[members.rank + 1]))
        self._lengths = np.diff(bounds)

    def rows_of(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return this share's rows of a matrix that has a row for each of this rank's rows."""
        return matrix if self._members.size == 1 else matrix[self.rows]

    def columns_of(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return this share's columns of a matrix that has a column for each of this rank's rows."""
        return matrix if self._members.size == 1 else matrix[:, self.rows]

    @logged("communicate")
    def of(self, states: np.ndarray) -> np.ndarray:
        """Given all the rows of this member's particles, return its rows of all the particles, in the order
        of their labels."""
        if self._members.size == 1:
            return np.ascontiguousarray(states)
        result = np.empty((len(states), self._lengths[self._members.rank], self._particles.size))
        buffer, counts, parts = self._by_member()
        for block, out in zip(states, result, strict=True):
            sent = [np.ascontiguousarray(block), self._lengths * block.shape[1]]
            self._members.Alltoallv(sent, [buffer, counts])
            for columns, part in parts:
                out[:, columns] = part
        return result

    @logged("communicate")
    def put_back(self, shared: np.ndarray, states: np.ndarray) -> None:
        """The reverse, into contiguous `states`."""
        if self._members.size == 1:
            if shared is not states:
                states[...] = shared
            return
        buffer, counts, parts = self._by_member()
        for block, out in zip(shared, states, strict=True):
            for columns, part in parts:
                part[...] = block[:, columns]
            self._members.Alltoallv([buffer, counts], [out, self._lengths * out.shape[1]])

    def _by_member(self) -> tuple[np.ndarray, np.ndarray, list[tuple[slice, np.ndarray]]]:
        """A buffer for the share, its length for each member, and that member's labels with their block.

        Members hold runs of the labels, as they do until `Particles.resample` moves them.
        """
        held = np.bincount(self._particles.owners)
        length = self._lengths[self._members.rank]
        buffer = np.empty(length * self._particles.size)
        parts = [
            (slice(first, last), buffer[first * length : last * length].reshape(length, last - first))
            for first, last in itertools.pairwise([0, *np.cumsum(held).tolist()])
        ]
        return buffer, held * length, parts
