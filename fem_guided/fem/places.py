"""Where the dofs and the sensors are, and how far apart.

A periodic axis is bent into a circle, and all distances are straight lines. So seams and curved surfaces need
no care of their own, and a taper of the distance is positive definite.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..runtime.parallel import total
from ..runtime.undocumented import cell_nodes, owned_nodes
from .geometry import search_tree
from .space import Space

_POINTS_AT_ONCE = 4096
_SENSORS_AT_ONCE = 32
_FAINT_ENTRIES = 0.05  # of the mean size of the entries in a row


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """A correlation function of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.clip(r, 1, 2)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], outer) - 2 / (3 * outer)
    return np.where(r < 1, near, np.where(r < 2, far, 0))


def tapers(points: np.ndarray, others: np.ndarray, radius: float) -> sp.csr_array:
    """The matrix (point, other) of the Gaspari–Cohn function of their distance, which is 0 from `radius`."""
    tree = search_tree(points)
    blocks = []
    for group in np.array_split(others, len(others) // _POINTS_AT_ONCE + 1):
        pairs = tree.sparse_distance_matrix(search_tree(group), radius, output_type="ndarray")
        values = np.maximum(gaspari_cohn(2 * pairs["v"] / radius), 0)
        indices = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        blocks.append(sp.csr_array((values, indices), shape=(len(points), len(group))))
    matrix = blocks[0] if len(blocks) == 1 else sp.hstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def thinned(points: np.ndarray, spacing: float) -> np.ndarray:
    """Points no closer than `spacing`, with every other within `spacing` of one. Earlier ones come first."""
    tree = search_tree(points)
    covered = np.zeros(len(points), dtype=bool)
    kept = []
    for index in range(len(points)):
        if not covered[index]:
            kept.append(index)
            covered[tree.query_ball_point(points[index], spacing)] = True
    return points[kept]


class DofPositions:
    """The positions of dofs and sensors, with a row for each, and a column more for each periodic axis."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.comm = space.comm
        self._periods = space.geometry.periods

    def _embedded(self, coordinates: np.ndarray) -> np.ndarray:
        periodic = self._periods > 0
        radii = self._periods[periodic] / (2 * np.pi)
        angles = coordinates[:, periodic] / radii
        return np.hstack([coordinates[:, ~periodic], radii * np.cos(angles), radii * np.sin(angles)])

    @cached_property
    def nodes(self) -> np.ndarray:
        """The positions of this rank's rows of `space.nodal`."""
        nodal = self.space.nodal
        coordinates = np.empty((nodal.size, len(self._periods)))
        for index, component in enumerate(nodal.components):
            coordinates[component.rows] = nodal.nodes(index)
        return self._embedded(coordinates)

    @cached_property
    def dofs(self) -> np.ndarray:
        """The positions of this rank's rows. A dof that is no value at a node lies amid its cells."""
        if self.space.is_nodal:
            return self.nodes
        centres = self._embedded(self.space.geometry.cells.mean(axis=1))
        parts = []
        for part in self.space.V:
            nodes = cell_nodes(part)
            cells = np.repeat(np.arange(len(nodes)), nodes.shape[1])
            sharing = sp.csr_array((np.ones(nodes.size), (nodes.ravel(), cells)))[: owned_nodes(part)]
            parts.append(np.repeat(sharing @ centres / sharing.sum(axis=1)[:, None], part.block_size, axis=0))
        return np.vstack(parts)

    @cached_property
    def species(self) -> np.ndarray:
        """For each row, the index of its species in `space.species`."""
        numbers = np.empty(self.space.size, dtype=int)
        for number, rows in enumerate(self.space.species):
            numbers[rows] = number
        return numbers

    @cached_property
    def diameter(self) -> float:
        """A bound on the distance between any two positions."""
        lower, upper = self.space.geometry.bounds
        return float(np.linalg.norm(np.where(self._periods > 0, self._periods / np.pi, upper - lower)))

    @property
    def dimension(self) -> int:
        return self.space.mesh.topological_dimension

    @property
    def spacing(self) -> float:
        """The rough distance between neighbouring dofs of one species."""
        return self.diameter * (len(self.space.species) / self.space.V.dim()) ** (1 / self.dimension)

    def of(self, rows: sp.csr_array) -> np.ndarray:
        """The centre of each sensor's weights on the nodes."""
        if self.space.is_nodal:
            return self._centres(abs(rows))
        groups = (
            rows[first : first + _SENSORS_AT_ONCE] for first in range(0, rows.shape[0], _SENSORS_AT_ONCE)
        )
        at_nodes = (self.space.from_nodal.T @ group.T.toarray(order="C") for group in groups)
        return np.vstack([self._centres(abs(block.T)) for block in at_nodes])

    def _centres(self, weights: sp.csr_array | np.ndarray) -> np.ndarray:
        masses = total(self.comm, weights.sum(axis=1))
        return total(self.comm, weights @ self.nodes) / np.where(masses > 0, masses, 1)[:, None]

    def reach_of_rows(self, rows: sp.csr_array, centres: np.ndarray) -> float:
        """The furthest that any row has an entry from its centre."""
        entries = rows.tocoo()
        distances = np.linalg.norm(self.dofs[entries.col] - centres[entries.row], axis=1)
        return self.comm.allreduce(distances.max(initial=0), op=MPI.MAX)

    def extents(self, rows: sp.csr_array, centres: np.ndarray) -> np.ndarray:
        """How far from its centre each row has entries that matter: all but the smallest, which together make
        a few per cent of its weight."""
        entries = abs(rows).tocoo()
        masses, counts = total(self.comm, np.array([entries.sum(axis=1), np.diff(rows.indptr)], dtype=float))
        matters = entries.data * counts[entries.row] > _FAINT_ENTRIES * masses[entries.row]
        sensors, dofs = entries.row[matters], entries.col[matters]
        extents = np.zeros(len(centres))
        np.maximum.at(extents, sensors, np.linalg.norm(self.dofs[dofs] - centres[sensors], axis=1))
        self.comm.Allreduce(MPI.IN_PLACE, extents, op=MPI.MAX)
        return extents

    def reach(self, block: np.ndarray, centres: np.ndarray, tolerance: float) -> float:
        """The distance from its centre beyond which each column is below `tolerance` times its peak."""
        distances = np.linalg.norm(self.dofs[:, None] - centres, axis=2)
        furthest = 0.0
        for rows in self.space.species:
            sizes = abs(block[rows])
            peaks = sizes.max(axis=0, initial=0)
            self.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
            furthest = max(furthest, distances[rows][sizes > tolerance * peaks].max(initial=0))
        return self.comm.allreduce(furthest, op=MPI.MAX)
