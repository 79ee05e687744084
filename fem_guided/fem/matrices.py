"""The sparse matrices that act on a function space, and their inverses."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from ..linalg.linear import Diagonal, Linear, Solve, Sparse
from ..linalg.point_matrix import Blocks, PointMatrix
from .dofs import Dofs

_MOST_PLAIN_POINTS = 2000  # up to so many, their values stay in the cache, and compressed rows are faster


class Matrices:
    """Makes matrices whose columns are these dofs. A `Space` has one as its `matrices`."""

    def __init__(self, dofs: Dofs, solver_parameters: Mapping[str, Any] | None, compiled: bool) -> None:
        self._V = dofs.V
        self._comm = dofs.comm
        self._size = dofs.size
        self._first_row = dofs.first_row
        self._dimension = dofs.mesh.topological_dimension
        self._solver_parameters = solver_parameters
        self._compiled = compiled

    def assemble(self, form: ufl.Form) -> Sparse:
        return Sparse(fd.assemble(form, mat_type="aij").petscmat)

    def from_rows(self, rows: Any) -> Sparse:
        """A matrix that acts on this space, from this rank's rows with global column numbers."""
        return Sparse.from_rows(rows, self._size, self._comm)

    def point_matrix(self, rows: sp.csr_array) -> Sparse:
        """Like `from_rows`, for rows that belong to quadrature points. A large one is stored compactly."""
        if self._compiled and self._comm.allreduce(rows.shape[0]) > _MOST_PLAIN_POINTS:
            return PointMatrix(Blocks.of(rows, self._size, self._comm))
        return self.from_rows(rows)

    def selection(self, rows: np.ndarray, values: np.ndarray | None = None) -> Sparse:
        """The matrix that picks these local rows, and multiplies them by `values`."""
        if values is None:
            values = np.ones(len(rows))
        columns = self._first_row + rows
        starts = np.arange(len(rows) + 1)
        return self.from_rows(sp.csr_array((values, columns, starts), shape=(len(rows), self._V.dim())))

    def as_sparse(self, operator: Linear) -> Sparse:
        """A diagonal or sparse operator, such as a mass matrix, as a sparse one."""
        if isinstance(operator, Diagonal):
            return self.selection(np.arange(self._size), operator.values)
        assert isinstance(operator, Sparse)
        return operator

    def inverse(self, matrix: Sparse, pivoting: bool = False, seldom: bool = False) -> Solve:
        """The inverse under the model's solver settings. `Solve` explains the two flags."""
        return Solve(matrix, self._solver_parameters, self._dimension, pivoting, seldom=seldom, V=self._V)
