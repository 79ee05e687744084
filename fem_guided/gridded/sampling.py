"""From a Function to very many points, some of which may lie outside the mesh."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.spatial import KDTree

from ..algebra.geometry import Geometry, basis_values
from ..algebra.space import Space
from ..algebra.surfaces import locate_on_surface
from ..runtime.parallel import digest

TOLERANCE = 1e-3  # of a cell: a grid's edge in single precision misses the mesh's by less
_POINTS_AT_ONCE = 2**16
_CANDIDATES = 3  # cells, on a sphere


class Sampling:
    """The places of points in a mesh. `inside` says, on every rank, which points have one."""

    def __init__(self, geometry: Geometry, points: np.ndarray) -> None:
        comm = geometry.comm
        if comm.size > 1 and len(set(comm.allgather(digest(points)))) > 1:
            raise ValueError("the grid or the points must be the same on every rank")
        pieces = [
            _located(geometry, points[first : first + _POINTS_AT_ONCE])
            for first in range(0, len(points), _POINTS_AT_ONCE)
        ]
        cells, reference, distances = map(np.concatenate, zip(*pieces, strict=True))
        least = distances.copy()
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        ranks = np.where(distances == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MIN)
        self.inside = np.isfinite(least)
        self._own = np.flatnonzero(self.inside & (ranks == comm.rank))
        self._cells = cells[self._own]
        self._reference = reference[self._own]

    def rows(self, space: Space, component: int) -> sp.csr_array:
        """A row for each point, with the columns that this rank owns. The space `has_components`."""
        columns = space.rows_of_cells(component)[self._cells]
        values = np.zeros(columns.shape)
        for first in range(0, len(values), _POINTS_AT_ONCE):
            piece = slice(first, first + _POINTS_AT_ONCE)
            values[piece] = basis_values(space.components[component].space, self._reference[piece])
        entries = [np.repeat(self._own, columns.shape[1]), columns.ravel(), values.ravel()]
        points, columns, values = _sent_to_owners(space, entries)
        shape = (len(self.inside), space.size)
        return sp.csr_array((values, (points, columns - space.first_row)), shape=shape)


def _sent_to_owners(space: Space, entries: list[np.ndarray]) -> list[np.ndarray]:
    """The entries (rows, global columns, values) whose columns are this rank's."""
    comm = space.comm
    if comm.size == 1:
        return entries
    owners = np.searchsorted(np.cumsum(comm.allgather(space.size)), entries[1], side="right")
    received = comm.alltoall([[part[owners == rank] for part in entries] for rank in range(comm.size)])
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]


def _located(geometry: Geometry, points: np.ndarray) -> tuple[Any, ...]:
    """For each point this rank's cell, the place in it, and a distance, which is infinite if it has none."""
    dimension = geometry.mesh.topological_dimension
    if not geometry.is_surface:
        cells, reference, distances = geometry.mesh.locate_cells_ref_coords_and_dists(points)
        is_found = (cells >= 0) & (distances <= TOLERANCE)
        return cells, reference[:, :dimension], np.where(is_found, distances, np.inf)
    cells = np.full(len(points), -1)
    reference = np.zeros((len(points), dimension))
    distances = np.full(len(points), np.inf)
    if geometry.sphere is not None and len(geometry.cells):
        _locate_above_cells(geometry, points, cells, reference, distances)
    is_found = np.isfinite(distances)
    geometry.comm.Allreduce(MPI.IN_PLACE, is_found, op=MPI.LOR)
    rest = np.flatnonzero(~is_found)
    if len(rest):
        cells[rest], reference[rest], distances[rest] = locate_on_surface(geometry, points[rest], TOLERANCE)
    return cells, reference, distances


def _locate_above_cells(
    geometry: Geometry, points: np.ndarray, cells: np.ndarray, reference: np.ndarray, distances: np.ndarray
) -> None:
    """Fills in the points of a sphere that lie straight above one of the cells with the nearest centres.

    That is nearly all of them, at a small part of the cost of `locate_on_surface`, and with its answer.
    """
    assert geometry.sphere is not None
    centres = geometry.vertices.mean(axis=1)
    radii = np.linalg.norm(geometry.vertices - centres[:, None], axis=2).max(axis=1)
    heights = np.linalg.norm(points - geometry.sphere.centre, axis=1) / geometry.sphere.radius
    count = min(_CANDIDATES, len(centres))
    gaps, candidates = KDTree(centres).query(points, k=list(range(1, count + 1)))
    is_open = abs(heights - 1) < 1e-6
    for gap, candidate in zip(gaps.T, candidates.T, strict=True):
        tried = np.flatnonzero(is_open & (gap <= radii[candidate]))
        if not len(tried):
            continue
        place, distance = _feet(geometry, candidate[tried], points[tried])
        reach = place.sum(axis=1) if geometry.mesh.ufl_cell().is_simplex else place.max(axis=1)
        hit = (place.min(axis=1) >= 0) & (reach <= 1)
        found = tried[hit]
        cells[found] = candidate[found]
        reference[found] = place[hit]
        distances[found] = distance[hit]
        is_open[found] = False


def _feet(geometry: Geometry, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest places in cells that the points are close to, and the distances from them."""
    place = np.tile(geometry.corners.mean(axis=0), (len(points), 1))
    for _ in range(20):
        position, jacobian = geometry.pushed_forward(cells, place)
        across = jacobian.transpose(0, 2, 1)
        change = np.linalg.solve(across @ jacobian, across @ (points - position)[..., None])
        place = np.clip(place + change[..., 0], -1, 2)
        if geometry.is_affine or abs(change).max() < 1e-10:
            break
    return place, np.linalg.norm(points - position - (jacobian @ change)[..., 0], axis=1)
