"""The linear part of a step. Every step has the form

    x⁺ = solve (u + η) + lift,      u = explicit x + drift_weight F(t, x),      η = G(t, x) noise b,

where `b` is drawn from the noise's source. The guide shifts `noise b`, so that a guided step needs no more
solves than a free one. If `F` stands in a constraint, a `correction` follows, with `F` at the step's end.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.linear import Linear, Scale
from ..algebra.space import Space
from ..equation.covariances import Root
from .constraints import Correction
from .multiplier import Multiplier


@dataclass(frozen=True)
class Projection:
    """What a step needs of the dual vectors `Y`. `C` is the covariance of `noise b`, and `D` the product with
    the guide's `G`, or else the identity."""

    basis: np.ndarray  # solveᵀ Y
    pushed: np.ndarray  # (C Dᵀ basis)ᵀ
    gram: np.ndarray  # basisᵀ D C Dᵀ basis


class _CachedProjection(NamedTuple):
    reference: weakref.ref  # to `Y`; its callback removes this entry
    projection: Projection


@dataclass(frozen=True, eq=False)
class Scheme:
    """The operators of a step of one size, as named at the head of this file.

    `lift` takes the time at which the step starts. `varies` says whether that time matters, to it or to `G`.
    """

    space: Space
    dt: float
    explicit: Linear
    drift_weight: float
    root: Root
    solve: Linear
    lift: Callable[[float], np.ndarray] | None
    varies: bool = False
    multiplier: Multiplier | None = None
    correction: Correction | None = None

    @cached_property
    def noise(self) -> Linear:
        return self.space.fast(self.root.operator)

    @cached_property
    def covariance(self) -> Linear:
        """Of `noise b`."""
        return self.space.fast(self.root.covariance())

    @cached_property
    def placed_noise(self) -> tuple[Linear, Linear]:
        """`Bᵀ` and `S`, for a split `C = B S Bᵀ` in which `S` has a row for each dof. `B` is `noise` if the
        source lies at the dofs, and otherwise the identity."""
        if self.root.at_dofs:
            return self.space.fast(self.root.operator.T), self.space.fast(self.root.source_covariance)
        return self.space.fast(Scale(self.space.size)), self.covariance

    def multiplied(self, amplitude: np.ndarray | None, noise: np.ndarray) -> np.ndarray:
        """`η` from `noise b`, for these values of `G`. Without `G` it is the same array."""
        return noise if self.multiplier is None else self.multiplier.times(amplitude, noise)

    def seen_by_noise(self, amplitude: np.ndarray | None, duals: np.ndarray) -> np.ndarray:
        """The transpose of that product."""
        return duals if self.multiplier is None else self.multiplier.transposed_times(amplitude, duals)

    def load_covariance(self, amplitude: np.ndarray | None, duals: np.ndarray) -> np.ndarray:
        """The covariance of `η`, times a block."""
        return self.multiplied(amplitude, self.covariance @ self.seen_by_noise(amplitude, duals))

    @cached_property
    def _projections(self) -> dict[int, _CachedProjection]:
        return {}

    def project_basis(self, basis: np.ndarray, amplitude: np.ndarray | None) -> Projection:
        """The projection whose `solveᵀ Y` is known."""
        stored = self.space.guide_type
        basis = np.ascontiguousarray(basis, dtype=stored)
        seen = self.seen_by_noise(amplitude, np.asarray(basis, float))
        pushed = self.covariance @ seen
        return Projection(basis, np.ascontiguousarray(pushed.T, stored), self.space.inner(seen, pushed))

    def project(self, Y: np.ndarray, amplitude: np.ndarray | None = None) -> Projection:
        """The projection on `Y`. Without `G` it is kept for as long as `Y` exists."""
        key = id(Y)
        if key in self._projections:
            return self._projections[key].projection
        projection = self.project_basis(self.solve.T @ np.asarray(Y, float), amplitude)
        if self.multiplier is not None:
            return projection
        owner = weakref.ref(self)  # a strong reference would make a cycle

        def forget(_: weakref.ref) -> None:
            scheme = owner()
            if scheme is not None:
                del scheme._projections[key]

        self._projections[key] = _CachedProjection(weakref.ref(Y, forget), projection)
        return projection
