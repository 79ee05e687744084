"""The backward Euler method, for `A`, for `F`, and for a mass `m` that may be nonlinear. A step solves

    m(x⁺) − dt (A x⁺ + F(t + dt, x⁺)) = m(x) + η.

So its `load` is `m(x)`, and its `end` is that solve. The noise is a source like any other: whatever the
equation conserves changes by the noise alone. A guide follows the same equation, linearised about a state.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...equation.linear_part import LinearPart, Scheme
from ...fem.singular import checked_inverse, restricted_inverse
from ...forms.sparse_jacobian import sparse_jacobian
from ...forms.terms import Term
from ...linalg.linear import Linear, Sparse
from ...runtime import memory
from ...runtime.slow import warn_inference
from ..nonlinear_part import NonlinearPart
from ..operators import Operators
from ..staged import StagedTransition, Stages
from ..transition import AffineDrift, Transition
from .newton import SharedNewton

_MOST_CUTS = 6  # times that a step may be halved
_STATES_FOR_A_JACOBIAN = 8  # of a group, whose mean Jacobian preconditions it
_KEPT_ROWS = 1e6  # of all the linearised steps that are kept, which have a factorisation each


class Implicit(Scheme):
    """The backward Euler method, which takes `F` implicitly too. It is for equations whose `F` is stiff.

    With it, `M` may be a function of the state that returns a linear form, or an expression, for what stands
    under the time derivative. Each step is solved to a relative tolerance of 10⁻⁹. One that does not converge
    is cut in halves, up to six times, and after that the particle loses its weight. Both give a warning.

    Examples
    --------
    Diffusion whose rate depends on the state, in a medium that stores `exp(h)`:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> v = fd.TestFunction(V)
    >>> model = fg.SPDE(
    ...     V,
    ...     F=lambda t, h: -fd.exp(h) * fd.inner(fd.grad(h), fd.grad(v)) * fd.dx,
    ...     Q=fg.Matern(V, 0.1, 2.0),
    ...     M=lambda h: fd.exp(h) * v * fd.dx,
    ...     scheme=fg.schemes.Implicit(),
    ... )
    """

    is_implicit = True

    def transition(self, operators: Operators, dt: float) -> Transition:
        return ImplicitTransition(
            space=operators.space,
            dt=dt,
            root=operators.root_over(dt),
            solve=operators.riesz,
            multiplier=operators.multiplier,
            bounds=operators.part.bounds,
            varies=True,
            part=operators.part,
            mass=operators.space.fast(operators.mass),
            stiffness=operators.stiffness,
            mass_matrix=operators.space.assembled(operators.mass),
            pivoting=operators.algebraic_rows is not None,
        )

    def __repr__(self) -> str:
        return "Implicit()"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Linearised(StagedTransition):
    """`F` and the mass are in its operators already, and `offset` is what the tangent of `m` adds."""

    offset: np.ndarray

    def tangent(self, drift: AffineDrift, time: float, states: np.ndarray) -> np.ndarray:
        return self.explicit @ states + self.offset

    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.explicit.T @ duals, self.space.inner(duals, self.offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImplicitTransition(Transition):
    """Its own `solve`, `tangent` and `adjoint` are those of a state that stays where it is. They stand in for
    it only where it cannot be `linearised`."""

    part: LinearPart
    mass: Linear  # it serves unless the model's mass is nonlinear
    mass_matrix: Sparse
    stiffness: Linear
    pivoting: bool  # whether some rows have no mass

    @property
    def has_affine_end(self) -> bool:
        return False

    @property
    def stages(self) -> Stages:
        """As far as `M` and `A` go, it is a step with one stage."""
        return Stages.single(1.0).scaled(self.dt)

    @property
    def noise_time(self) -> float:
        return self.dt

    def tangent(self, drift: AffineDrift, time: float, states: np.ndarray) -> np.ndarray:
        return self.space.mass(self.part.lumped) @ states

    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.tangent(drift, time, duals), np.zeros((duals.shape[1], 1))

    def load(self, nonlinear: NonlinearPart, time: Any, states: np.ndarray) -> np.ndarray:
        return self.mass @ states if nonlinear.mass is None else nonlinear.mass(0.0, states)

    def end(self, nonlinear: NonlinearPart, time: Any, loads: np.ndarray, starts: np.ndarray) -> np.ndarray:
        ends = self._solved(nonlinear, float(time), 0.0, self.dt, loads, starts)
        return ends if self.bounds is None else self.bounds.clipped(ends)

    def with_boundary_values(self, time: Any, states: np.ndarray) -> np.ndarray:
        """The states with the Dirichlet values of this time, or of a time for each column."""
        boundary = self.part.boundary
        if boundary is None:
            return states
        values = np.column_stack([boundary.values(own) for own in np.atleast_1d(time).tolist()])
        return boundary.free[:, None] * states + values

    def left_side(
        self, nonlinear: NonlinearPart, start: Any, passed: float, size: float, states: np.ndarray
    ) -> np.ndarray:
        """`m(x) − size (A x + F(x))`, when this time has `passed` in the step that began at `start`."""
        rates = nonlinear.drift(start, passed, states) if nonlinear.terms else np.zeros(states.shape)
        if self._has_stiffness:
            rates += self.stiffness @ states
        rates *= -size
        rates += self.load(nonlinear, start, states)
        return rates

    @cached_property
    def _has_stiffness(self) -> bool:
        return bool(self.part.stiffness.matrix.norm() > 0)

    def _solved(
        self,
        nonlinear: NonlinearPart,
        start: float,
        passed: float,
        size: float,
        loads: np.ndarray,
        states: np.ndarray,
    ) -> np.ndarray:
        """After a part of the step that has this `size`. It is cut in halves for columns that fail."""
        end = passed + size
        free = None if self.part.boundary is None else self.part.boundary.free[:, None]

        def residual(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
            residuals = self.left_side(nonlinear, start, end, size, block)
            residuals -= loads if len(columns) == loads.shape[1] else loads[:, columns]
            return residuals if free is None else np.multiply(residuals, free, out=residuals)

        def invert(block: np.ndarray) -> Linear | None:
            return self._inverse(self._jacobians(nonlinear, start, end, size, block)[1])

        newton = nonlinear.kept.setdefault(("newton", size), SharedNewton(self.space))
        ends = newton.solve(residual, invert, self.with_boundary_values(start + end, states))
        failed = np.flatnonzero(np.isnan(self.space.inner(ends, np.ones(len(ends)))))
        if not len(failed):
            return ends
        if size < self.dt / 2 ** (_MOST_CUTS - 0.5):
            self._warn(f"even in steps of {size:g}, so a particle has lost its weight", start, "lost")
            return ends
        self._warn("and was cut in halves", start, "cut")
        states = states[:, failed]
        half_noise = (loads[:, failed] - self.load(nonlinear, start, states)) / 2
        ends[:, failed] = np.nan
        for begin in (passed, passed + size / 2):
            loads = self.load(nonlinear, start, states) + half_noise
            states = self._solved(nonlinear, start, begin, size / 2, loads, states)
            alive = ~np.isnan(self.space.inner(states, np.ones(len(states))))
            failed, states, half_noise = failed[alive], states[:, alive], half_noise[:, alive]
            if not len(failed):
                break
        ends[:, failed] = states
        return ends

    def _warn(self, outcome: str, time: float, kind: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn_inference(
                f"the implicit step of dt = {self.dt:g} from time {time:g} did not converge, {outcome}. Use a "
                "smaller dt, or less noise if it takes M out of its range"
            )

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def _jacobians(
        self, nonlinear: NonlinearPart, start: float, passed: float, size: float, states: np.ndarray
    ) -> tuple[Sparse, Sparse]:
        """Those of `m` and of the `left_side`, averaged over a few of the states. They are sparse, and so
        leave out kernels and the integrals of the state."""
        space = self.space
        states = np.ascontiguousarray(states[:, :: -(-states.shape[1] // _STATES_FOR_A_JACOBIAN)])
        mass = self.mass_matrix
        if nonlinear.mass is not None:
            mass = sparse_jacobian(space, nonlinear.mass, 0.0, states) or mass
        matrix = mass.plus(-size, self.part.stiffness) if self._has_stiffness else mass
        for term in nonlinear.terms:
            jacobian = sparse_jacobian(space, term.during(start), start + passed, states)
            matrix = matrix if jacobian is None else matrix.plus(-size, jacobian)
        return mass, matrix

    def _inverse(self, matrix: Sparse) -> Linear | None:
        """On the rows without a Dirichlet condition. None if the matrix is singular or not finite."""
        space = self.space
        part = self.part
        memory.collect_garbage(space.comm)
        if not np.isfinite(matrix.matrix.norm()):
            return None
        free = None if part.boundary is None else part.boundary.free
        with suppress(np.linalg.LinAlgError):
            if part.null_vectors.shape[1]:
                free = np.ones(space.size) if free is None else free
                return space.fast(checked_inverse(space, matrix, free, part.null_vectors, "the Jacobian"))
            return space.fast(restricted_inverse(space, matrix, free, self.pivoting))
        return None

    @cached_property
    def _stand_ins(self) -> dict[tuple[float, int], tuple[object, Transition | None]]:
        return {}

    def linearised(self, nonlinear: NonlinearPart, time: float, state: np.ndarray | None) -> Transition:
        kept = self._stand_ins
        key = (time, id(state))
        if key not in kept:
            if len(kept) >= max(_KEPT_ROWS / self.space.V.dim(), 2):
                del kept[next(iter(kept))]
            reference = np.zeros((self.space.size, 1)) if state is None else state[-self.space.size :, None]
            kept[key] = state, self._linearised(nonlinear, time, self.with_boundary_values(time, reference))
        return kept[key][1] or self

    @np.errstate(all="ignore")
    def _linearised(self, nonlinear: NonlinearPart, time: float, state: np.ndarray) -> Transition | None:
        mass, matrix = self._jacobians(nonlinear, time, self.dt, self.dt, state)
        solve = self._inverse(matrix)
        if solve is None:
            return None
        near = self.with_boundary_values(time + self.dt, state)
        lifts = (
            near
            - solve @ (self.left_side(nonlinear, time, self.dt, self.dt, state) + matrix @ (near - state))
        ).T
        offset = self.load(nonlinear, time, state) - mass @ state
        if not np.isfinite(self.space.inner(lifts.T, offset)).all():
            return None
        return _Linearised(
            **self.common_fields() | {"solve": solve, "lifts": lambda start: lifts},
            stages=self.stages,
            explicit=self.space.fast(mass),
            offset=offset,
        )

    def load_adjoint(self, nonlinear: NonlinearPart, state: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """The transposed Jacobian of `load` at a state, times a dual. Both are blocks of one column."""
        if nonlinear.mass is None:
            return self.mass.T @ dual
        return _transposed_jacobian(nonlinear.mass, 0.0, state)(dual)

    def end_adjoint(
        self, nonlinear: NonlinearPart, time: float, end: np.ndarray, dual: np.ndarray
    ) -> np.ndarray:
        """The dual of the load, from that of the state at the step's end. It ignores any cuts."""
        free = 1.0 if self.part.boundary is None else self.part.boundary.free[:, None]
        drifts = [_transposed_jacobian(term.during(time), time + self.dt, end) for term in nonlinear.terms]
        mass = self.mass.T.apply if nonlinear.mass is None else _transposed_jacobian(nonlinear.mass, 0.0, end)

        def residual(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
            rates = sum((jacobian(block) for jacobian in drifts), self.stiffness.T @ block)
            return free * (mass(block) - self.dt * rates - dual)

        def invert(block: np.ndarray) -> Linear | None:
            inverse = self._inverse(self._jacobians(nonlinear, time, self.dt, self.dt, end)[1])
            return inverse and inverse.T

        newton = nonlinear.kept.setdefault(("adjoint", self.dt), SharedNewton(self.space))
        return np.nan_to_num(newton.solve(residual, invert, np.zeros(dual.shape)))


def _transposed_jacobian(term: Term, time: float, state: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return partial(term.jacobian, term.slope(time, state), transposed=True)
