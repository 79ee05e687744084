"""The linear part of a step. Every step has the form

    x⁺ = solve (u + noise b) + lift,      u = explicit x + drift_weight F(t, x),

where `b` is drawn from the noise's source. It is the θ-method, or the exact exponential if `A` is a multiple
of the identity. The guide acts on `u`, so that a guided step needs no more solves than a free one.
"""

import math
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.linear import Diagonal, Linear, Scale, Sparse, product
from ..algebra.space import Space
from ..equation.covariances import Root
from ..runtime.parallel import everywhere
from .grid import rounded

Boundary = tuple[np.ndarray, np.ndarray] | None  # 0 at Dirichlet rows and 1 elsewhere; the Dirichlet values


@dataclass(frozen=True)
class Projection:
    """What a step needs of the dual vectors `Y`, with `C` the covariance of `noise b`."""

    basis: np.ndarray  # solveᵀ Y
    pushed: np.ndarray  # (C basis)ᵀ
    gram: np.ndarray  # basisᵀ C basis
    lifted: np.ndarray  # Yᵀ lift


@dataclass(frozen=True, eq=False)
class Scheme:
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
    def _projections(self) -> dict[int, tuple[Any, Projection]]:
        return {}

    def project(self, Y: np.ndarray) -> Projection:
        """The result is kept for as long as `Y` exists."""
        known, key = self._projections, id(Y)
        if key not in known:
            basis = np.ascontiguousarray(self.solve.T @ Y, dtype=float)  # the compiled loop reads it
            pushed = self.covariance @ basis
            lifted = np.zeros(Y.shape[1]) if self.lift is None else self.space.inner(Y, self.lift)
            projection = Projection(basis, pushed.T.copy(), self.space.inner(basis, pushed), lifted)
            owner = weakref.ref(self)
            known[key] = (
                weakref.ref(Y, lambda _: (scheme := owner()) and scheme._projections.pop(key)),
                projection,
            )
        return known[key][1]


def decayed_time(rate: float, time: float) -> float:
    """`∫ exp(−rate s) ds` from 0 to `time`."""
    return -math.expm1(-rate * time) / rate if rate else time


class Schemes:
    """`mass dx = (stiffness x + F) dt + root dW`, and its scheme for each step size.

    If `A = −rate I` and there is no Dirichlet condition, the equation is divided by its mass matrix: then
    `mass` is the identity, and `F` and the noise are nodal values instead of loads.
    """

    def __init__(
        self, space: Space, stiffness: Sparse, root: Root, boundary: Boundary, lumped: bool, theta: float
    ):
        self.space, self.theta, self.boundary, self.primal_root = space, theta, boundary, root
        self.assembled_stiffness = stiffness
        self.rate = None if boundary else _rate(space, stiffness, lumped)
        self.mass: Linear = space.mass(lumped) if self.rate is None else Scale(space.size)
        self.stiffness: Linear = space.fast(stiffness) if self.rate is None else Scale(space.size, -self.rate)
        self.root = Root(product(self.mass, root.operator), root.source_covariance, root.colour)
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
        matrix, free = self._shifted(h), self.boundary[0]
        matrix.matrix.zeroRowsColumns((self.space.first_row + np.flatnonzero(free == 0)).tolist())
        return product(Diagonal(free), self.space.inverse(matrix), Diagonal(free))

    def at(self, dt: float) -> Scheme:
        dt = rounded(dt)
        if dt not in self._schemes:
            self._schemes[dt] = self._build(dt)
        return self._schemes[dt]

    def _build(self, dt: float) -> Scheme:
        space, lift = self.space, None
        if self.rate is not None:
            explicit: Linear = Scale(space.size, math.exp(-self.rate * dt))
            solve: Linear = Scale(space.size)
            weight, variance = decayed_time(self.rate, dt), decayed_time(2 * self.rate, dt)
        else:
            explicit, solve = self._shifted((self.theta - 1) * dt), self.resolvent(self.theta * dt)
            weight = variance = dt
            if self.boundary and not everywhere(space.comm, not self.boundary[1].any()):
                lift = self.boundary[1] - solve @ (self._shifted(self.theta * dt) @ self.boundary[1])
        root = Root(
            product(math.sqrt(variance), self.root.operator), self.root.source_covariance, self.root.colour
        )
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
    for mass in {False: space.mass(), lumped: space.mass(lumped)}.values():
        assembled = space.assembled(mass)
        ratio = stiffness.matrix.getDiagonal().sum() / assembled.matrix.getDiagonal().sum()
        if stiffness.equals(ratio, assembled):
            return -ratio
    return None
