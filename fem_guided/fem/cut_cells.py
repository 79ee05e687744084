"""Quadrature over the part of each cell that lies in a window: a box, a ball or a cap.

`window_rule` serves straight cells in 1D and 2D, where the integral is iterated. Between the abscissae of a
cell's vertices and of the points where its edges meet the window's boundary, both limits of the inner
integral are smooth, so Gauss rules are exact to rounding.

`cut_rule` serves cells of any shape. A window is where some level functions are all negative. The reference
cells are filled with simplices, and those that the window's boundary may cross are halved until the levels
are nearly linear in them. There each level is replaced by a linear function with the same mean, which cuts
the simplex exactly. The points and their weights use the cell's true map, so the only error of note is in the
place of the boundary. A box has none in affine cells.

Simplices are arrays with the axes (simplex, vertex, entry). The entries are coordinates, and whatever else is
linear in each simplex.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..runtime.undocumented import simplex_rule
from .geometry import Geometry

# The most that a level may depart from a linear one at the middle of an edge. Each gives averages to about
# 2e-4 of the field's range: a ball in 3D has so many pieces that their errors cancel.
_BEND = 0.002
_BEND_OF_A_BALL = 0.02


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


@dataclass(frozen=True)
class AveragingWindow:
    """A box, or the ball inscribed in it."""

    centre: np.ndarray
    half_widths: np.ndarray
    is_round: bool
    radial: bool = False  # whether a point of the mesh counts as its radial image on the mesh's sphere

    def offsets(self, geometry: Geometry, positions: np.ndarray) -> np.ndarray:
        if self.radial:
            assert geometry.sphere is not None
            positions = geometry.sphere.projected(positions)
        return (positions - self.centre) / self.half_widths

    def levels(self, offsets: np.ndarray) -> np.ndarray:
        """The values of the level functions at these offsets, along the last axis."""
        if self.is_round:
            return (offsets**2).sum(axis=-1, keepdims=True) - 1
        return np.concatenate([offsets - 1, -offsets - 1], axis=-1)


def cut_rule(
    geometry: Geometry, window: AveragingWindow, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, the reference points and the weights of a rule for elements of this degree."""
    dimension = geometry.corners.shape[1]
    pieces = _pieces(geometry, window)
    if not len(pieces):
        return np.zeros(0, dtype=int), np.zeros((0, dimension)), np.zeros(0)
    is_simplex = len(geometry.corners) == dimension + 1
    total_degree = (degree if is_simplex else dimension * degree) + (0 if geometry.is_affine else 2)
    rule_points, rule_weights = simplex_rule(dimension, max(total_degree, 1))

    origins = pieces[:, :1, 1:]
    edges = pieces[:, 1:, 1:] - origins
    points = (origins + rule_points @ edges).reshape(-1, dimension)
    weights = np.outer(abs(np.linalg.det(edges)), rule_weights).ravel()
    cells = np.repeat(pieces[:, 0, 0].astype(int), len(rule_weights))
    _, jacobians = geometry.pushed_forward(cells, points)
    return cells, points, weights * np.sqrt(abs(np.linalg.det(jacobians.mT @ jacobians)))


def _near_cells(geometry: Geometry, window: AveragingWindow) -> np.ndarray:
    """A curved cell bulges out of the box around its nodes, and so does a cell's radial image."""
    margins = (geometry.upper - geometry.lower).max(axis=1, keepdims=True)
    near = (geometry.upper + margins > window.centre - window.half_widths) & (
        geometry.lower - margins < window.centre + window.half_widths
    )
    return np.flatnonzero(near.all(axis=1))


def _pieces(geometry: Geometry, window: AveragingWindow) -> np.ndarray:
    """Simplices that fill the window. A vertex has the number of its cell, and its reference coordinates."""
    dimension = geometry.corners.shape[1]
    near = _near_cells(geometry, window)
    in_cell = geometry.corners[triangulation(geometry.corners)]
    simplices = np.empty((len(near), *in_cell.shape[:2], 1 + dimension))
    simplices[..., 0] = near[:, None, None]
    simplices[..., 1:] = in_cell
    simplices = np.reshape(simplices, (-1, dimension + 1, 1 + dimension))

    first, second = np.array(list(itertools.combinations(range(dimension + 1), 2))).T
    allowed = _BEND_OF_A_BALL if window.is_round and dimension == 3 else _BEND
    finished = []
    while len(simplices):
        middles = (simplices[:, first] + simplices[:, second]) / 2
        nodes = np.concatenate([simplices, middles], axis=1)
        positions = geometry.positions(simplices[:, 0, 0].astype(int), nodes[..., 1:])
        offsets = window.offsets(geometry, positions)
        levels, middle_levels = np.split(window.levels(offsets), [dimension + 1], axis=1)
        bends = middle_levels - (levels[:, first] + levels[:, second]) / 2

        # A quadratic strays from the range of its vertices' values by less than twice its largest bend.
        largest_bends = abs(bends).max(axis=1)
        outside = (levels.min(axis=1) > 2.5 * largest_bends).any(axis=1)
        settled = (levels.max(axis=1) < -2.5 * largest_bends) | (largest_bends <= allowed)
        done = ~outside & settled.all(axis=1)
        mean_bends = bends[done].sum(axis=1, keepdims=True) * 4 / ((dimension + 1) * (dimension + 2))
        finished.append(np.concatenate([simplices[done], levels[done] + mean_bends], axis=2))

        rest = np.flatnonzero(~outside & ~done)
        ends = offsets[rest]
        longest = ((ends[:, first] - ends[:, second]) ** 2).sum(axis=2).argmax(axis=1)
        simplices = split(simplices[rest], first[longest], second[longest], middles[rest, longest])

    if not finished:
        return simplices
    pieces = np.concatenate(finished)
    for entry in range(1 + dimension, pieces.shape[2]):
        pieces = clipped(pieces, entry)
    return pieces[..., : 1 + dimension]


def triangulation(corners: np.ndarray) -> np.ndarray:
    """Simplices that fill a reference cell, as the numbers (simplex, vertex) of its corners.

    A square or a cube has one for each order in which its axes can be walked from one corner to the opposite
    one. With the first axis walked backwards, half of the cube's fill the prism.
    """
    dimension = corners.shape[1]
    if len(corners) == dimension + 1:
        return np.arange(dimension + 1)[None]
    numbers = {tuple(corner): number for number, corner in enumerate(corners)}
    simplices = []
    for steps in itertools.permutations(np.eye(dimension)):
        walk = np.cumsum([np.zeros(dimension), *steps], axis=0)
        walk[:, 0] = 1 - walk[:, 0]
        if all(tuple(vertex) in numbers for vertex in walk):
            simplices.append([numbers[tuple(vertex)] for vertex in walk])
    return np.array(simplices)


def split(simplices: np.ndarray, first: np.ndarray, second: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Each simplex in two, at a new vertex between its `first` and its `second`: all left, then all right."""
    halves = np.stack([simplices, simplices])
    each = np.arange(len(simplices))
    halves[0, each, second] = vertices
    halves[1, each, first] = vertices
    return np.concatenate(halves)


def clipped(simplices: np.ndarray, entry: int) -> np.ndarray:
    """Simplices that fill the part where this entry is not positive. It is exactly 0 at the new vertices."""
    kept = [simplices[:0]]
    while len(simplices):
        levels = simplices[..., entry]
        kept.append(simplices[levels.max(axis=1) <= 0])
        simplices = simplices[(levels.max(axis=1) > 0) & (levels.min(axis=1) < 0)]
        each = np.arange(len(simplices))
        lowest = simplices[..., entry].argmin(axis=1)
        highest = simplices[..., entry].argmax(axis=1)
        below = simplices[each, lowest]
        above = simplices[each, highest]
        share = below[:, entry] / (below[:, entry] - above[:, entry])
        crossings = below + share[:, None] * (above - below)
        crossings[:, entry] = 0
        simplices = split(simplices, lowest, highest, crossings)
    return np.concatenate(kept)
