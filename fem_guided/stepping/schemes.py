"""The linear part of a step. Every step has the form

    x⁺ = solve (u + noise b) + lift,      u = explicit x + drift_weight F(t, x),

where `b` is drawn from the noise's source. It is the θ-method, or the exact exponential if `A` is a multiple
of the identity. The guide acts on `u`, so that a guided step needs no more solves than a free one.
"""

import math
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.linear import Diagonal, Linear, Scale, Sparse, product
from ..algebra.space import Space
from ..equation.covariances import Root
from ..runtime.parallel import everywhere
from .grid import rounded


class Boundary(NamedTuple):
    """Dirichlet conditions, as vectors over this rank's rows."""

    free: np.ndarray  # 0 at the rows with a condition, and 1 elsewhere
    values: np.ndarray  # the prescribed values at those rows, and 0 elsewhere


@dataclass(frozen=True)
class Projection:
    """What a step needs of the dual vectors `Y`, with `C` the covariance of `noise b`."""

    basis: np.ndarray  # solveᵀ Y
    pushed: np.ndarray  # (C basis)ᵀ
    gram: np.ndarray  # basisᵀ C basis
    lifted: np.ndarray  # Yᵀ lift


class _CachedProjection(NamedTuple):
    reference: weakref.ref  # to `Y`; its callback removes this entry
    projection: Projection


@dataclass(frozen=True, eq=False)
class Scheme:
    """The operators of a step of one size, as named at the head of this file."""

    space: Space
    explicit: Linear
    drift_weight: float
    root: Root
    solve: Linear
    lift: np.ndarray | None

    @cached_property
    def noise(self) -> Linear:
        return self.space.fast(self.root.operator)

    @cached_property
    def covariance(self) -> Linear:
        return self.space.fast(self.root.covariance())

    @cached_property
    def placed_noise(self) -> tuple[Linear, Linear]:
        """`Bᵀ` and `S`, for a split `C = B S Bᵀ` in which `S` has a row for each dof. `B` is `noise` if the
        source lies at the dofs, and otherwise the identity."""
        if self.root.at_dofs:
            return self.space.fast(self.root.operator.T), self.space.fast(self.root.source_covariance)
        return self.space.fast(Scale(self.space.size)), self.covariance

    @cached_property
    def _projections(self) -> dict[int, _CachedProjection]:
        return {}

    def project(self, Y: np.ndarray) -> Projection:
        """The projection on `Y`, which is kept for as long as `Y` exists."""
        key = id(Y)
        if key in self._projections:
            return self._projections[key].projection
        basis = np.ascontiguousarray(self.solve.T @ Y, dtype=float)  # the compiled loop reads it
        pushed = self.covariance @ basis
        lifted = np.zeros(Y.shape[1]) if self.lift is None else self.space.inner(Y, self.lift)
        projection = Projection(basis, pushed.T.copy(), self.space.inner(basis, pushed), lifted)
        owner = weakref.ref(self)  # a strong reference would make a cycle

        def forget(_: weakref.ref) -> None:
            scheme = owner()
            if scheme is not None:
                del scheme._projections[key]

        self._projections[key] = _CachedProjection(weakref.ref(Y, forget), projection)
        return projection


def decayed_time(rate: float, time: float) -> float:
    """`∫ exp(−rate s) ds` from 0 to `time`."""
    return -math.expm1(-rate * time) / rate if rate else time


class Schemes:
    """`mass dx = (stiffness x + F) dt + root dW`, and its scheme for each step size.

    If `A = −rate I` and there is no Dirichlet condition, the equation is divided by its mass matrix: then
    `mass` is the identity, and `F` and the noise are nodal values instead of loads.
    """

    def __init__(
        self,
        space: Space,
        stiffness: Sparse,
        root: Root,
        boundary: tuple[np.ndarray, np.ndarray] | None,
        lumped: bool,
        theta: float,
    ) -> None:
        self.space = space
        self.theta = theta
        self.boundary = None if boundary is None else Boundary(*boundary)
        self.primal_root = root
        self.assembled_stiffness = stiffness
        self.rate = _rate(space, stiffness, lumped) if boundary is None else None
        self.mass: Linear
        self.stiffness: Linear
        if self.rate is None:
            self.mass = space.mass(lumped)
            self.stiffness = space.fast(stiffness)
        else:
            self.mass = Scale(space.size)
            self.stiffness = Scale(space.size, -self.rate)
        self.root = replace(root, operator=product(self.mass, root.operator))
        self.memo: dict[str, Any] = {}  # for guides to keep what depends on these operators alone
        self._inverse_mass = space.inverse_mass(lumped)
        self._schemes: dict[float, Scheme] = {}
        self._resolvents: dict[float, Linear] = {}

    @cached_property
    def covariance(self) -> Linear:
        return self.space.fast(self.root.covariance())

    @cached_property
    def riesz(self) -> Linear:
        """From dual vectors to the functions that represent them in L²."""
        return self.resolvent(0.0) if self.rate is None else self.space.fast(self._inverse_mass)

    def _shifted(self, h: float) -> Sparse:
        """`mass − h stiffness`."""
        return self.space.assembled(self.mass).plus(-h, self.assembled_stiffness)

    def resolvent(self, h: float) -> Linear:
        """`(mass − h stiffness)⁻¹` on the rows without a Dirichlet condition, and zero on the others."""
        if self.rate is not None:
            return Scale(self.space.size, 1 / (1 + h * self.rate))
        # PETSc TS names its step with other rounding errors than the grid does.
        h = next((known for known in self._resolvents if math.isclose(known, h, rel_tol=1e-8)), h)
        if h not in self._resolvents:
            self._resolvents[h] = self.space.fast(self._invert(h))
        return self._resolvents[h]

    def _invert(self, h: float) -> Linear:
        if self.boundary is None:
            return self.space.inverse(self._shifted(h)) if h else self._inverse_mass
        matrix = self._shifted(h)
        free = self.boundary.free
        matrix.matrix.zeroRowsColumns((self.space.first_row + np.flatnonzero(free == 0)).tolist())
        return product(Diagonal(free), self.space.inverse(matrix), Diagonal(free))

    def at(self, dt: float) -> Scheme:
        dt = rounded(dt)
        if dt not in self._schemes:
            self._schemes[dt] = self._build(dt)
        return self._schemes[dt]

    def _build(self, dt: float) -> Scheme:
        space = self.space
        lift = None
        if self.rate is not None:
            explicit: Linear = Scale(space.size, math.exp(-self.rate * dt))
            solve: Linear = Scale(space.size)
            weight = decayed_time(self.rate, dt)
            variance = decayed_time(2 * self.rate, dt)
        else:
            explicit = self._shifted((self.theta - 1) * dt)
            solve = self.resolvent(self.theta * dt)
            weight = variance = dt
            if self.boundary is not None:
                values = self.boundary.values
                if not everywhere(space.comm, not values.any()):
                    lift = values - solve @ (self._shifted(self.theta * dt) @ values)
        scaled = product(math.sqrt(variance), self.root.operator)
        root = replace(self.root, operator=scaled)
        return Scheme(space, space.fast(explicit), weight, root, space.fast(solve), lift)

    def retain(self, sizes: Iterable[float]) -> None:
        """Forget the factorisations of other step sizes, so that irregular times do not fill the memory."""
        sizes = set(sizes)
        if len(self._schemes) + len(self._resolvents) > 2 * len(sizes) + 4:
            shifts = {0.0, *(self.theta * dt for dt in sizes)}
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
