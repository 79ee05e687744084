"""Quadrature over the part of each cell that lies in a box, a ball or a cap, for cells of any shape.

A window is where some level functions are all negative. The reference cells are filled with simplices, and
those that the window's boundary may cross are halved until the levels are nearly linear in them. There each
level is replaced by a linear function with the same mean, which cuts the simplex exactly. The points and
their weights use the cell's true map, so the only error of note is in the place of the boundary. A box has
none in affine cells.
"""

import itertools
from dataclasses import dataclass

import FIAT
import numpy as np

from .geometry import Geometry
from .simplices import clipped, split, triangulation

# The most that a level may depart from a linear one at the middle of an edge. Each gives averages to about
# 2e-4 of the field's range: a ball in 3D has so many pieces that their errors cancel.
_BEND = 0.002
_BEND_OF_A_BALL = 0.02


@dataclass(frozen=True)
class Window:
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
        """Along the last axis."""
        if self.is_round:
            return (offsets**2).sum(axis=-1, keepdims=True) - 1
        return np.concatenate([offsets - 1, -offsets - 1], axis=-1)


def cut_rule(geometry: Geometry, window: Window, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells, reference points and weights, for elements of this degree."""
    dimension = geometry.corners.shape[1]
    pieces = _pieces(geometry, window)
    if not len(pieces):
        return np.zeros(0, dtype=int), np.zeros((0, dimension)), np.zeros(0)
    is_simplex = len(geometry.corners) == dimension + 1
    total_degree = (degree if is_simplex else dimension * degree) + (0 if geometry.is_affine else 2)
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), max(total_degree, 1))

    origins = pieces[:, :1, 1:]
    edges = pieces[:, 1:, 1:] - origins
    points = (origins + rule.get_points() @ edges).reshape(-1, dimension)
    weights = np.outer(abs(np.linalg.det(edges)), rule.get_weights()).ravel()
    cells = np.repeat(pieces[:, 0, 0].astype(int), len(rule.get_weights()))
    _, jacobians = geometry.pushed_forward(cells, points)
    return cells, points, weights * np.sqrt(abs(np.linalg.det(jacobians.mT @ jacobians)))


def _near_cells(geometry: Geometry, window: Window) -> np.ndarray:
    """A curved cell bulges out of the box around its nodes, and so does a cell's radial image."""
    margins = (geometry.upper - geometry.lower).max(axis=1, keepdims=True)
    near = (geometry.upper + margins > window.centre - window.half_widths) & (
        geometry.lower - margins < window.centre + window.half_widths
    )
    return np.flatnonzero(near.all(axis=1))


def _pieces(geometry: Geometry, window: Window) -> np.ndarray:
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
