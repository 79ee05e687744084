"""The values at any number of points as rows of a matrix, with no loop over the points."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..linalg.linear import Sparse
from ..linalg.search_tree import search_tree
from .functionals import _check_contained_in_nodal, _located, _outside, _rows_of_cells
from .geometry import Geometry, basis_values
from .space import Space

_AT_ONCE = 2**15
_AT_ONCE_ON_A_SURFACE = 2**12  # where each is paired with dozens of cells
_CELLS_TRIED = 4


class Located(NamedTuple):
    """For each point the rank that has it, or −1, and on that rank its cell and its place in that."""

    ranks: np.ndarray
    cells: np.ndarray
    reference: np.ndarray

    def take(self, which: np.ndarray) -> "Located":
        return Located(self.ranks[which], self.cells[which], self.reference[which])


def locate(space: Space, points: np.ndarray, tolerance: float, on_sphere: bool = False) -> Located:
    """`on_sphere` promises that the points lie on the mesh's sphere, which allows a far quicker search."""
    count = len(points)
    dimension = space.mesh.topological_dimension
    found = Located(np.full(count, -1), np.full(count, -1), np.zeros((count, dimension)))
    if on_sphere:
        _place_over_cells(space.geometry, points, found)
    rest = np.flatnonzero(found.ranks < 0)
    step = _AT_ONCE_ON_A_SURFACE if space.geometry.is_surface else _AT_ONCE
    for first in range(0, len(rest), step):
        some = rest[first : first + step]
        found.ranks[some], found.cells[some], reference = _located(space, points[some], tolerance)
        found.reference[some] = reference[:, :dimension]
    return found


def _place_over_cells(geometry: Geometry, points: np.ndarray, found: Located) -> None:
    """Fill in the points of a sphere that lie straight over one of the nearest cells, as nearly all do."""
    vertices = geometry.vertices
    centres = vertices.mean(axis=1)
    reach = 2 * np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1, initial=0)
    tree = search_tree(centres)
    for first in range(0, len(points), _AT_ONCE):
        left = np.arange(first, min(first + _AT_ONCE, len(points)))
        for nearness in range(1, min(_CELLS_TRIED, len(centres)) + 1):
            distances, cells = (part[:, 0] for part in tree.query(points[left], [nearness]))
            is_near = distances <= np.minimum(reach[cells], geometry.sphere.radius)  # type: ignore[union-attr]
            left, cells = left[is_near], cells[is_near]
            if not len(left):
                break
            reference, is_inside = _feet(geometry, cells, points[left])
            found.cells[left[is_inside]] = cells[is_inside]
            found.reference[left[is_inside]] = reference[is_inside]
            left = left[~is_inside]
    found.ranks[found.cells >= 0] = geometry.comm.rank
    geometry.comm.Allreduce(MPI.IN_PLACE, found.ranks, op=MPI.MAX)


def _feet(geometry: Geometry, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places under the points, by the Gauss-Newton method, and whether they are in their cells."""
    reference = np.tile(geometry.corners.mean(axis=0), (len(points), 1))
    moving = np.arange(len(points))
    for _ in range(20):
        position, jacobian = geometry.pushed_forward(cells[moving], reference[moving])
        transposed = jacobian.transpose(0, 2, 1)
        gaps = (points[moving] - position)[..., None]
        change = np.linalg.solve(transposed @ jacobian, transposed @ gaps)[..., 0]
        reference[moving] += change
        is_close = abs(reference[moving] - 0.5).max(axis=1) < 1  # further out, a curved cell's map may fold
        moving = moving[is_close & (abs(change).max(axis=1) > 1e-10) & (not geometry.is_affine)]
        if not len(moving):
            break
    extent = reference.sum(axis=1) if geometry.mesh.ufl_cell().is_simplex else reference.max(axis=1)
    is_inside = (reference.min(axis=1) >= 0) & (extent <= 1)
    is_inside[moving] = False
    return reference, is_inside


def point_rows(
    space: Space, points: np.ndarray, components: np.ndarray, tolerance: float, on_sphere: bool = False
) -> sp.csr_array:
    """A row for a component at each point, with the columns that this rank owns."""
    located = locate(space, points, tolerance, on_sphere)
    if (located.ranks < 0).any():
        sensor = int(located.ranks.argmin())
        raise _outside(sensor, points[sensor])
    return located_rows(space, located, components)


def located_rows(space: Space, located: Located, components: np.ndarray) -> sp.csr_array:
    """The same, for points that are all found."""
    if space.has_components:
        return _nodal_rows(space, located, components)
    _check_contained_in_nodal(space)
    assert isinstance(space.to_nodal, Sparse)
    nodal = Sparse.from_rows(_nodal_rows(space.nodal, located, components).T, None, space.comm)
    return sp.csr_array(Sparse(space.to_nodal.matrix.transposeMatMult(nodal.matrix)).rows().T)


def _nodal_rows(space: Space, located: Located, components: np.ndarray) -> sp.csr_array:
    comm = space.comm
    pieces = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
    for index in np.flatnonzero(np.bincount(components)):
        own = space.components[index]
        rows_of_cells = _rows_of_cells(space, own)
        here = np.flatnonzero((components == index) & (located.ranks == comm.rank)).astype(np.int32)
        for first in range(0, len(here), _AT_ONCE):
            some = here[first : first + _AT_ONCE]
            weights = basis_values(own.space, located.reference[some])
            pieces.append(
                (some.repeat(weights.shape[1]), rows_of_cells[located.cells[some]].ravel(), weights.ravel())
            )
    entries = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    del pieces
    if comm.size > 1:  # each entry goes to the rank that owns its node
        owners = np.searchsorted(comm.allgather(space.first_row), entries[1], "right") - 1
        masks = [owners == rank for rank in range(comm.size)]
        entries = [np.concatenate(comm.alltoall([part[mask] for mask in masks])) for part in entries]
    sensors, nodes, values = entries
    return sp.csr_array((values, (sensors, nodes - space.first_row)), (len(components), space.size))
