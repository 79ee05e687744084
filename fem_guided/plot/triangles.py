"""A field as triangles to be coloured: of a surface, of a solid's boundary, or of a slice.

Cells and triangles are arrays (cell, vertex, entry), whose entries are the coordinates and then the value.
`reference` is FIAT's reference cell.
"""

from typing import Any

import numpy as np

from ..fem.cut_cells import clipped, triangulation
from ..fem.geometry import search_tree

_LEAST_LIGHT = 0.7  # of a triangle that is seen edge on


def of_faces(faces: np.ndarray) -> np.ndarray:
    """Of triangles, or of quadrilaterals whose vertices are numbered in a Z."""
    return np.concatenate([faces[:, first : first + 3] for first in range(faces.shape[1] - 2)])


def of_boundary(cells: np.ndarray, reference: Any) -> np.ndarray:
    """Of the faces that no two cells share. A periodic seam counts as a boundary."""
    faces = [
        cells[:, list(corners)]
        for dimension, entities in reference.get_topology().items()
        if np.sum(dimension) == 2
        for corners in entities.values()
    ]
    centres = np.concatenate([face[..., :3].mean(axis=1) for face in faces])
    gaps = search_tree(centres).query(centres, [2])[0]
    alone = gaps.reshape(len(faces), len(cells)) > 1e-12 * abs(centres).max()
    return np.concatenate([of_faces(face[mask]) for face, mask in zip(faces, alone, strict=True)])


def of_slice(cells: np.ndarray, reference: Any, axis: int, coordinate: float) -> np.ndarray:
    """Of the plane on which an axis has this coordinate, in the other two coordinates."""
    along = cells[..., axis]
    heights = np.where(abs(along - coordinate) < 1e-12 * abs(along).max(), 0, along - coordinate)
    touched = (heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)
    cells = np.dstack([np.delete(cells, axis, axis=2), heights])[touched]
    tetrahedra = cells[:, triangulation(np.array(reference.get_vertices()))].reshape(-1, 4, 4)

    # Both sides are taken, since the plane may run along the boundary.
    pieces = np.concatenate([clipped(tetrahedra * [1, 1, 1, side], 3) for side in (1, -1)])
    pieces = pieces[(pieces[..., 3] == 0).sum(axis=1) == 3]
    if not len(pieces):
        raise ValueError(
            f"the plane at {coordinate:g} does not cut the mesh, "
            f"which reaches from {along.min():g} to {along.max():g} on that axis"
        )
    return pieces[pieces[..., 3] == 0][:, :3].reshape(-1, 3, 3)


def camera(latitude: float, longitude: float) -> np.ndarray:
    """The rows are the directions to the right of the picture, to its top, and to the eye."""
    up, around = np.radians([latitude, longitude])
    to_eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    east = np.array([-np.sin(around), np.cos(around), 0])
    return np.array([east, np.cross(to_eye, east), to_eye])


def seen_from(triangles: np.ndarray, latitude: float, longitude: float) -> tuple[np.ndarray, np.ndarray]:
    """Triangles in space projected onto the picture, from the back to the front, and the light on each."""
    east, north, to_eye = camera(latitude, longitude)
    triangles = triangles[np.argsort(triangles[..., :3].mean(axis=1) @ to_eye)]
    positions = triangles[..., :3]
    normals = np.cross(positions[:, 1] - positions[:, 0], positions[:, 2] - positions[:, 0])
    facing = abs(normals @ to_eye) / np.linalg.norm(normals, axis=1)
    projected = np.dstack([positions @ east, positions @ north, triangles[..., 3]])
    return projected, _LEAST_LIGHT + (1 - _LEAST_LIGHT) * facing


def quartered(triangles: np.ndarray) -> np.ndarray:
    """Cut each triangle into four, which follow each other."""
    points = np.hstack([triangles, (triangles + np.roll(triangles, -1, axis=1)) / 2])
    return points[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, *triangles.shape[1:])


def on_grid(triangles: np.ndarray, vectors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Interpolate vectors (triangle, vertex, axis) on a square grid with `count` points on its longer side.

    Each point takes the last triangle that covers it, and is left out if none does. This returns the points,
    their vectors and their spacing.
    """
    corners = triangles[..., :2]
    lows, highs = corners.min(axis=1), corners.max(axis=1)
    low, high = lows.min(axis=0), highs.max(axis=0)
    spacing = (high - low).max() / count
    counts = np.maximum(np.rint((high - low) / spacing), 1)
    xs, ys = (low[k] + (high - low)[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in range(2))
    matrices = np.dstack([corners, np.ones(corners.shape[:2])])
    has_area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 1e-12 * spacing**2
    found = []
    for y in ys:
        near = np.flatnonzero(has_area & (lows[:, 1] <= y) & (y <= highs[:, 1]))
        barycentric = np.column_stack(np.broadcast_arrays(xs, y, 1)) @ np.linalg.inv(matrices[near])
        for x, own in zip(xs, barycentric.swapaxes(0, 1), strict=True):
            for k in np.flatnonzero(own.min(axis=1) > -1e-9)[-1:]:
                found.append([x, y, *own[k] @ vectors[near[k]]])
    table = np.reshape(found, (-1, 4))
    return table[:, :2], table[:, 2:], spacing
