"""This rank's cells as arrays: where they are, and what a basis is worth at points inside them."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ..runtime.undocumented import (
    cell_nodes,
    count_a_write,
    has_vertex_dofs,
    reference_cell,
    tabulate,
    write_count,
)

_NEARLY_ZERO = 1e-200


def basis_values(space: Any, points: np.ndarray) -> np.ndarray:
    """The values of a scalar basis at reference points, of shape (point, basis function)."""
    no_derivative = (0,) * points.shape[1]
    return tabulate(space, points)[no_derivative]


class MeshSnapshot:
    """Where the nodes of a mesh were when this was made, to tell whether they have moved since."""

    def __init__(self, mesh: Any) -> None:
        self._comm = mesh.comm
        self._coordinates = mesh.coordinates.dat
        self.checksum = self._present_checksum()
        self._version = write_count(self._coordinates)

    def _present_checksum(self) -> int:
        return zlib.crc32(self._coordinates.data_ro.tobytes())

    def has_moved(self) -> bool:
        """The ranks communicate only if the coordinates were opened for writing, which is collective."""
        opened = write_count(self._coordinates) != self._version
        if self._comm.size > 1 and not opened:
            return False
        moved = self._comm.allreduce(self._present_checksum() != self.checksum, op=MPI.LOR)
        if not moved:
            self._version = write_count(self._coordinates)
        elif not opened:
            # They were written through an array taken earlier. Firedrake's search tree must learn of it too.
            count_a_write(self._coordinates)
        return moved


@dataclass(frozen=True)
class Sphere:
    """A sphere, or in the plane a circle."""

    centre: np.ndarray
    radius: float

    def projected(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        return self.centre + self.radius * offsets / np.linalg.norm(offsets, axis=-1, keepdims=True)

    def chords(self, arcs: np.ndarray) -> np.ndarray:
        """The straight distances that go with distances along it."""
        return np.where(arcs < np.pi * self.radius, 2 * self.radius * np.sin(arcs / (2 * self.radius)), arcs)


class Geometry:
    """The coordinates of a mesh.

    `cells` has the shape (cell, node, axis), and `lower` and `upper` are the corners of each cell's bounding
    box. `bounds` holds those two corners for the whole mesh, and `cell_size` the longest side of any box.
    `corners` are the vertices of the reference cell.
    """

    def __init__(self, mesh: Any) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.dimension = mesh.geometric_dimension
        self._space = mesh.coordinates.function_space()
        self.corners = np.array(reference_cell(self._space).get_vertices())
        self.is_surface = mesh.topological_dimension < self.dimension  # or a curve
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)
        self.cells = coordinates[cell_nodes(self._space)]
        self.lower = self.cells.min(axis=1)
        self.upper = self.cells.max(axis=1)
        self.bounds = np.array([-self._largest(-self.lower), self._largest(self.upper)])
        self.cell_size = float(self._largest(self.upper - self.lower).max())

    def _largest(self, rows: np.ndarray) -> np.ndarray:
        """The largest entry of each column, over all ranks."""
        result = rows.max(axis=0, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result

    @cached_property
    def vertices(self) -> np.ndarray:
        """The coordinates of the cells' vertices, with the axes (cell, vertex, axis)."""
        return basis_values(self._space, self.corners) @ self.cells

    @cached_property
    def is_affine(self) -> bool:
        """Whether each of this rank's cells is a linear image of the reference cell, shifted."""
        if self.cells.shape[1] != len(self.corners):
            return False
        design = np.column_stack([self.corners, np.ones(len(self.corners))])
        misfits = self.vertices - design @ np.linalg.pinv(design) @ self.vertices
        return bool(np.all(abs(misfits) <= 1e-12 * abs(self.bounds).max()))

    @cached_property
    def sphere(self) -> Sphere | None:
        """The sphere that a surface approximates, if all its vertices lie on one."""
        if not self.is_surface:
            return None
        middle = self.bounds.mean(axis=0)
        extent = np.ptp(self.bounds, axis=0).max()
        x = (self.vertices.reshape(-1, self.dimension) - middle) / extent

        # |x|² = 2 x · centre + constant, by least squares.
        design = np.column_stack([2 * x, np.ones(len(x))])
        normal = self.comm.allreduce(design.T @ design)
        right = self.comm.allreduce(design.T @ (x**2).sum(axis=1))
        if np.linalg.cond(normal) > 1e10:
            return None  # it is flat
        solution = np.linalg.solve(normal, right)
        centre = solution[:-1]
        radius = np.sqrt(solution[-1] + centre @ centre)
        misfits = abs(np.linalg.norm(x - centre, axis=1, keepdims=True) - radius)
        if self._largest(misfits)[0] > 1e-6:
            return None
        return Sphere(middle + extent * centre, extent * radius)

    @cached_property
    def periods(self) -> np.ndarray:
        """The period along each axis, or 0. Across a seam, cells disagree on where a shared vertex is."""
        if has_vertex_dofs(self._space):
            return np.zeros(self.dimension)  # the coordinates are continuous
        least = self._vertex_coordinates(fd.MIN, np.inf)
        greatest = self._vertex_coordinates(fd.MAX, -np.inf)
        jumps = self._largest(greatest - least)
        extent = self.bounds[1] - self.bounds[0]
        return np.where(jumps > (1 - 1e-9) * extent, extent, 0.0)

    def _vertex_coordinates(self, access: Any, start: float) -> np.ndarray:
        """For each vertex, the least or the greatest of the coordinates that its cells give it."""
        element = fd.FunctionSpace(self.mesh, "CG", 1).ufl_element()
        vectors = fd.VectorFunctionSpace(self.mesh, element)
        field = fd.Function(vectors).assign(start)
        fd.assemble(fd.interpolate(self.mesh.coordinates, vectors, access=access), tensor=field)
        return field.dat.data_ro.reshape(-1, self.dimension).copy()

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """The nearest periodic images of offsets; half a period counts as negative."""
        periods = np.where(self.periods > 0, self.periods, np.inf)
        return offsets - self.periods * np.floor(offsets / periods + 0.5 + 1e-9)

    def positions(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The positions of reference points in the given cells. Both have the axes (cell, point, axis)."""
        basis = basis_values(self._space, reference.reshape(-1, reference.shape[2]))
        return basis.reshape(*reference.shape[:2], -1) @ self.cells[cells]

    def pushed_forward(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of reference points in the given cells, and the Jacobians there."""
        nodes = self.cells[cells]
        dimension = reference.shape[1]
        tables = tabulate(self._space, reference, 1)
        position = np.einsum("pn,pnd->pd", tables[(0,) * dimension], nodes)
        slopes = [np.einsum("pn,pnd->pd", tables[tuple(key)], nodes) for key in np.eye(dimension, dtype=int)]
        return position, np.stack(slopes, axis=2)

    def pulled_back(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reference coordinates of points in the given cells, by Newton's method.

        On a surface they are those of the nearest place.
        """
        centre = self.corners.mean(axis=0)
        reference = np.tile(centre, (len(points), 1))
        for _ in range(20):
            position, jacobian = self.pushed_forward(cells, reference)
            gap = (points - position)[..., None]
            if len(centre) == self.dimension:
                change = np.linalg.solve(jacobian, gap)[..., 0]
            else:
                # Far from its cell, the map of a curved cell may fold.
                change = np.clip(reference + (np.linalg.pinv(jacobian) @ gap)[..., 0], -1, 2) - reference
            reference += change
            if abs(change).max() < 1e-10:
                break
        return reference


def search_tree(points: np.ndarray, boxsize: np.ndarray | None = None) -> KDTree:
    """Use this in place of `KDTree`.

    Where many points share a coordinate, SciPy splits them at the next larger number. After zero that is a
    denormal, and Firedrake's kernels make the processor take those for zero. The tree would then split the
    same points for ever, until the process died. So zeros are moved by far less than any distance can show.
    """
    return KDTree(np.where(abs(points) < _NEARLY_ZERO, _NEARLY_ZERO, points), boxsize=boxsize)
