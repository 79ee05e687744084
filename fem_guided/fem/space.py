"""A function space as the layers above see it. Its jobs are divided among four files.

`Dofs`, its base class, numbers the rows and tells where they lie. `space.matrices` makes sparse matrices and
their inverses, and `space.quadrature` samples fields inside the cells. `Space` itself adds the mass matrix,
the way between coefficients and values at points, and the choice of the compiled path.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..linalg.compiled import Compiled, collapsed
from ..linalg.linear import Diagonal, Linear, Scale, product
from ..runtime.checks import as_float
from ..runtime.parallel import everywhere
from ..runtime.undocumented import is_macro
from .dofs import Dofs
from .fields import coefficients, nodal_space
from .matrices import Matrices
from .quadrature import Quadrature

# With fewer dofs on a split mesh, an exchange for each tile costs more than PETSc's products of whole blocks.
_LEAST_SPLIT_DOFS = 80
_LEAST_SINGLE_DOFS = 5000


@dataclass(frozen=True)
class _Mass:
    matrix: Linear
    inverse: Linear


class Space(Dofs):
    """The function space `V`, with the matrices made on it so far.

    With `compiled=False` PETSc does all the work. On a large mesh a guide's fields are most of the memory, so
    their `guide_type` is single precision, as the noise's is. Other files keep in `derived` what they have
    made of this space.

    Whatever needs values at points works in the space `nodal`, through `to_nodal` and `from_nodal`.
    """

    def __init__(self, V: Any, solver_parameters: Mapping[str, Any] | None = None, compiled: bool = True):
        super().__init__(V)
        self.solver_parameters = solver_parameters
        self.compiled = compiled and (self.comm.size == 1 or V.dim() >= _LEAST_SPLIT_DOFS)
        self.guide_type = np.float32 if V.dim() >= _LEAST_SINGLE_DOFS else np.float64
        self.matrices = Matrices(self, solver_parameters, self.compiled)
        self.derived: dict[Any, Any] = {}
        self._quadratures: dict[int, Quadrature] = {}

    def read(self, name: str, value: Any) -> np.ndarray:
        """The coefficients of a number, a UFL expression or a Function.

        It is interpolated at the nodes, and in a space that is not nodal then projected.
        """
        if isinstance(value, fd.Function) and value.function_space() == self.V:
            result = coefficients(value)
        elif not self.is_nodal:
            result = self.from_nodal @ self.nodal.read(name, value)
        elif isinstance(value, (numbers.Real, fd.Constant)) and not getattr(value, "ufl_shape", ()):
            result = np.full(self.size, as_float(value))
        else:
            result = coefficients(fd.Function(self.V).interpolate(self.expression(name, value)))
        if not everywhere(self.comm, np.isfinite(result).all()):
            raise ValueError(f"{name} has values that are not finite")
        return result

    @property
    def nodal(self) -> "Space":
        """This space if it is nodal, and otherwise the Lagrange space of the same degree."""
        return self if self.is_nodal else self._lagrange

    @cached_property
    def _lagrange(self) -> "Space":
        return Space(nodal_space(self.V), self.solver_parameters, self.compiled)

    @cached_property
    def to_nodal(self) -> Linear:
        """The map from coefficients to the values at the nodes of `nodal`."""
        if self.is_nodal:
            return Scale(self.size)
        return self.matrices.assemble(fd.interpolate(self.u, self.nodal.V))

    @cached_property
    def from_nodal(self) -> Linear:
        """The L² projection from `nodal`."""
        if self.is_nodal:
            return Scale(self.size)
        return product(self.inverse_mass(), self.matrices.assemble(fd.inner(self.nodal.u, self.v) * fd.dx))

    def nodal_values(self, states: np.ndarray) -> np.ndarray:
        """Applies `to_nodal` to an array with the axes (time, row, ...)."""
        if self.is_nodal:
            return states
        return np.array([self.to_nodal @ block for block in states])

    def fast(self, operator: Linear) -> Linear:
        """The same operator, compiled unless that is turned off."""
        if not self.compiled or isinstance(operator, Compiled):
            return operator
        compiled = Compiled(operator)
        return compiled if self.ring is None else collapsed(compiled, self.ring)

    @cached_property
    def _consistent_mass(self) -> _Mass:
        matrix = self.matrices.assemble(fd.inner(self.u, self.v) * fd.dx)
        return _Mass(matrix, self.matrices.inverse(matrix))

    @cached_property
    def _lumped_mass(self) -> _Mass:
        if not self.is_nodal and not self._sums_to_a_constant():
            raise ValueError(
                "lumped=True needs basis functions that sum to a constant, and those of "
                f"{self.V.ufl_element()} do not. Use lumped=False, or a Lagrange space"
            )
        weights = self.node_weights
        diagonal = self.matrices.as_sparse(self.mass()).matrix.getDiagonal().array
        if not everywhere(self.comm, np.all(weights > 1e-8 * diagonal)):
            raise ValueError(
                "lumped=True needs basis functions with positive integrals; CG2 on triangles has none"
            )
        return _Mass(Diagonal(weights), Diagonal(1 / weights))

    def _sums_to_a_constant(self) -> bool:
        """Whether the basis functions sum to a constant, so that a constant field has equal coefficients."""
        one = self.read("1", 1.0)
        mean = self.comm.allreduce(one.sum()) / self.V.dim()
        return everywhere(self.comm, np.allclose(one, mean, rtol=1e-6, atol=0))

    def mass(self, lumped: bool = False) -> Linear:
        """The mass matrix, which takes coefficients to loads."""
        return self._lumped_mass.matrix if lumped else self._consistent_mass.matrix

    def inverse_mass(self, lumped: bool = False) -> Linear:
        """The inverse of the mass matrix, which takes loads to coefficients."""
        return self._lumped_mass.inverse if lumped else self._consistent_mass.inverse

    @cached_property
    def node_weights(self) -> np.ndarray:
        """The integral of each basis function, if they sum to 1."""
        return self.mass() @ np.ones(self.size)

    def quadrature(self, degree: int) -> Quadrature:
        if is_macro(self.V):
            raise ValueError(
                f"{self.V.ufl_element()} splits its cells, so noise and F cannot be sampled at quadrature "
                "points. Use lumped=True, or fg.Modes and a linear form, or an element with whole cells"
            )
        if degree not in self._quadratures:
            self._quadratures[degree] = Quadrature(self, self.matrices, degree)
        return self._quadratures[degree]

    @cached_property
    def ring(self) -> np.ndarray | None:
        """The rows in the order of their nodes, where convolutions can stand in for matrices, or else None.

        That is for CG1 on a uniform periodic interval, compiled and on one rank.
        """
        if not (self.compiled and self.is_nodal) or self.mesh.geometric_dimension != 1:
            return None
        if self.comm.size > 1 or self.size != len(self.geometry.cells):
            return None
        period = self.geometry.periods[0]
        widths = self.geometry.upper - self.geometry.lower
        uniform = np.allclose(widths * self.size, period, rtol=1e-10, atol=0)
        if self.degree != 1 or not uniform:
            return None
        return np.argsort(self.nodes()[:, 0]).astype(np.int32)
