"""Overlapping patches that cover the mesh, with a partition of unity."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..fem.geometry import search_tree
from ..fem.places import DofPositions, tapers, thinned

_OVERLAP = 2.5  # a patch's share of the unity reaches so many times as far as any dof is from a centre


class Patches:
    """Centres lie at the sensors, thinned to `spacing`, and wherever a dof is further than `gap` from them.

    Matrices have a row for each patch. They are the same on every member, and hold this rank's dofs.
    """

    def __init__(self, places: DofPositions, sensors: np.ndarray, spacing: float, gap: float) -> None:
        self.places = places
        comm = places.comm
        centres = thinned(sensors, spacing)
        uncovered = places.dofs[search_tree(centres).query(places.dofs)[0] > gap]
        self.centres = np.vstack([centres, *_covering(uncovered, gap, comm)])
        self._width = max(_OVERLAP * self._furthest(places.dofs), spacing)

    def __len__(self) -> int:
        return len(self.centres)

    def _furthest(self, points: np.ndarray) -> float:
        """Return the largest distance of a point from its nearest centre, over all the ranks' points."""
        return self.places.comm.allreduce(
            search_tree(self.centres).query(points)[0].max(initial=0), op=MPI.MAX
        )

    def unity_at(self, points: np.ndarray) -> sp.csr_array:
        """Each patch's share of each point."""
        bumps = tapers(self.centres, points, max(self._width, 1.5 * self._furthest(points)))
        bumps.data /= bumps.sum(axis=0)[bumps.indices]
        return bumps

    @cached_property
    def unity(self) -> sp.csr_array:
        """Each patch's share of each dof. The shares of a dof sum to 1, and vary smoothly."""
        return self.unity_at(self.places.dofs)

    @cached_property
    def unity_by_dof(self) -> sp.csr_array:
        """The transpose of `unity`."""
        return sp.csr_array(self.unity.T)

    @cached_property
    def nodal_unity(self) -> sp.csr_array:
        """The same at the nodes of `space.nodal`."""
        return self.unity if self.places.space.is_nodal else self.unity_at(self.places.nodes)


def _covering(points: np.ndarray, gap: float, comm: MPI.Comm) -> list[np.ndarray]:
    """Choose some of all the ranks' points, so that every other lies within `gap` of one. Whatever the
    partition, the next is the first that is not yet covered, in the order of the coordinates."""
    keys = np.round(points / gap, 6)
    order = np.lexsort(keys.T)
    tree = search_tree(points[order])
    covered = np.zeros(len(points) + 1, dtype=bool)  # the last stands for no point
    chosen: list[np.ndarray] = []
    first = 0
    while True:
        first += int(covered[first:].argmin())
        offer: tuple[list[float], list[float]] = [np.inf], []
        if first < len(points):
            offer = keys[order[first], ::-1].tolist(), points[order[first]].tolist()
        _, point = comm.allreduce(offer, op=MPI.MIN)
        if not point:
            return chosen
        chosen.append(np.array(point))
        covered[tree.query_ball_point(point, gap)] = True


def entries(matrix: sp.csr_array, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values in one row."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]
