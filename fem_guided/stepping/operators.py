"""A model that is discretised in space, and its transition for each step size."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..equation.covariances import Root
from ..equation.linear_part import LinearPart, Scheme
from ..fem.singular import restricted_inverse
from ..fem.space import Space
from ..linalg.linear import Diagonal, Linear, Scale, Sparse, product
from ..runtime.parallel import everywhere
from .constraints import Constraints, Correction
from .grid import rounded
from .schemes.user_step import UserTransition
from .staged import StagedTransition, Stages
from .transition import Multiplier, Transition


def decayed_time(rate: float, time: float) -> float:
    """`∫ exp(−rate s) ds` from 0 to `time`."""
    return -math.expm1(-rate * time) / rate if rate else time


class Operators:
    """`mass dx = (stiffness x + F) dt + G root dW`, and its transition for each step size.

    If `A = −rate I`, with no `M` and no Dirichlet condition, the equation is divided by its mass matrix: then
    `mass` is the identity, and `F` and the noise are nodal values instead of loads.
    """

    def __init__(self, part: LinearPart) -> None:
        self.part = part
        self.space = space = part.space
        self.theta = part.theta
        self.boundary = part.boundary
        self._own_mass = None if part.mass is None else Constraints(part)
        constraints = self._own_mass if self._own_mass and self._own_mass.exist else None
        self.algebraic_rows = None if constraints is None else constraints.rows
        self.algebraic_species = None if constraints is None else constraints.whole_species
        self.is_implicit = part.scheme is not None and part.scheme.is_implicit
        if constraints is not None and constraints.hold_drift and self.is_implicit:
            constraints = self._own_mass = None  # only the step itself can solve them
        self.constraints = constraints
        self.has_default_scheme = part.scheme is None and not part.has_own_solver
        may_divide = part.boundary is None and part.mass is None and not self.is_implicit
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
        self._transitions: dict[float, Transition] = {}
        self._resolvents: dict[float, Linear] = {}

    def with_part(self, part: LinearPart) -> "Operators":
        """Those of another linear part. If only the noise differs, they share the factorisations."""
        new = Operators(part)
        if all(getattr(part, name) is getattr(self.part, name) for name in ("stiffness", "mass", "boundary")):
            new._resolvents = self._resolvents
        return new

    def conversion(self, nodal: bool) -> Linear:
        """From nodal values, or else from loads, to what the transitions take."""
        if nodal == (self.rate is not None):
            return Scale(self.space.size)
        return self.space.mass(self.part.lumped) if nodal else self.space.inverse_mass(self.part.lumped)

    def _as_noise(self, operator: Linear, nodal: bool) -> Linear:
        converted = product(self.conversion(nodal), operator)
        if self.algebraic_rows is None:
            return converted
        return product(Diagonal(1 - self.algebraic_rows), converted)

    def root_over(self, time: float) -> Root:
        """That of the noise which builds up in this time."""
        return replace(self.root, operator=product(math.sqrt(time), self.root.operator))

    @property
    def is_exponential(self) -> bool:
        """Whether the steps are exact for the linear part."""
        return self.rate is not None and self.has_default_scheme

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
        mass = space.matrices.as_sparse(space.mass(self.part.lumped))
        free = None if self.boundary is None else self.boundary.free
        return space.fast(restricted_inverse(space, mass, free, seldom=True))

    @property
    def inverse_mass(self) -> Linear:
        """From the drift, as the transitions take it, to the rate at which it changes the state."""
        if self.rate is not None:
            return Scale(self.space.size)
        return self.riesz if self._own_mass is None else self._own_mass.inverse_mass

    def _shifted(self, h: float) -> Sparse:
        """`mass − h stiffness`."""
        return self.space.matrices.as_sparse(self.mass).plus(-h, self.part.stiffness)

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

    def transition(self, dt: float) -> Transition:
        """That of the model's scheme."""
        dt = rounded(dt)
        if dt not in self._transitions:
            transition = (self.part.scheme or ThetaMethod()).transition(self, dt)
            if self.part.has_own_solver:
                nothing = replace(Stages.single(0.0, drift_weight=0.0), explicit=0.0)
                transition = UserTransition.of(self.staged(dt, nothing), auxiliary=transition)
            self._transitions[dt] = transition
        return self._transitions[dt]

    def staged(self, dt: float, stages: Stages) -> StagedTransition:
        """The transition with these stages, which are given for `dt = 1`."""
        stages = stages.scaled(dt)
        span = stages.implicit + stages.explicit
        constraints = self.constraints
        if self.rate is not None:
            decay = Scale(self.space.size, 1 - stages.explicit * self.rate)
            return self._staged(dt, stages, decay, self.resolvent(stages.implicit), dt)
        if constraints is None:
            explicit = self._shifted(-stages.explicit)
            solve = self.resolvent(stages.implicit)
        else:
            shared = constraints.explicit_stiffness()
            explicit = self.space.matrices.as_sparse(self.mass).plus(stages.explicit, shared)
            solve = self._inverse(explicit.plus(-span, self.part.stiffness))
        lifts = self._lifts(stages.times[1:], lambda: explicit.plus(-span, self.part.stiffness), solve)
        return self._staged(dt, stages, explicit, solve, dt, lifts)

    def exponential(self, dt: float) -> StagedTransition:
        """The transition that is exact for the linear part, if that is `A = −rate I`."""
        assert self.rate is not None
        weight = np.full((1, 1), decayed_time(self.rate, dt))
        stages = replace(Stages.single(0.0).scaled(dt), drift_weights=weight)
        decay = Scale(self.space.size, math.exp(-self.rate * dt))
        return self._staged(dt, stages, decay, Scale(self.space.size), decayed_time(2 * self.rate, dt))

    def _lifts(
        self, times: np.ndarray, matrix: Callable[[], Sparse], solve: Linear
    ) -> Callable[[float], np.ndarray] | None:
        """What the Dirichlet values add to the solves with this matrix, at these times within a step."""
        boundary = self.boundary
        if boundary is None:
            return None
        if not boundary.varies and everywhere(self.space.comm, not boundary.values(0.0).any()):
            return None
        coupling = self.space.fast(matrix().scaled(None, 1 - boundary.free))

        def lifts(start: float) -> np.ndarray:
            values = [boundary.values(start + time) for time in times.tolist()]
            return np.array([own - solve @ (coupling @ own) for own in values])

        if boundary.varies:
            return lru_cache(maxsize=4)(lifts)
        steady = lifts(0.0)
        return lambda start: steady

    def _staged(
        self,
        dt: float,
        stages: Stages,
        explicit: Linear,
        solve: Linear,
        noise_time: float,
        lifts: Callable[[float], np.ndarray] | None = None,
    ) -> StagedTransition:
        return StagedTransition(
            space=self.space,
            dt=dt,
            root=self.root_over(noise_time),
            solve=self.space.fast(solve),
            multiplier=self.multiplier,
            varies=self.multiplier is not None or (self.boundary is not None and self.boundary.varies),
            stages=stages,
            explicit=self.space.fast(explicit),
            lifts=lifts,
            bounds=self.part.bounds,
            correction=self.correction,
            noise_time=noise_time,
        )

    @property
    def correction(self) -> Correction | None:
        """What restores the constraints after a solve, if `F` or the bounds can break them."""
        constraints = self.constraints
        if constraints is None or not (constraints.hold_drift or self.part.bounds is not None):
            return None
        return constraints.correction

    def retain(self, sizes: Iterable[float]) -> None:
        """Forget the factorisations of other step sizes, so that irregular times do not fill the memory."""
        sizes = set(sizes)
        if len(self._transitions) + len(self._resolvents) > 2 * len(sizes) + 4:
            self._transitions = {dt: kept for dt, kept in self._transitions.items() if dt in sizes}
            shifts = {self.theta * dt for dt in sizes}
            self._resolvents = {h: solve for h, solve in self._resolvents.items() if h in shifts}


class ThetaMethod(Scheme):
    """The default scheme: explicit Euler in `F`, and in `A` the θ-method or, if it can, the exponential."""

    def transition(self, operators: Operators, dt: float) -> Transition:
        if operators.rate is not None:
            return operators.exponential(dt)
        return operators.staged(dt, Stages.single(operators.theta))


def _rate(space: Space, stiffness: Sparse, lumped: bool) -> float | None:
    """The `rate` for which the matrix is that of `−rate I`, if there is one."""
    masses = [space.mass(), space.mass(True)] if lumped else [space.mass()]
    for mass in masses:
        assembled = space.matrices.as_sparse(mass)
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
