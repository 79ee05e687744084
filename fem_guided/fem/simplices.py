"""Cells as simplices, and simplices cut by planes, in any dimension.

Simplices are arrays (simplex, vertex, entry). The entries are coordinates, and whatever else is linear in
each simplex.
"""

import itertools

import numpy as np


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
