"""Finding the rank, the cell and the place in the cell at which a point lies.

A curved surface is only approximated by the cells of its mesh, so a point on it is found at its foot, which
is the nearest place in the cells. A point on a sphere may be given by its longitude and latitude.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .geometry import Geometry, search_tree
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
    """Finds the points on the mesh, collectively.

    `on_sphere` promises that they lie on the mesh's sphere, which allows a far quicker search.
    """
    count = len(points)
    dimension = space.mesh.topological_dimension
    found = Located(np.full(count, -1), np.full(count, -1), np.zeros((count, dimension)))
    if on_sphere:
        _place_over_cells(space.geometry, points, found)
    rest = np.flatnonzero(found.ranks < 0)
    step = _AT_ONCE_ON_A_SURFACE if space.geometry.is_surface else _AT_ONCE
    for first in range(0, len(rest), step):
        some = rest[first : first + step]
        found.ranks[some], found.cells[some], reference = nearest_cells(space, points[some], tolerance)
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
            reference, is_inside = _feet_on_sphere(geometry, cells, points[left])
            found.cells[left[is_inside]] = cells[is_inside]
            found.reference[left[is_inside]] = reference[is_inside]
            left = left[~is_inside]
    found.ranks[found.cells >= 0] = geometry.comm.rank
    geometry.comm.Allreduce(MPI.IN_PLACE, found.ranks, op=MPI.MAX)


def _feet_on_sphere(
    geometry: Geometry, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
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


def nearest_cells(
    space: Space, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point the rank whose cell is nearest, or −1, and on that rank the cell and the place in it."""
    if space.geometry.is_surface:
        cells, reference, distance = _locate_on_surface(space.geometry, points, tolerance)
    else:
        cells, reference, distance = space.mesh.locate_cells_ref_coords_and_dists(points)
        distance = np.where((cells >= 0) & (distance <= tolerance), distance, np.inf)
    least = np.array(distance, dtype=float)
    space.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    ranks = np.where(distance == least, space.comm.rank, space.comm.size)
    space.comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MIN)
    return np.where(np.isinf(least), -1, ranks), cells, reference


@dataclass(frozen=True)
class _Feet:
    """For pairs of a point and a cell near it, the place in the cell that lies under the point."""

    points: np.ndarray  # the number of each pair's point
    cells: np.ndarray
    reference: np.ndarray  # the place, in the reference cell
    gaps: np.ndarray  # its distance from the point
    diameters: np.ndarray  # of the cell
    tangents: np.ndarray  # the orthogonal projector onto the tangent space there


def _locate_on_surface(
    geometry: Geometry, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point this rank's nearest cell, the place in it, and the distance, which is infinite if the
    point is off the surface.

    Where the tangents turn by an angle `θ` between cells of diameter `h`, a smooth surface through the
    vertices rises above the cells by `h θ / 8` to `h θ / 4`. A point may be `h (sin θ / 3 + tolerance)` away.
    """
    feet = _feet(geometry, points, tolerance)
    all_points, all_gaps, all_tangents = (
        np.concatenate(geometry.comm.allgather(part)) for part in (feet.points, feet.gaps, feet.tangents)
    )
    cells = np.full(len(points), -1)
    reference = np.zeros((len(points), geometry.mesh.topological_dimension))
    distances = np.full(len(points), np.inf)
    if not len(feet.points):
        return cells, reference, distances

    # For each point that has pairs on this rank, the one with the least gap.
    order = np.lexsort((feet.gaps, feet.points))
    found, starts = np.unique(feet.points[order], return_index=True)
    best = np.full(len(points), -1)
    best[found] = order[starts]

    # How far the tangents turn between that cell and its neighbours, on any rank.
    rivals = best[all_points]
    neighbours = (rivals >= 0) & (all_gaps <= feet.gaps[rivals] + 0.75 * feet.diameters[rivals])
    turns = np.linalg.norm(all_tangents[neighbours] - feet.tangents[rivals[neighbours]], ord=2, axis=(1, 2))
    sines = np.zeros(len(points))
    np.maximum.at(sines, all_points[neighbours], turns)

    pairs = best[found]
    pairs = pairs[feet.gaps[pairs] <= feet.diameters[pairs] * (sines[found] / 3 + tolerance)]
    cells[feet.points[pairs]] = feet.cells[pairs]
    reference[feet.points[pairs]] = feet.reference[pairs]
    distances[feet.points[pairs]] = feet.gaps[pairs]
    return cells, reference, distances


def _feet(geometry: Geometry, points: np.ndarray, tolerance: float) -> _Feet:
    vertices = geometry.vertices
    diameters = np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=3).max(axis=(1, 2))
    near = search_tree(points).query_ball_point(vertices.mean(axis=1), (2 + tolerance) * diameters)
    cells = np.repeat(np.arange(len(near)), [len(found) for found in near])
    numbers = np.array([number for found in near for number in found], dtype=int)
    if not len(cells):
        nothing = np.zeros(0)
        tangents = np.zeros((0, geometry.dimension, geometry.dimension))
        return _Feet(numbers, cells, nothing, nothing, nothing, tangents)

    reference = np.clip(geometry.pulled_back(cells, points[numbers]), 0, None)
    if geometry.mesh.ufl_cell().is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    reference = np.minimum(reference, 1)
    position, jacobian = geometry.pushed_forward(cells, reference)
    gaps = np.linalg.norm(points[numbers] - position, axis=1)
    return _Feet(numbers, cells, reference, gaps, diameters[cells], jacobian @ np.linalg.pinv(jacobian))


def points_on_sphere(mesh: Any, longitudes: Any, latitudes: Any) -> np.ndarray:
    """Points (..., 3) of the sphere that a mesh approximates, of any radius and centre. It is collective.

    The angles are in degrees and broadcast together. The north pole is on the z axis, and longitude 0 on the
    x axis. `point_values` reads each point at the nearest place in the cells.
    """
    sphere = Geometry(mesh).sphere if mesh.geometric_dimension == 3 else None
    if sphere is None:
        raise ValueError("longitudes and latitudes need a mesh of a sphere, or a planar mesh in degrees")
    east, north = np.broadcast_arrays(np.asarray(longitudes, float), np.asarray(latitudes, float))
    if np.any(abs(north) > 90):
        raise ValueError(f"a latitude must lie between -90 and 90, but one is {north[abs(north) > 90][0]:g}")
    east, north = np.radians(east), np.radians(north)
    directions = np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
    )
    return sphere.centre + sphere.radius * directions


def longitudes_within(longitudes: np.ndarray, west: float, east: float) -> np.ndarray:
    """Turns by 360° each longitude that this brings within the edges of a planar mesh in degrees."""
    slack = 1e-9 * (east - west)
    result = np.array(longitudes, dtype=float)
    for turn in (360, -360):
        is_beyond = (result < west - slack) | (result > east + slack)
        comes_in = (result + turn >= west - slack) & (result + turn <= east + slack)
        result[is_beyond & comes_in] += turn
    return result
