"""Inverses of matrices that may be singular: with Dirichlet rows, with a known null space, or by mistake."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..linalg.linear import Diagonal, Linear, Scale, Sparse, Sum, product
from .space import Space

_ROUNDING = 1e-9  # of a product, relative to the same product of absolute values
_MOST_ERROR = 1e-4  # of a solve; along a null vector it is of order 1


def restricted_inverse(
    space: Space, matrix: Sparse, free: np.ndarray | None, pivoting: bool = False, seldom: bool = False
) -> Linear:
    """The inverse on the `free` rows and columns, and zero on the others."""
    if free is None:
        return space.matrices.inverse(matrix, pivoting, seldom)
    restricted = matrix.scaled(free, free).plus(1.0, space.matrices.as_sparse(Diagonal(1 - free)))
    solve = space.matrices.inverse(restricted, pivoting, seldom)
    return product(Diagonal(free), solve, Diagonal(free))


def without(space: Space, directions: np.ndarray, duals: np.ndarray) -> Linear:
    """The projection along the columns of `directions`, onto the vectors that those of `duals` annihilate."""
    if not directions.shape[1]:
        return Scale(space.size)
    weights = directions @ np.linalg.inv(space.inner(duals, directions))
    left, right = (Sparse.from_rows(sp.csr_array(block), None, space.comm) for block in (-weights, duals))
    return Sum([Scale(space.size), product(left, right.T)])


def checked_inverse(space: Space, matrix: Sparse, free: np.ndarray, null: np.ndarray, name: str) -> Linear:
    """`restricted_inverse` of a matrix whose null space is spanned by the columns of `null`.

    Solutions are orthogonal to these in L². A load that has no solution first loses a multiple of their
    loads: for the Laplacian, its mean. Any other singularity is refused, as that of `name`.
    """
    _check_null(space, matrix, free, null)
    pins = _pins(space, null)
    unpinned = free * (1 - pins.sum(axis=1))
    inverse = restricted_inverse(space, matrix, unpinned, pivoting=True)
    _check_invertible(space, matrix, unpinned, inverse, name)
    if not null.shape[1]:
        return inverse
    loads = free[:, None] * (space.mass() @ null)
    left_null = pins - space.fast(inverse).T @ (matrix.T @ pins)
    return product(without(space, null, loads), inverse, without(space, loads, left_null))


def _check_null(space: Space, matrix: Sparse, free: np.ndarray, null: np.ndarray) -> None:
    sizes = matrix.absolute()
    for index, vector in enumerate(null.T):
        images = space.squares_by_species(free * (matrix @ vector))
        is_null = np.all(images <= _ROUNDING**2 * space.squares_by_species(sizes @ abs(vector)))
        if not is_null or space.squares_by_species((1 - free) * vector).any():
            raise ValueError(
                f"vector {index} of nullspace is not in the null space of both M and A, or a Dirichlet "
                "condition fixes it"
            )


def _pins(space: Space, null: np.ndarray) -> np.ndarray:
    """Unit vectors of rows at which the null vectors are independent, by elimination with pivoting."""
    pins = np.zeros(null.shape)
    rest = null.copy()
    for column in range(null.shape[1]):
        sizes = abs(rest[:, column])
        largest, owner = space.comm.allreduce((sizes.max(initial=0), space.comm.rank), op=MPI.MAXLOC)
        if not largest > _ROUNDING * space.comm.allreduce(abs(null[:, column]).max(initial=0), op=MPI.MAX):
            raise ValueError("the vectors of nullspace are not independent")
        if owner == space.comm.rank:
            pins[sizes.argmax(), column] = 1
        row = space.inner(rest, pins[:, column])
        rest -= np.outer(rest[:, column], row / row[column])
    return pins


def _check_invertible(space: Space, matrix: Sparse, free: np.ndarray, inverse: Linear, name: str) -> None:
    """A factorisation seldom meets an exact zero, so a known solution is solved for."""
    sizes = matrix.absolute()
    row_sums = sizes @ free
    column_sums = sizes.T @ (free / np.where(row_sums > 0, row_sums, 1))
    is_empty = free * ((row_sums == 0) | (column_sums == 0))
    _refuse(name, space.squares_by_species(is_empty) > 0, "has no equation, or appears in none")
    units = np.where(column_sums > 0, column_sums, 1)
    known = free * (1 + np.cos((space.first_row + np.arange(space.size)) ** 2.0) / 2)
    try:
        found = units * (space.fast(inverse) @ (matrix @ (known / units)))
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise np.linalg.LinAlgError(
            f"{name} is singular, or its solver failed ({error}). {_ADVICE}"
        ) from None
    errors = space.squares_by_species(found - known)
    is_wrong = ~(errors <= _MOST_ERROR**2 * space.squares_by_species(known))
    _refuse(name, is_wrong & ~(errors < 1e-6 * errors.max()), "is not determined")


_ADVICE = (
    "A stream function or a pressure needs a Dirichlet condition or nullspace=, a pair of spaces must be "
    "stable, and a constraint must be a row without any M"
)


def _refuse(name: str, species: np.ndarray, fault: str) -> None:
    if species.any():
        which = ", ".join(map(str, np.flatnonzero(species)))
        raise np.linalg.LinAlgError(f"{name} is singular: component {which} {fault}. {_ADVICE}")
