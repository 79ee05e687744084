"""A model's `Scheme` for each step size: the θ-method, or the exponential if `A = −rate I`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..algebra.linear import Diagonal, Linear, Scale, Sparse, product
from ..algebra.singular import restricted_inverse
from ..algebra.space import Space
from ..equation.linear_part import LinearPart
from ..runtime.parallel import everywhere
from .constraints import Constraints
from .grid import rounded
from .multiplier import Multiplier
from .scheme import Scheme


def decayed_time(rate: float, time: float) -> float:
    """`∫ exp(−rate s) ds` from 0 to `time`."""
    return -math.expm1(-rate * time) / rate if rate else time


class Schemes:
    """`mass dx = (stiffness x + F) dt + G root dW`, and its scheme for each step size.

    If `A = −rate I`, with no `M` and no Dirichlet condition, the equation is divided by its mass matrix: then
    `mass` is the identity, and `F` and the noise are nodal values instead of loads.
    """

    def __init__(self, part: LinearPart) -> None:
        self.part = part
        self.space = space = part.space
        self.theta = part.theta
        self.boundary = part.boundary
        self._own_mass = None if part.mass is None else Constraints(part)
        self.constraints = self._own_mass if self._own_mass and self._own_mass.exist else None
        may_divide = part.boundary is None and part.mass is None
        self.rate = _rate(space, part.stiffness, part.lumped) if may_divide else None
        self.mass: Linear
        self.stiffness: Linear
        if self.rate is None:
            self.mass = part.mass or space.mass(part.lumped)
            self.stiffness = space.fast(part.stiffness)
        else:
            self.mass = Scale(space.size)
            self.stiffness = Scale(space.size, -self.rate)
        self.root = part.root
        self.multiplier = None
        if part.amplitude is None:
            self.root = replace(part.root, operator=self._as_noise(part.root.operator, nodal=True))
        else:
            from_points = self._as_noise(part.amplitude.from_points, part.amplitude.term.nodal)
            self.multiplier = Multiplier(space.fast(part.amplitude.to_points), space.fast(from_points))
        self.memo: dict[str, Any] = {}  # for guides to keep what depends on these operators alone
        self._schemes: dict[float, Scheme] = {}
        self._resolvents: dict[float, Linear] = {}

    def with_part(self, part: LinearPart) -> "Schemes":
        """Those of another linear part. If only the noise differs, they share the factorisations."""
        new = Schemes(part)
        if all(getattr(part, name) is getattr(self.part, name) for name in ("stiffness", "mass", "boundary")):
            new._resolvents = self._resolvents
        return new

    def conversion(self, nodal: bool) -> Linear:
        """From nodal values, or else from loads, to what the schemes take."""
        if nodal == (self.rate is not None):
            return Scale(self.space.size)
        return self.space.mass(self.part.lumped) if nodal else self.space.inverse_mass(self.part.lumped)

    def _as_noise(self, operator: Linear, nodal: bool) -> Linear:
        converted = product(self.conversion(nodal), operator)
        if self.constraints is None:
            return converted
        return product(Diagonal(1 - self.constraints.rows), converted)

    @cached_property
    def _covariance(self) -> Linear:
        return self.space.fast(self.root.covariance())

    def gram(self, duals: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
        """The covariance, in a unit of time, of their products with the noise under these values of `G`."""
        if self.multiplier is not None:
            duals = self.multiplier.transposed_times(amplitude, duals)
        return self.space.inner(duals, self._covariance @ duals)

    @cached_property
    def riesz(self) -> Linear:
        """From dual vectors to the functions that represent them in L²."""
        space = self.space
        if self.boundary is None and (self.part.lumped or self.rate is not None):
            return space.fast(space.inverse_mass(self.part.lumped))
        mass = space.assembled(space.mass(self.part.lumped))
        free = None if self.boundary is None else self.boundary.free
        return space.fast(restricted_inverse(space, mass, free, seldom=True))

    @property
    def inverse_mass(self) -> Linear:
        """From the drift, as the schemes take it, to the rate at which it changes the state."""
        if self.rate is not None:
            return Scale(self.space.size)
        return self.riesz if self._own_mass is None else self._own_mass.inverse_mass

    def _shifted(self, h: float) -> Sparse:
        """`mass − h stiffness`."""
        return self.space.assembled(self.mass).plus(-h, self.part.stiffness)

    def resolvent(self, h: float) -> Linear:
        """`(mass − h stiffness)⁻¹` on the rows without a Dirichlet condition, and zero on the others."""
        if self.rate is not None:
            return Scale(self.space.size, 1 / (1 + h * self.rate))
        # PETSc TS names its step with other rounding errors than the grid does.
        h = next((known for known in self._resolvents if math.isclose(known, h, rel_tol=1e-8)), h)
        if h not in self._resolvents:
            self._resolvents[h] = self._inverse(self._shifted(h))
        return self._resolvents[h]

    def _inverse(self, matrix: Sparse) -> Linear:
        if self._own_mass is not None:
            return self.space.fast(self._own_mass.inverse(matrix, "M − dt A"))
        free = None if self.boundary is None else self.boundary.free
        return self.space.fast(restricted_inverse(self.space, matrix, free))

    def at(self, dt: float) -> Scheme:
        dt = rounded(dt)
        if dt not in self._schemes:
            self._schemes[dt] = self._exponential(dt) if self.rate is not None else self._theta_method(dt)
        return self._schemes[dt]

    def _exponential(self, dt: float) -> Scheme:
        assert self.rate is not None
        explicit = Scale(self.space.size, math.exp(-self.rate * dt))
        weight = decayed_time(self.rate, dt)
        return self._scheme(dt, explicit, weight, decayed_time(2 * self.rate, dt), Scale(self.space.size))

    def _theta_method(self, dt: float) -> Scheme:
        if self.constraints is None:
            explicit = self._shifted((self.theta - 1) * dt)
            solve = self.resolvent(self.theta * dt)
        else:
            shared = self.constraints.explicit_stiffness()
            explicit = self.space.assembled(self.mass).plus((1 - self.theta) * dt, shared)
            solve = self._inverse(explicit.plus(-dt, self.part.stiffness))
        return self._scheme(dt, explicit, dt, dt, solve, self._lift(dt, explicit, solve))

    def _lift(self, dt: float, explicit: Sparse, solve: Linear) -> Callable[[float], np.ndarray] | None:
        boundary = self.boundary
        if boundary is None:
            return None
        if not boundary.varies and everywhere(self.space.comm, not boundary.values(0.0).any()):
            return None
        coupling = self.space.fast(explicit.plus(-dt, self.part.stiffness).scaled(None, 1 - boundary.free))

        def lift(time: float) -> np.ndarray:
            values = boundary.values(time + dt)
            return values - solve @ (coupling @ values)

        if boundary.varies:
            return lru_cache(maxsize=4)(lift)
        steady = lift(0.0)
        return lambda time: steady

    def _scheme(
        self,
        dt: float,
        explicit: Linear,
        weight: float,
        variance: float,
        solve: Linear,
        lift: Callable[[float], np.ndarray] | None = None,
    ) -> Scheme:
        constraints = self.constraints
        return Scheme(
            self.space,
            dt,
            self.space.fast(explicit),
            weight,
            replace(self.root, operator=product(math.sqrt(variance), self.root.operator)),
            self.space.fast(solve),
            lift,
            varies=self.multiplier is not None or (self.boundary is not None and self.boundary.varies),
            multiplier=self.multiplier,
            correction=constraints.correction if constraints and constraints.hold_drift else None,
        )

    def retain(self, sizes: Iterable[float]) -> None:
        """Forget the factorisations of other step sizes, so that irregular times do not fill the memory."""
        sizes = set(sizes)
        if len(self._schemes) + len(self._resolvents) > 2 * len(sizes) + 4:
            shifts = {self.theta * dt for dt in sizes}
            self._schemes = {dt: scheme for dt, scheme in self._schemes.items() if dt in sizes}
            self._resolvents = {h: solve for h, solve in self._resolvents.items() if h in shifts}


def _rate(space: Space, stiffness: Sparse, lumped: bool) -> float | None:
    """The `rate` for which the matrix is that of `−rate I`, if there is one."""
    masses = [space.mass(), space.mass(True)] if lumped else [space.mass()]
    for mass in masses:
        assembled = space.assembled(mass)
        ratio = stiffness.matrix.getDiagonal().sum() / assembled.matrix.getDiagonal().sum()
        if _is_rounding(space, stiffness.plus(-ratio, assembled), stiffness):
            return -ratio
    return None


def _is_rounding(space: Space, difference: Sparse, matrix: Sparse) -> bool:
    """Each pair of species is judged alone: a coupling may be small only because of their units."""
    irregular = np.cos((space.first_row + np.arange(space.size)) ** 2.0)
    for rows in space.species:
        probe = np.zeros(space.size)
        probe[rows] = irregular[rows]
        errors = space.squares_by_species(difference @ probe)
        if np.any(errors > 1e-26 * space.squares_by_species(matrix @ probe)):
            return False
    return True
