"""The quadrature points of a rank's cells, and the values of fields there."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..linalg.linear import Sparse
from ..runtime.undocumented import cell_nodes, default_rule, form_assembler, quadrature_element
from .dofs import Dofs
from .fields import coefficients, scalar_parts
from .geometry import basis_values
from .matrices import Matrices


class Quadrature:
    """Firedrake assembles against a space with a dof at each point.

    That space takes as much memory as the mesh. So on affine cells the `weights` and the values of the state
    come from the reference cell, and it is made only for derivatives and for other fields.
    """

    def __init__(self, dofs: Dofs, matrices: Matrices, degree: int) -> None:
        self._matrices = matrices
        self.dofs = dofs
        self.dx = fd.dx(domain=dofs.mesh, degree=degree)
        self._degree = degree
        self._assemblers: dict[Any, Any] = {}
        self._components: list[Any] = []  # those whose values are tabulated
        if dofs.mesh.is_piecewise_linear_simplex_domain() and dofs.is_nodal:
            self._components = scalar_parts(dofs.u)
            self._points, shares = default_rule(dofs.mesh.ufl_cell(), degree)
            cells = fd.FunctionSpace(dofs.mesh, "DG", 0)
            self._cell_order = np.argsort(cell_nodes(cells)[:, 0])
            volumes = coefficients(fd.assemble(fd.TestFunction(cells) * fd.dx))
            self.weights = np.outer(volumes, shares).ravel()
        else:
            self.weights = coefficients(fd.assemble(self._test * self.dx))

    @cached_property
    def _test(self) -> Any:
        element = quadrature_element(self.dofs.mesh.ufl_cell(), self._degree)
        return fd.TestFunction(fd.FunctionSpace(self.dofs.mesh, element))

    @cached_property
    def _weighted(self) -> fd.Cofunction:
        return fd.Cofunction(self._test.function_space().dual())

    def values(self, expression: Any) -> np.ndarray:
        """A scalar UFL expression at every point. Its assembler is kept for the next time."""
        if expression not in self._assemblers:
            self._assemblers[expression] = form_assembler(expression * self._test * self.dx)
        return coefficients(self._assemblers[expression].assemble(tensor=self._weighted)) / self.weights

    def sampling(self, expressions: list[Any], weight_power: float = 0) -> Sparse:
        """The matrix from a state to these expressions of the trial function, at every point.

        Its rows are (expression, point), each multiplied by a power of the point's weight.
        """
        blocks = [self._rows(expression, weight_power) for expression in expressions]
        if len(blocks) == 1:
            rows = blocks[0]
        else:
            rows = sp.vstack([sp.csr_array((0, self.dofs.V.dim())), *blocks], format="csr")
        rows.eliminate_zeros()
        return self._matrices.point_matrix(rows)

    def _rows(self, expression: Any, weight_power: float) -> sp.csr_array:
        for index, component in enumerate(self._components):
            if component == expression:
                return self._tabulated(index, self.weights**weight_power)
        matrix = self._matrices.assemble(expression * self._test * self.dx)
        rows = matrix.rows()
        matrix.matrix.destroy()  # in parallel it would stay until the next clean-up
        rows.data *= np.repeat(self.weights ** (weight_power - 1), np.diff(rows.indptr))
        return rows

    def _tabulated(self, component: int, factors: np.ndarray) -> sp.csr_array:
        table = basis_values(self.dofs.components[component].space, self._points)
        points, width = table.shape
        columns = self.dofs.rows_of_cells(component)[self._cell_order].repeat(points, axis=0)
        values = factors.reshape(-1, points, 1) * table
        starts = np.arange(0, columns.size + 1, width, dtype=columns.dtype)
        return sp.csr_array((values.ravel(), columns.ravel(), starts), (len(factors), self.dofs.V.dim()))
