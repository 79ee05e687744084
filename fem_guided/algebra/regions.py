"""Quadrature over the part of each cell that lies in a box or a disc.

In 2D the integral is iterated. Between the abscissae of a cell's vertices and of the points where its edges
meet the region's boundary, both limits of the inner integral are smooth, so Gauss rules are exact to
rounding.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

from .geometry import Geometry


def _gauss(lower: np.ndarray, upper: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights along a new last axis; empty intervals get no weight."""
    points, weights = leggauss(count)
    half = np.maximum(upper - lower, 0)[..., None] / 2
    return lower[..., None] + half * (points + 1), half * weights


def _crossings(start: np.ndarray, edge: np.ndarray, disc: bool) -> np.ndarray:
    """Abscissae where edges meet the unit circle, or the lines y = ±1; spare ones repeat the vertices."""
    if disc:
        a, b, c = (edge**2).sum(-1), (start * edge).sum(-1), (start**2).sum(-1) - 1
        along = [(-b + sign * np.sqrt(b * b - a * c)) / a for sign in (-1, 1)]
    else:
        along = [(sign - start[..., 1]) / edge[..., 1] for sign in (-1, 1)]
    return np.hstack([start[..., 0] + np.clip(np.nan_to_num(s), 0, 1) * edge[..., 0] for s in along])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _planar(corners: np.ndarray, disc: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For convex polygons, and the unit disc or the square [−1, 1]²."""
    edges = np.roll(corners, -1, axis=1) - corners
    breaks = np.sort(np.clip(np.hstack([corners[..., 0], _crossings(corners, edges, disc)]), -1, 1), axis=1)
    if disc:
        angles, weights = _gauss(np.arcsin(breaks[:, :-1]), np.arcsin(breaks[:, 1:]), 2 * count + 8)
        x, height = np.sin(angles), np.cos(angles)
        weights = weights * height
    else:
        x, weights = _gauss(breaks[:, :-1], breaks[:, 1:], 2 * count)
        height = np.ones_like(x)
    start, edge = corners[:, None, None], edges[:, None, None]
    along = (x[..., None] - start[..., 0]) / edge[..., 0]
    y, meets = start[..., 1] + along * edge[..., 1], (along >= 0) & (along <= 1)
    lower = np.clip(np.where(meets, y, np.inf).min(axis=-1), -height, height)
    upper = np.clip(np.where(meets, y, -np.inf).max(axis=-1), -height, height)
    y, inner = _gauss(lower, upper, count)
    return np.stack(np.broadcast_arrays(x[..., None], y), axis=-1), weights[..., None] * inner


def window_rule(
    geometry: Geometry, centre: np.ndarray, half_widths: np.ndarray, disc: bool, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells, points and weights, up to a constant factor, for the box or the disc inscribed in it."""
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
    return cells[np.nonzero(used)[0]], centre + half_widths * points[used], weights[used]
