"""The transition of a model over one step size. Whatever the scheme, it has the form

    x⁺ = end(u + η),      u = load(x),      η = G(t, x) noise b,

where `b` is drawn from the noise's source. `load` is all that the step does before the noise enters, and
`end` is the solve that follows. A guide shifts `noise b`, so that a guided step needs no more solves than a
free one, and its weight is exact for any `load` and `end`.

The guide itself needs an affine stand-in for the two. That of `end` is `solve u + lift`, and that of `load`
is its `tangent`, whose transpose is the `adjoint`.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..equation.bounds import Bounds
from ..equation.covariances import Root
from ..fem.space import Space
from ..linalg.linear import Linear, Scale
from .nonlinear_part import NonlinearPart


class AffineDrift(NamedTuple):
    """`J x + b`, which stands in for `F` throughout one step. Either part is None where it is zero."""

    jacobian: Callable[[np.ndarray, bool], np.ndarray] | None = None  # of a block, and whether to transpose
    offsets: np.ndarray | None = None  # columns: `b`, and then its derivative by each followed parameter

    def __call__(self, states: np.ndarray) -> np.ndarray | float:
        linear = 0.0 if self.jacobian is None else self.jacobian(states, False)
        return linear if self.offsets is None else linear + self.offsets[:, :1]


@dataclass(frozen=True)
class Multiplier:
    """The product of `G` and the noise: `from_points (amplitude * to_points w)`.

    `amplitude` holds the values of `G` at some points. It is a vector, a block with a column for each
    particle, or None for 1 everywhere.
    """

    to_points: Linear
    from_points: Linear

    def times(self, amplitude: np.ndarray | None, noise: np.ndarray) -> np.ndarray:
        return self.from_points @ _scaled(amplitude, self.to_points @ noise)

    def transposed_times(self, amplitude: np.ndarray | None, duals: np.ndarray) -> np.ndarray:
        return self.to_points.T @ _scaled(amplitude, self.from_points.T @ duals)


def _scaled(amplitude: np.ndarray | None, block: np.ndarray) -> np.ndarray:
    if amplitude is None:
        return block
    return block * (amplitude[:, None] if amplitude.ndim == 1 else amplitude)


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Transition(ABC):
    """A step of the size `dt`, in the symbols at the head of this file.

    It does not hold `F`, which its methods take as an argument. So it stays the same, and so do the guides
    that were made for it, when a parameter of `F` changes. `time` is that at which the step starts.
    For `load` and `end` it may be an array, with an entry for each column, if the scheme has gradients.
    """

    space: Space
    dt: float
    root: Root
    solve: Linear
    lifts: Callable[[float], np.ndarray] | None = None  # a row for each solve in the step; `lift` is the last
    multiplier: Multiplier | None = None
    bounds: Bounds | None = None  # `end` clips the states to them
    varies: bool = False  # whether the time matters to `lift` or to `G`

    @abstractmethod
    def load(self, nonlinear: NonlinearPart, time: Any, states: np.ndarray) -> np.ndarray:
        """`u` for each column of a block, as a new array."""

    @abstractmethod
    def end(self, nonlinear: NonlinearPart, time: Any, loads: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The states at the step's end, from `u + η`. A solver may begin its search at the `starts`."""

    @abstractmethod
    def tangent(self, drift: AffineDrift, time: float, states: np.ndarray) -> np.ndarray:
        """The stand-in for `load`, which is affine in the states."""

    @abstractmethod
    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Y` and `added` such that `dualsᵀ tangent(x) = Yᵀ x + added[:, 0]`.

        Any other columns of `added` are the derivatives of the first by the followed parameters.
        """

    def linearised(self, nonlinear: NonlinearPart, time: float, state: np.ndarray | None) -> "Transition":
        """The transition whose `solve`, `lifts`, `tangent` and `adjoint` stand in for this one near a
        state."""
        return self

    def common_fields(self) -> dict[str, Any]:
        """Those that every transition has, for making another."""
        return {field.name: getattr(self, field.name) for field in fields(Transition)}

    @property
    def stage_count(self) -> int:
        return 1

    @property
    def has_affine_end(self) -> bool:
        """Whether `end` is the same as its stand-in."""
        return True

    @cached_property
    def noise(self) -> Linear:
        return self.space.fast(self.root.operator)

    @cached_property
    def covariance(self) -> Linear:
        """The covariance of `noise b`."""
        return self.space.fast(self.root.covariance())

    @cached_property
    def source_covariance(self) -> Linear:
        """The covariance of `b`."""
        return self.space.fast(self.root.source_covariance)

    @cached_property
    def placed_noise(self) -> tuple[Linear, Linear]:
        """`Bᵀ` and `S`, for a split `C = B S Bᵀ` in which `S` has a row for each dof. `B` is `noise` if the
        source lies at the dofs, and otherwise the identity."""
        if self.root.at_dofs:
            return self.space.fast(self.root.operator.T), self.source_covariance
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
            transition = owner()
            if transition is not None:
                del transition._projections[key]

        self._projections[key] = _CachedProjection(weakref.ref(Y, forget), projection)
        return projection
