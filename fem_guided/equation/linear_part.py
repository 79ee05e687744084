"""The operators of a model that do not depend on the state.

`LinearPart` holds them. The functions here make two of them, the matrix of a user's mass form `M` and the
null vectors, and tell the constraints of `M` which rows `F` may drive.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type

from ..fem.fields import coefficients, scalar_parts
from ..fem.space import Space
from ..linalg.linear import Diagonal, Linear, Sparse
from ..runtime.parallel import everywhere
from ..runtime.undocumented import null_functions, owned_nodes, space_of_null_space, with_expanded_indices
from .amplitude import Amplitude
from .bounds import Bounds
from .conditions import Boundary
from .covariances import Root


class Scheme(ABC):
    """A way to step a model in time. Those that a user can choose are in `fem_guided.schemes`."""

    is_implicit = False  # whether it takes F implicitly, and so can take a mass that is nonlinear

    @abstractmethod
    def transition(self, operators: Any, dt: float) -> Any:
        """The model's `Transition` over a step of this size, from its `Operators`. See `stepping/`."""


@dataclass(frozen=True)
class LinearPart:
    """The operators in `d(mass x) = (stiffness x + F) dt + ⟨G root dW, v⟩`, before boundary conditions."""

    space: Space
    stiffness: Sparse
    mass: Linear | None  # None for that of L²
    root: Root
    boundary: Boundary | None
    null_vectors: np.ndarray  # a column for each
    amplitude: Amplitude | None
    may_drive: Callable[[frozenset[int]], bool]  # whether F may act on the rows of these species
    lumped: bool
    theta: float
    scheme: Scheme | None  # None for the θ-method
    has_own_solver: bool  # the other parts of the drift then serve only the guide
    bounds: Bounds | None


def mass_matrix(M: ufl.Form, space: Space, lumped: bool) -> Linear:
    """The matrix of `M`, at the present values of its Constants."""
    matrix = space.matrices.assemble(M)
    if not 0 < matrix.matrix.norm() < np.inf:
        raise ValueError("M is zero, or has entries that are not finite")
    if not lumped:
        return matrix
    space.mass(lumped=True)  # it refuses the elements that cannot be lumped
    entries = matrix.absolute()
    is_local = not extract_type(expand_derivatives(M), ufl.classes.Grad)
    for rows in space.species:
        others = np.ones(space.size)
        others[rows] = 0
        is_local &= not (entries @ others)[rows].any()
    if not everywhere(space.comm, is_local):
        raise ValueError("lumped=True needs an M that has no derivatives, and does not couple the components")
    return Diagonal(matrix @ np.ones(space.size))


def mass_of_components(value: Any, space: Space, lumped: bool) -> Linear | None:
    """The mass matrix of L² in the components that a nonlinear mass has, and zero in the others, which are
    constraints. None if it has them all."""
    species = species_of_components(space)
    present = np.ones(space.size)
    for own in species:
        if not may_drive(value, space, [other == own for other in species]):
            for index in own:
                present[space.species[index]] = 0
    if everywhere(space.comm, present.all()):
        return None
    return space.matrices.as_sparse(space.mass(lumped)).scaled(present, present)


def check_null_space(nullspace: Any, V: Any) -> None:
    kinds = (fd.VectorSpaceBasis, fd.MixedVectorSpaceBasis)
    if not isinstance(nullspace, kinds):
        raise TypeError(
            f"nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {type(nullspace).__name__}"
        )
    if isinstance(nullspace, fd.MixedVectorSpaceBasis) and space_of_null_space(nullspace) != V:
        raise ValueError("nullspace was made for another function space than V")


def null_vectors(nullspace: Any, space: Space) -> np.ndarray:
    """A column for each vector of a Firedrake null space, which may be None."""
    columns = [np.zeros((space.size, 0))]
    if isinstance(nullspace, fd.VectorSpaceBasis):
        columns += _basis_vectors(nullspace, space.V, space.size)
    elif nullspace is not None:
        start = 0
        for part, basis in zip(space.V, nullspace, strict=True):
            size = owned_nodes(part) * part.block_size
            if isinstance(basis, fd.VectorSpaceBasis):
                padding = (start, space.size - start - size)
                columns += [np.pad(vector, padding) for vector in _basis_vectors(basis, part, size)]
            start += size
    return np.column_stack(columns)


def _basis_vectors(basis: fd.VectorSpaceBasis, V: Any, size: int) -> list[np.ndarray]:
    functions = null_functions(basis)
    if functions is None:
        return [np.ones(size)]
    if any(vector.function_space().dim() != V.dim() for vector in functions):
        raise ValueError("a vector of nullspace was made for another function space than its part of V")
    return [coefficients(vector) for vector in functions]


def species_of_components(space: Space) -> list[list[int]]:
    """For each scalar component of the state, the species whose coefficients make it up."""
    species = []
    first = 0
    for part in space.V:
        own = list(range(first, first + part.block_size))
        species += [[one] for one in own] if part.block_size == part.value_size else [own] * part.value_size
        first += part.block_size
    return species


def may_drive(value: Any, space: Space, components: Sequence[bool]) -> bool:
    """Whether a term of `F`, an expression or a form, may act on the rows of the chosen components."""
    if isinstance(value, ufl.classes.Expr):
        value = ufl.inner(value, space.v) * fd.dx
    if not isinstance(value, ufl.Form):
        return True
    parts = [part if chosen else 0 for part, chosen in zip(scalar_parts(space.v), components, strict=True)]
    masked = np.array(parts, dtype=object).reshape(space.v.ufl_shape).tolist()
    tested = ufl.replace(value, dict.fromkeys(value.arguments(), space.expression("v", masked)))
    integrals = expand_derivatives(tested).integrals()
    return any(extract_arguments(with_expanded_indices(integral.integrand())) for integral in integrals)
