"""A mass matrix of the user's, and the constraints `0 = stiffness x + F` in the rows that it leaves empty.

A step takes them implicitly, so that they hold at its end whatever `θ` is. An unknown that is neither in the
mass matrix nor in a constraint is a multiplier, such as a pressure. It is implicit too, and is the mean over
the step.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..equation.linear_part import LinearPart
from ..fem.singular import checked_inverse, without
from ..linalg.linear import Diagonal, Linear, Scale, Sparse, Sum, product


class Correction(NamedTuple):
    """`x + solve (stiffness x + F(t, x))` meets the constraints."""

    stiffness: Linear
    solve: Linear


class Constraints:
    """`rows` is 1 in the constraints, and `multipliers` in the multipliers. Both are 0 elsewhere."""

    def __init__(self, part: LinearPart) -> None:
        assert part.mass is not None
        self._part = part
        self._space = space = part.space
        self._mass = space.matrices.as_sparse(part.mass)
        self._free = np.ones(space.size) if part.boundary is None else part.boundary.free
        masses = self._mass.absolute()
        self.rows = self._free * (masses @ np.ones(space.size) == 0)
        in_constraints = part.stiffness.absolute().T @ self.rows
        self.multipliers = self._free * (masses.T @ self._free == 0) * (in_constraints == 0)
        species = space.squares_by_species(self.rows) > 0
        self.whole_species = species & (space.squares_by_species(self._free - self.rows) == 0)
        self.exist = bool(species.any())
        self.hold_drift = self.exist and part.may_drive(frozenset(np.flatnonzero(species).tolist()))

    def explicit_stiffness(self) -> Sparse:
        """The part of the stiffness matrix that the θ-method shares between the ends of a step."""
        return self._part.stiffness.scaled(1 - self.rows, 1 - self.multipliers)

    def inverse(self, matrix: Sparse, name: str) -> Linear:
        return checked_inverse(self._space, matrix, self._free, self._part.null_vectors, name)

    @cached_property
    def _impulse(self) -> Linear:
        """From loads to the change that they make in no time: the inverse of the mass matrix, in general."""
        matrix = self._mass.plus(-1.0, self._part.stiffness).plus(1.0, self.explicit_stiffness())
        name = "M, with the constraints of A," if self.exist else "M"
        return product(Diagonal(1 - self.multipliers), self.inverse(matrix, name))

    @cached_property
    def inverse_mass(self) -> Linear:
        return self._space.fast(product(self._impulse, Diagonal(1 - self.rows)))

    @cached_property
    def correction(self) -> Correction:
        fast = self._space.fast
        return Correction(fast(self._part.stiffness), fast(product(self._impulse, Diagonal(self.rows))))

    @cached_property
    def projection(self) -> Linear:
        """Onto `0 = stiffness x`. It keeps the Dirichlet values, and `mass x` but for the multipliers."""
        space = self._space
        null = self._part.null_vectors
        change = product(self.correction.solve, self.correction.stiffness)
        return space.fast(
            product(without(space, null, space.mass() @ null), Sum([Scale(space.size), change]))
        )
