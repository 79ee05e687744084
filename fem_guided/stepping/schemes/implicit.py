"""The backward Euler method, for `A`, for `F`, and for a mass `m` that may be nonlinear. A step solves

    m(x⁺) − dt (A x⁺ + F(t + dt, x⁺)) = m(x) + η.

So its `load` is `m(x)`, and its `end` is that solve. The noise is a source like any other: whatever the
equation conserves changes by the noise alone. A guide follows the same equation, linearised about a state.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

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
            linear=operators.part,
            mass=operators.space.fast(operators.mass),
            stiffness=operators.stiffness,
            mass_matrix=operators.space.matrices.as_sparse(operators.mass),
            pivoting=operators.algebraic_rows is not None,
        )

    def __repr__(self) -> str:
        return "Implicit()"


class _Part(NamedTuple):
    """A part of the step that starts at `start`. Its `end` is counted from then."""

    start: Any
    end: float
    size: float

    def halves(self) -> list["_Part"]:
        return [_Part(self.start, end, self.size / 2) for end in (self.end - self.size / 2, self.end)]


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

    linear: LinearPart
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
        return self.space.mass(self.linear.lumped) @ states

    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.tangent(drift, time, duals), np.zeros((duals.shape[1], 1))

    def load(self, nonlinear: NonlinearPart, time: Any, states: np.ndarray) -> np.ndarray:
        return self.mass @ states if nonlinear.mass is None else nonlinear.mass(0.0, states)

    def end(self, nonlinear: NonlinearPart, time: Any, loads: np.ndarray, starts: np.ndarray) -> np.ndarray:
        ends, is_cut = self._solved(nonlinear, self.whole(float(time)), loads, starts)
        if is_cut.any():
            self._warn(time, "and was cut in halves")
        if self._is_lost(ends).any():
            self._warn(time, f"even in {2**_MOST_CUTS} parts, so a particle has lost its weight")
        return ends if self.bounds is None else self.bounds.clipped(ends)

    def with_boundary_values(self, time: Any, states: np.ndarray) -> np.ndarray:
        """The states with the Dirichlet values of this time, or of a time for each column."""
        boundary = self.linear.boundary
        if boundary is None:
            return states
        values = np.column_stack([boundary.values(own) for own in np.atleast_1d(time).tolist()])
        return boundary.free[:, None] * states + values

    def whole(self, time: Any) -> _Part:
        """The step that starts at this time, uncut."""
        return _Part(time, self.dt, self.dt)

    def left_side(self, nonlinear: NonlinearPart, part: _Part, states: np.ndarray) -> np.ndarray:
        """`m(x) − size (A x + F(x))`, at the end of a part of the step."""
        rates = nonlinear.drift(part.start, part.end, states) if nonlinear.terms else np.zeros(states.shape)
        if self._has_stiffness:
            rates += self.stiffness @ states
        rates *= -part.size
        rates += self.load(nonlinear, part.start, states)
        return rates

    @cached_property
    def _has_stiffness(self) -> bool:
        return bool(self.linear.stiffness.matrix.norm() > 0)

    def _solved(
        self, nonlinear: NonlinearPart, part: _Part, loads: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after a part of the step, and for each column whether that had to be cut.

        Where the solver fails, the two halves of the part give it a better guess. Only if it fails from that
        too is their result taken as it is.
        """
        ends = self._newton(nonlinear, part, loads, states)
        is_cut = np.zeros(ends.shape[1], dtype=bool)
        failed = np.flatnonzero(self._is_lost(ends))
        if not len(failed) or part.size < self.dt / 2 ** (_MOST_CUTS - 0.5):
            return ends, is_cut
        states = states[:, failed]
        half_noise = (loads[:, failed] - self.load(nonlinear, part.start, states)) / 2
        for half in part.halves():
            half_loads = self.load(nonlinear, part.start, states) + half_noise
            states, _ = self._solved(nonlinear, half, half_loads, states)
            alive = ~self._is_lost(states)
            failed, states, half_noise = failed[alive], states[:, alive], half_noise[:, alive]
            if not len(failed):
                return ends, is_cut
        whole = self._newton(nonlinear, part, loads[:, failed], states)
        is_cut[failed] = self._is_lost(whole)
        ends[:, failed] = np.where(is_cut[failed], states, whole)
        return ends, is_cut

    def _is_lost(self, states: np.ndarray) -> np.ndarray:
        return np.isnan(self.space.inner(states, np.ones(len(states))))

    def _newton(
        self, nonlinear: NonlinearPart, part: _Part, loads: np.ndarray, guesses: np.ndarray
    ) -> np.ndarray:
        free = None if self.linear.boundary is None else self.linear.boundary.free[:, None]

        def residual(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
            residuals = self.left_side(nonlinear, part, block)
            residuals -= loads if len(columns) == loads.shape[1] else loads[:, columns]
            return residuals if free is None else np.multiply(residuals, free, out=residuals)

        def invert(block: np.ndarray) -> Linear | None:
            return self._inverse(self._jacobians(nonlinear, part, block)[1])

        newton = nonlinear.kept.setdefault(("newton", part.size), SharedNewton(self.space))
        guesses = self.with_boundary_values(part.start + part.end, guesses)
        return newton.solve(residual, invert, guesses)

    def _warn(self, time: float, outcome: str) -> None:
        if outcome not in self._warned:
            self._warned.add(outcome)
            warn_inference(
                f"the implicit step of dt = {self.dt:g} from time {time:g} did not converge, {outcome}. "
                "Use a smaller dt, or less noise if it takes M out of its range"
            )

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def _jacobians(self, nonlinear: NonlinearPart, part: _Part, states: np.ndarray) -> tuple[Sparse, Sparse]:
        """Those of `m` and of the `left_side`, averaged over a few of the states. They are sparse, and so
        leave out kernels and the integrals of the state."""
        space = self.space
        states = np.ascontiguousarray(states[:, :: -(-states.shape[1] // _STATES_FOR_A_JACOBIAN)])
        mass = self.mass_matrix
        if nonlinear.mass is not None:
            mass = sparse_jacobian(space, nonlinear.mass, 0.0, states) or mass
        matrix = mass.plus(-part.size, self.linear.stiffness) if self._has_stiffness else mass
        for term in nonlinear.terms:
            jacobian = sparse_jacobian(space, term.during(part.start), part.start + part.end, states)
            matrix = matrix if jacobian is None else matrix.plus(-part.size, jacobian)
        return mass, matrix

    def _inverse(self, matrix: Sparse) -> Linear | None:
        """On the rows without a Dirichlet condition. None if the matrix is singular or not finite."""
        space = self.space
        linear = self.linear
        memory.collect_garbage(space.comm)
        if not np.isfinite(matrix.matrix.norm()):
            return None
        free = None if linear.boundary is None else linear.boundary.free
        with suppress(np.linalg.LinAlgError):
            if linear.null_vectors.shape[1]:
                free = np.ones(space.size) if free is None else free
                return space.fast(checked_inverse(space, matrix, free, linear.null_vectors, "the Jacobian"))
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
            size = self.space.size
            reference = np.zeros((size, 1)) if state is None else state[len(state) - size :, None]
            kept[key] = state, self._linearised(nonlinear, time, self.with_boundary_values(time, reference))
        return kept[key][1] or self

    @np.errstate(all="ignore")
    def _linearised(self, nonlinear: NonlinearPart, time: float, state: np.ndarray) -> Transition | None:
        mass, matrix = self._jacobians(nonlinear, self.whole(time), state)
        solve = self._inverse(matrix)
        if solve is None:
            return None
        near = self.with_boundary_values(time + self.dt, state)
        lifts = (
            near - solve @ (self.left_side(nonlinear, self.whole(time), state) + matrix @ (near - state))
        ).T
        offset = self.load(nonlinear, time, state) - mass @ state
        if not np.isfinite(self.space.inner(lifts.T, offset)).all():
            return None
        fields = self.common_fields()
        fields.update(solve=solve, lifts=lambda start: lifts)
        return _Linearised(
            **fields,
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
        free = 1.0 if self.linear.boundary is None else self.linear.boundary.free[:, None]
        drifts = [_transposed_jacobian(term.during(time), time + self.dt, end) for term in nonlinear.terms]
        mass = self.mass.T.apply if nonlinear.mass is None else _transposed_jacobian(nonlinear.mass, 0.0, end)

        def residual(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
            rates = sum((jacobian(block) for jacobian in drifts), self.stiffness.T @ block)
            return free * (mass(block) - self.dt * rates - dual)

        def invert(block: np.ndarray) -> Linear | None:
            inverse = self._inverse(self._jacobians(nonlinear, self.whole(time), end)[1])
            return inverse and inverse.T

        newton = nonlinear.kept.setdefault(("adjoint", self.dt), SharedNewton(self.space))
        return np.nan_to_num(newton.solve(residual, invert, np.zeros(dual.shape)))


def _transposed_jacobian(term: Term, time: float, state: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return partial(term.jacobian, term.slope(time, state), transposed=True)
