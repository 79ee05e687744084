"""Quadrature over the part of each cell that lies in a box or a disc.

In 2D the integral is iterated. Between the abscissae of a cell's vertices and of the points where its edges
meet the region's boundary, both limits of the inner integral are smooth, so Gauss rules are exact to
rounding.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from .geometry import Geometry


@dataclass(frozen=True)
class WindowRule:
    """Quadrature points in the mesh's coordinates, each with its cell. The weights lack a constant factor."""

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray


def _gauss(lower: np.ndarray, upper: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights along a new last axis; empty intervals get no weight."""
    points, weights = leggauss(count)
    half = np.maximum(upper - lower, 0)[..., None] / 2
    return lower[..., None] + half * (points + 1), half * weights


def _crossings(start: np.ndarray, edge: np.ndarray, disc: bool) -> np.ndarray:
    """Abscissae where edges meet the unit circle, or the lines y = ±1; spare ones repeat the vertices."""
    if disc:
        # |start + s edge|² = 1 is a s² + 2 b s + c = 0.
        a = (edge**2).sum(-1)
        b = (start * edge).sum(-1)
        c = (start**2).sum(-1) - 1
        along = [(-b + sign * np.sqrt(b * b - a * c)) / a for sign in (-1, 1)]
    else:
        along = [(sign - start[..., 1]) / edge[..., 1] for sign in (-1, 1)]
    return np.hstack([start[..., 0] + np.clip(np.nan_to_num(s), 0, 1) * edge[..., 0] for s in along])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _planar(corners: np.ndarray, disc: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for convex polygons, cut by the unit disc or by the square [−1, 1]²."""
    edges = np.roll(corners, -1, axis=1) - corners
    breaks = np.hstack([corners[..., 0], _crossings(corners, edges, disc)])
    breaks = np.sort(np.clip(breaks, -1, 1), axis=1)

    # The outer integral, over x. At x the region reaches from −height to height.
    if disc:
        angles, outer_weights = _gauss(np.arcsin(breaks[:, :-1]), np.arcsin(breaks[:, 1:]), 2 * count + 8)
        x = np.sin(angles)
        height = np.cos(angles)
        outer_weights = outer_weights * height
    else:
        x, outer_weights = _gauss(breaks[:, :-1], breaks[:, 1:], 2 * count)
        height = np.ones_like(x)

    # The inner integral, over y, between the edges that the vertical line at x meets.
    start = corners[:, None, None]
    edge = edges[:, None, None]
    along = (x[..., None] - start[..., 0]) / edge[..., 0]
    meets = (along >= 0) & (along <= 1)
    edge_y = start[..., 1] + along * edge[..., 1]
    lower = np.clip(np.where(meets, edge_y, np.inf).min(axis=-1), -height, height)
    upper = np.clip(np.where(meets, edge_y, -np.inf).max(axis=-1), -height, height)
    y, inner_weights = _gauss(lower, upper, count)

    points = np.stack(np.broadcast_arrays(x[..., None], y), axis=-1)
    return points, outer_weights[..., None] * inner_weights


def window_rule(
    geometry: Geometry, centre: np.ndarray, half_widths: np.ndarray, disc: bool, degree: int
) -> WindowRule:
    """The rule for a box, or for the disc inscribed in it, for elements of this degree."""
    near = (geometry.upper > centre - half_widths) & (geometry.lower < centre + half_widths)
    cells = np.flatnonzero(near.all(axis=1))
    corners = (geometry.vertices[cells] - centre) / half_widths
    if geometry.dimension == 1:
        ends = np.clip(np.sort(corners[..., 0], axis=1), -1, 1)
        points, weights = _gauss(ends[:, 0], ends[:, 1], degree // 2 + 1)
        points = points[..., None]
    elif corners.shape[1] == 3:
        points, weights = _planar(corners, disc, degree // 2 + 1)
    else:  # FIAT numbers a quadrilateral's vertices in a Z; its basis need not be polynomial in x and y
        points, weights = _planar(corners[:, [0, 1, 3, 2]], disc, degree + 3)
    used = weights > 0
    cell_of_point = cells[np.nonzero(used)[0]]
    return WindowRule(cell_of_point, centre + half_widths * points[used], weights[used])
