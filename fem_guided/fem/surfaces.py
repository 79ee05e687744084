"""Points on a curved surface or a curve, which the cells of its mesh only approximate."""

from dataclasses import dataclass

import numpy as np

from ..linalg.search_tree import search_tree
from .geometry import Geometry


@dataclass(frozen=True)
class _Feet:
    """For pairs of a point and a cell near it, the place in the cell that lies under the point."""

    points: np.ndarray  # the number of each pair's point
    cells: np.ndarray
    reference: np.ndarray  # the place, in the reference cell
    gaps: np.ndarray  # its distance from the point
    diameters: np.ndarray  # of the cell
    tangents: np.ndarray  # the orthogonal projector onto the tangent space there


def locate_on_surface(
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
