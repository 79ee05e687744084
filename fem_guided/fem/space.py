"""A function space, seen as rows of blocks, with the matrices that every operator shares."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from ..linalg.compiled import Compiled, collapsed
from ..linalg.linear import Diagonal, Linear, Scale, Solve, Sparse, product
from ..linalg.node import Node, total_node
from ..linalg.point_matrix import Blocks, PointMatrix
from ..runtime.checks import as_float
from ..runtime.parallel import digest, everywhere, total
from .elements import is_macro, is_nodal, nodal_space
from .fields import coefficients, filled, scalar_parts
from .geometry import Geometry, Position, cell_nodes
from .quadrature import Quadrature

_LEAST_SPLIT_DOFS = (
    80  # with fewer, an exchange for each tile costs more than PETSc's products of whole blocks
)
_LEAST_SINGLE_DOFS = 5000
_LEAST_FOR_A_THIN_ROOT = 5000  # dofs; below this a seed keeps giving the same noise
_GEOMETRIES: WeakValueDictionary[tuple[int, int], Geometry] = WeakValueDictionary()
_MOST_PLAIN_POINTS = 2000  # up to so many, their values stay in the cache, and compressed rows are faster


def check_space(V: Any) -> None:
    if not isinstance(V, fd.functionspaceimpl.WithGeometry):
        raise TypeError(f"V must be a Firedrake function space, not {type(V).__name__}")
    if any(part.ufl_element().family() == "Real" for part in V):
        raise ValueError(
            "the state cannot have a part in the Real space. For a number that is the same everywhere, "
            "use a DG0 part with noise from fg.Modes, or a parameter"
        )


@dataclass(frozen=True)
class Component:
    """One scalar component: its own space, and the local row of each of its owned nodes."""

    space: Any
    rows: np.ndarray


@dataclass(frozen=True)
class _Mass:
    matrix: Linear
    inverse: Linear


class Space:
    """The function space `V`, with the matrices made on it so far.

    This rank owns `size` rows, of which the first has the global number `first_row`. `u` and `v` are the
    trial and test functions. With `compiled=False` PETSc does all the work.
    On a large mesh a guide's fields are most of the memory, so their `guide_type` is single precision, as the
    noise's is.

    Coefficients are values at points only if `is_nodal`. Whatever needs such values works in `nodal`, through
    `to_nodal` and `from_nodal`.
    """

    def __init__(self, V: Any, solver_parameters: Mapping[str, Any] | None = None, compiled: bool = True):
        check_space(V)
        self.V = V
        self.mesh = V.mesh().unique()
        self.position = Position(self.mesh)
        self.is_nodal = is_nodal(V)
        self.comm = V.comm
        self.solver_parameters = solver_parameters
        self.compiled = compiled and (self.comm.size == 1 or V.dim() >= _LEAST_SPLIT_DOFS)
        self.size = sum(part.dof_dset.size * part.block_size for part in V)
        self.guide_type = np.float32 if V.dim() >= _LEAST_SINGLE_DOFS else np.float64
        self.first_row = self.comm.scan(self.size) - self.size
        self.degree = max(int(np.max(part.ufl_element().degree())) for part in V)
        self.u = fd.TrialFunction(V)
        self.v = fd.TestFunction(V)
        self._quadratures: dict[int, Quadrature] = {}
        self._laplacian_bounds: dict[bool, float] = {}
        self._last_resolvent: dict[tuple[float, bool], Solve] = {}

    @cached_property
    def total(self) -> Node | None:
        """How the kernels sum over the ranks."""
        return total_node(self.comm)

    def function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        return filled(fd.Function(self.V, name=name), values)

    def cofunction(self, values: np.ndarray) -> fd.Cofunction:
        return filled(fd.Cofunction(self.V.dual()), values)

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
        """From coefficients to the values at the nodes of `nodal`."""
        if self.is_nodal:
            return Scale(self.size)
        return self.matrix(fd.interpolate(self.u, self.nodal.V))

    @cached_property
    def from_nodal(self) -> Linear:
        """The L² projection from `nodal`."""
        if self.is_nodal:
            return Scale(self.size)
        return product(self.inverse_mass(), self.matrix(fd.inner(self.nodal.u, self.v) * fd.dx))

    def nodal_values(self, states: np.ndarray) -> np.ndarray:
        """`to_nodal`, for an array with the axes (time, row, ...)."""
        if self.is_nodal:
            return states
        return np.array([self.to_nodal @ block for block in states])

    def expression(self, name: str, value: Any) -> Any:
        """A number, an expression, or a list of them, as an expression with this space's shape."""
        if isinstance(value, np.ndarray) and value.shape == self.u.ufl_shape:
            value = value.tolist()
        try:
            value = ufl.as_tensor(value) if isinstance(value, (list, tuple)) else ufl.as_ufl(value)
            shape = value.ufl_shape
        except (ValueError, AttributeError):
            message = f"{name} must be a number, a UFL expression or a Function, not {type(value).__name__}"
            raise TypeError(message) from None
        if isinstance(value, ufl.classes.Zero):
            return ufl.zero(self.u.ufl_shape)
        if shape != self.u.ufl_shape:
            raise ValueError(f"{name} has shape {shape}, but the state has shape {self.u.ufl_shape}")
        return value

    def matrix(self, form: ufl.Form) -> Sparse:
        return Sparse(fd.assemble(form, mat_type="aij").petscmat)

    def from_rows(self, rows: Any) -> Sparse:
        """A matrix that acts on this space, from this rank's rows with global column numbers."""
        return Sparse.from_rows(rows, self.size, self.comm)

    def point_matrix(self, rows: sp.csr_array) -> Sparse:
        """The same, where the rows are quadrature points."""
        if self.compiled and self.comm.allreduce(rows.shape[0]) > _MOST_PLAIN_POINTS:
            return PointMatrix(Blocks.of(rows, self.size, self.comm))
        return self.from_rows(rows)

    def selection(self, rows: np.ndarray, values: np.ndarray | None = None) -> Sparse:
        """The matrix that picks these local rows, and multiplies them by `values`."""
        if values is None:
            values = np.ones(len(rows))
        columns = self.first_row + rows
        starts = np.arange(len(rows) + 1)
        return self.from_rows(sp.csr_array((values, columns, starts), shape=(len(rows), self.V.dim())))

    def assembled(self, operator: Linear) -> Sparse:
        """A diagonal or sparse operator, such as a mass matrix, as a sparse one."""
        if isinstance(operator, Diagonal):
            return self.selection(np.arange(self.size), operator.values)
        assert isinstance(operator, Sparse)
        return operator

    def inverse(self, matrix: Sparse, pivoting: bool = False, seldom: bool = False) -> Solve:
        dimension = self.mesh.topological_dimension
        return Solve(matrix, self.solver_parameters, dimension, pivoting, seldom=seldom, V=self.V)

    def fast(self, operator: Linear) -> Linear:
        """The same operator, compiled unless that is turned off."""
        if not self.compiled or isinstance(operator, Compiled):
            return operator
        compiled = Compiled(operator)
        return compiled if self.ring is None else collapsed(compiled, self.ring)

    @cached_property
    def _consistent_mass(self) -> _Mass:
        matrix = self.matrix(fd.inner(self.u, self.v) * fd.dx)
        return _Mass(matrix, self.inverse(matrix))

    @cached_property
    def _lumped_mass(self) -> _Mass:
        if not self.is_nodal and not self._sums_to_a_constant():
            raise ValueError(
                "lumped=True needs basis functions that sum to a constant, and those of "
                f"{self.V.ufl_element()} do not. Use lumped=False, or a Lagrange space"
            )
        weights = self.node_weights
        diagonal = self.assembled(self.mass()).matrix.getDiagonal().array
        if not everywhere(self.comm, np.all(weights > 1e-8 * diagonal)):
            raise ValueError(
                "lumped=True needs basis functions with positive integrals; CG2 on triangles has none"
            )
        return _Mass(Diagonal(weights), Diagonal(1 / weights))

    def _sums_to_a_constant(self) -> bool:
        """Whether the basis does, which is when the coefficients of a constant field are all alike."""
        one = self.read("1", 1.0)
        mean = self.comm.allreduce(one.sum()) / self.V.dim()
        return everywhere(self.comm, np.allclose(one, mean, rtol=1e-6, atol=0))

    def mass(self, lumped: bool = False) -> Linear:
        """From coefficients to loads."""
        return self._lumped_mass.matrix if lumped else self._consistent_mass.matrix

    def inverse_mass(self, lumped: bool = False) -> Linear:
        """From loads to coefficients."""
        return self._lumped_mass.inverse if lumped else self._consistent_mass.inverse

    @cached_property
    def node_weights(self) -> np.ndarray:
        """The integral of each basis function, if they sum to 1."""
        return self.mass() @ np.ones(self.size)

    @cached_property
    def laplacian(self) -> Sparse:
        """The stiffness matrix of `−Δ`, with natural boundary conditions."""
        return self.matrix(fd.inner(fd.grad(self.u), fd.grad(self.v)) * fd.dx)

    def resolvent(self, shift: float, lumped: bool) -> Solve:
        """`(shift − Δ)⁻¹`, from loads to coefficients. The last one is kept, with its factorisation."""
        if (shift, lumped) not in self._last_resolvent:
            matrix = self.laplacian.plus(shift, self.assembled(self.mass(lumped)))
            self._last_resolvent = {(shift, lumped): self.inverse(matrix)}
        return self._last_resolvent[shift, lumped]

    def laplacian_bound(self, lumped: bool) -> float:
        """Twice the power method's estimate of the largest eigenvalue of the discrete `−Δ`."""
        if lumped not in self._laplacian_bounds:
            operator = self.fast(product(self.inverse_mass(lumped), self.laplacian))
            x = np.cos((self.first_row + np.arange(self.size)) ** 2.0)[:, None]
            for _ in range(30):
                x = operator @ (x / np.sqrt(self.inner(x, x)))
            self._laplacian_bounds[lumped] = 2 * np.sqrt(self.inner(x, x).item())
        return self._laplacian_bounds[lumped]

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`leftᵀ right`, summed over the ranks."""
        return total(self.comm, left.T @ right)

    def quadrature(self, degree: int) -> Quadrature:
        if is_macro(self.V):
            raise ValueError(
                f"{self.V.ufl_element()} splits its cells, so noise and F cannot be sampled at quadrature "
                "points. Use lumped=True, or fg.Modes and a linear form, or an element with whole cells"
            )
        if degree not in self._quadratures:
            self._quadratures[degree] = Quadrature(self, degree)
        return self._quadratures[degree]

    @cached_property
    def mass_root(self) -> Linear:
        """A matrix `R` with `R Rᵀ` the consistent mass matrix, and a column for each quadrature point, or
        fewer."""
        if self.V.dim() >= _LEAST_FOR_A_THIN_ROOT and self.degree == 1 and self.is_nodal:
            thin = self._thin_mass_root()
            if thin is not None:
                return thin
        extra_degree = 0 if self.mesh.ufl_cell().is_simplex else 1
        degree = max(self.degree, *(part.ufl_element().embedded_superdegree for part in self.V))
        rule = self.quadrature(2 * degree + extra_degree)
        return self.fast(rule.sampling(scalar_parts(self.u), weight_power=0.5).T)

    def _thin_mass_root(self) -> Linear | None:
        """With a column for each cell and each node, which takes half the normals in 2D and a third in 3D.

        For linear elements on a simplex in `d` dimensions, the cell's mass matrix is a multiple of `I + 1
        1ᵀ`.
        """
        if not self.mesh.is_piecewise_linear_simplex_domain():
            return None
        d = self.mesh.topological_dimension
        cells = self.quadrature(1).sampling(scalar_parts(self.u), weight_power=0.5).rows()
        nodes = self.selection(np.arange(self.size), np.sqrt(abs(self.node_weights) / (d + 2))).rows()
        root = self.fast(
            self.point_matrix(sp.vstack([np.sqrt((d + 1) / (d + 2)) * cells, nodes], format="csr")).T
        )
        probe = 2 + np.cos((self.first_row + np.arange(self.size)) ** 2.0)
        is_root = np.allclose(root @ (root.T @ probe), self.mass() @ probe, rtol=1e-11, atol=0)
        return root if everywhere(self.comm, is_root) else None

    @property
    def has_components(self) -> bool:
        """Whether each scalar component has coefficients of its own, in a basis that all cells share."""
        return all(
            part.ufl_element().mapping() == "identity" and part.block_size == part.value_size
            for part in self.V
        )

    @cached_property
    def components(self) -> list[Component]:
        """The scalar components, if `has_components`."""
        if not self.has_components:
            raise ValueError(
                f"this needs coefficients for each component, as in CG or DG, not {self.V.ufl_element()}"
            )
        result = []
        start = 0
        for part in self.V:
            element = part.ufl_element()
            scalar = fd.FunctionSpace(self.mesh, element.sub_elements[0] if part.value_shape else element)
            nodes = start + part.block_size * np.arange(part.dof_dset.size)
            result += [Component(scalar, nodes + offset) for offset in range(part.block_size)]
            start += part.block_size * len(nodes)
        return result

    def rows_of_cells(self, component: int) -> np.ndarray:
        """The global rows of a component's nodes in each cell, those of the halo included."""
        own = self.components[component]
        numbers = fd.Function(own.space)
        numbers.dat.data_wo[:] = self.first_row + own.rows
        return numbers.dat.data_ro_with_halos.astype(PETSc.IntType)[cell_nodes(own.space, halo=True)]

    @cached_property
    def species(self) -> list[slice]:
        """The local rows of each part of the state that may have a unit of its own."""
        result = []
        start = 0
        for part in self.V:
            stop = start + part.dof_dset.size * part.block_size
            result += [slice(start + offset, stop, part.block_size) for offset in range(part.block_size)]
            start = stop
        return result

    def squares_by_species(self, block: np.ndarray) -> np.ndarray:
        """The sum of the squares of each species' entries, over all the ranks."""
        return total(self.comm, np.array([np.square(block[rows]).sum() for rows in self.species]))

    def component(self, index: int | None) -> int:
        """A user's `component=`, checked. On a scalar space it may be None."""
        count = len(scalar_parts(self.u))
        if index is None and count == 1:
            return 0
        if index is None or index not in range(count):
            raise ValueError(f"component must be one of 0 to {count - 1} on this space, not {index}")
        return index

    @cached_property
    def geometry(self) -> Geometry:
        """The spaces on a mesh share it, for as long as the mesh has not moved."""
        key = (id(self.mesh), Position(self.mesh).checksum)
        known = _GEOMETRIES.get(key)
        if not everywhere(self.comm, known is not None) or known is None:
            known = _GEOMETRIES[key] = Geometry(self.mesh)
        return known

    def nodes(self, component: int = 0) -> np.ndarray:
        """The coordinates of a component's owned nodes, in a nodal space."""
        vectors = fd.VectorFunctionSpace(self.mesh, self.components[component].space.ufl_element())
        field = fd.Function(vectors).interpolate(fd.SpatialCoordinate(self.mesh))
        return field.dat.data_ro.reshape(-1, self.geometry.dimension).copy()

    @cached_property
    def ring(self) -> np.ndarray | None:
        """On a uniform periodic interval with CG1, compiled and on one rank: the rows in the order of their
        nodes."""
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

    def layout(self) -> str:
        """A digest of which cells this rank holds, and of how it numbers their nodes."""
        numberings = [part.cell_node_map().values for part in self.V if part.cell_node_map()]
        return digest(self.geometry.cells, *numberings)
