"""This rank's cells as arrays: where they are, and what a basis is worth at points inside them."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI


def cell_nodes(space: Any, halo: bool = False) -> np.ndarray:
    """The local numbers of each cell's nodes."""
    nodes, mesh = space.cell_node_map(), space.mesh()
    values = nodes.values_with_halo if halo else nodes.values
    if not mesh.extruded:
        return values
    layers = np.arange(mesh.layers - 1)[:, None]
    return (values[:, None] + layers * nodes.offset).reshape(-1, nodes.arity)


def tabulate(space: Any, points: np.ndarray, order: int = 0) -> dict[tuple[int, ...], np.ndarray]:
    """Derivatives of a scalar basis at reference points, each of shape (point, basis function)."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    return {key: table.T for key, table in element.fiat_equivalent.tabulate(order, points).items()}


class Geometry:
    def __init__(self, mesh: Any) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self._space = mesh.coordinates.function_space()
        self._nodes = cell_nodes(self._space)
        self.cells = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)[self._nodes]
        self.lower, self.upper = self.cells.min(axis=1), self.cells.max(axis=1)
        self.bounds = np.array([-self._largest(-self.lower), self._largest(self.upper)])
        self.cell_size = float(self._largest(self.upper - self.lower).max())

    def _largest(self, rows: np.ndarray) -> np.ndarray:
        result = rows.max(axis=0, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result

    @cached_property
    def vertices(self) -> np.ndarray:
        """Of shape (cell, vertex, axis)."""
        corners = np.array(self._space.finat_element.cell.get_vertices())
        return tabulate(self._space, corners)[(0,) * corners.shape[1]] @ self.cells

    @cached_property
    def periods(self) -> np.ndarray:
        """The period along each axis, or 0. Across a seam, cells disagree on where a shared vertex is."""
        if self._space.finat_element.entity_dofs().get(0, {}).get(0):
            return np.zeros(self.dimension)  # the coordinates are continuous
        linear = fd.FunctionSpace(self.mesh, "CG", 1)
        extremes = []
        for access, start in ((fd.MIN, np.inf), (fd.MAX, -np.inf)):
            field = fd.Function(fd.VectorFunctionSpace(self.mesh, linear.ufl_element())).assign(start)
            fd.assemble(
                fd.interpolate(self.mesh.coordinates, field.function_space(), access=access), tensor=field
            )
            extremes.append(field.dat.data_ro.reshape(-1, self.dimension))
        jumps, extent = self._largest(extremes[1] - extremes[0]), self.bounds[1] - self.bounds[0]
        return np.where(jumps > (1 - 1e-9) * extent, extent, 0.0)

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """The nearest periodic images of offsets; half a period counts as negative."""
        periods = np.where(self.periods > 0, self.periods, np.inf)
        return offsets - self.periods * np.floor(offsets / periods + 0.5 + 1e-9)

    def pulled_back(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reference coordinates of points in the given cells, by Newton's method."""
        centre = np.mean(self._space.finat_element.cell.get_vertices(), axis=0)
        reference, nodes = np.tile(centre, (len(points), 1)), self.cells[cells]
        for _ in range(20):
            tables = tabulate(self._space, reference, 1)
            value, *slopes = (
                np.einsum("pn,pnd->pd", tables[tuple(key)], nodes)
                for key in np.eye(self.dimension + 1, self.dimension, -1, dtype=int)
            )
            change = np.linalg.solve(np.stack(slopes, axis=2), (points - value)[..., None])[..., 0]
            reference += change
            if abs(change).max() < 1e-10:
                break
        return reference
