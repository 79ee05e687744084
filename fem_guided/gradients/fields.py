"""The gradient of the log weight by a Function among the parameters, from the duals of a backward sweep.

As in `parameters.py` the path is held still. On the rows without a Dirichlet condition, a stage solves with
`M − implicit A`, for a load that is made of `M + explicit A` and `F` at earlier states. So each place where
the Function stands is a compiled term at known states, with known duals (see `stepping/staged.py`). It
takes one or two passes over the path, however many dofs the Function has.
"""

import copy
from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np

from ..equation.field_terms import action_terms, boundary_terms, mode_terms, read_terms
from ..equation.initial import Gaussian
from ..equation.time_series import lookups_in
from ..equation.timed_term import TimedTerm
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.field_derivative import FieldDerivative
from ..forms.terms import Term
from ..stepping.nonlinear_part import in_step, reads_time
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .parameters import HeldPath, Times, runs


class FieldGradient:
    """The gradient by the Function `field` of `space`. Like a term, it holds the parameters' values.

    It raises `NotPointwise`, with the place, if the Function stands where it has no gradient.
    """

    def __init__(self, field: fd.Function, space: Space, stepper: Stepper, start: Start) -> None:
        _check_places(field, stepper)
        model = stepper.model
        states = stepper.space
        x0 = start.x0
        self.field = field
        self.size = space.size
        self._derivative = FieldDerivative(field, space)
        self._stiffness = action_terms(model.A, states, field)
        self._mass = [] if stepper.mass else action_terms(model.M, states, field)
        self._boundary = boundary_terms(stepper.assembler.conditions, states, field)
        self._mean = read_terms(x0.mean if isinstance(x0, Gaussian) else x0, states, field)
        self._modes = mode_terms(model.Q, states, field)
        self._x0_modes = mode_terms(x0.covariance, states, field) if isinstance(x0, Gaussian) else []
        own = [self._stiffness, self._mass, self._boundary, self._mean, *self._modes, *self._x0_modes]
        for terms in (*own, stepper.terms, filter(None, [stepper.amplitude, stepper.mass])):
            for term in terms:
                self._derivative.prepare(term.stretch if isinstance(term, TimedTerm) else term)

    def refreshed(self, changed: set[object]) -> "FieldGradient":
        """The same gradient after these Constants and Functions have changed."""

        def fresh(terms: list[Term]) -> list[Term]:
            return [term.refreshed(changed) if changed & term.depends_on else term for term in terms]

        new = copy.copy(self)
        new._stiffness = fresh(self._stiffness)
        new._mass = fresh(self._mass)
        new._boundary = fresh(self._boundary)
        new._mean = fresh(self._mean)
        new._modes = [fresh(terms) for terms in self._modes]
        new._x0_modes = [fresh(terms) for terms in self._x0_modes]
        return new

    def of_segment(self, held: HeldPath) -> np.ndarray:
        """One segment's share of the gradient, without what passes through the mean of `X₀`."""
        gradient = np.zeros(self.size)
        if held.segment.guide.sizes is None:
            return gradient + self._by_modes(self._x0_modes, held, held.noise_duals)
        stepper = held.stepper
        if self.field in stepper.assembler.in_F:
            gradient += self._pull_back(stepper.terms, *held.drift_arguments(), held.drift_duals)
        if self._stiffness or self._mass or stepper.mass:
            gradient += self._by_matrices(held)
        if self._boundary:
            gradient += self._by_boundary(held)
        if self._modes or self.field in stepper.assembler.in_G:
            gradient += self._by_noise(held)
        return gradient

    def of_start(self, stepper: Stepper, dual: np.ndarray) -> np.ndarray:
        """The share that passes through the mean of `X₀`, from that mean's dual."""
        operators = stepper.operators
        times = Times.at(np.array([stepper.assembler.t0]))
        duals = dual[:, None]
        if self._mean and operators.constraints is not None:
            duals = operators.constraints.projection.T @ duals
        free = 1.0 if operators.boundary is None else operators.boundary.free[:, None]
        nothing = np.zeros(duals.shape)
        by_mean = self._pull_back(self._mean, times, nothing, free * duals)
        return by_mean + self._pull_back(self._boundary, times, nothing, duals)

    def _pull_back(
        self, terms: Sequence[Term], times: Times, states: np.ndarray, duals: np.ndarray
    ) -> np.ndarray:
        gradient = np.zeros(self.size)
        for term in terms:
            if self.field in term.depends_on:
                for own, time, columns in _alike(term, times):
                    block = np.ascontiguousarray(states[:, columns])
                    gradient += self._derivative.pull_back(own, time, block, duals[:, columns].copy())
        return gradient

    def _by_matrices(self, held: HeldPath) -> np.ndarray:
        """A state meets `M` and `A` in the stage that it ends, and in those that follow."""
        part = held.stepper.operators.part
        states = held.segment.stage_states.T
        times = Times.at(np.zeros(states.shape[1]))
        shares = [(transition.stages.explicit, transition.stages.implicit) for transition in held.transitions]
        explicit, implicit = np.repeat(shares, held.segment.stages, axis=0).T
        as_start = np.pad(held.explicit_duals, [(0, 0), (0, 1)])
        as_end = np.pad(held.duals.loads.T, [(0, 0), (1, 0)])
        duals = np.append(explicit, 0) * as_start + np.append(0, implicit) * as_end
        gradient = self._pull_back(self._stiffness, times, states, duals)
        if held.stepper.mass is not None:
            gradient += self._pull_back([held.stepper.mass], times, states, as_start - as_end)
        elif self._mass and part.lumped:
            duals = ((as_start - as_end) * states).sum(axis=1, keepdims=True)
            gradient += self._pull_back(self._mass, Times.at(np.zeros(1)), np.ones(duals.shape), duals)
        elif self._mass:
            gradient += self._pull_back(self._mass, times, states, as_start - as_end)
        return gradient

    def _by_boundary(self, held: HeldPath) -> np.ndarray:
        stiffness = held.stepper.operators.stiffness
        duals = held.duals.stage_states[1:].T.copy()
        for transition, stages in runs(held.transitions, held.segment.stages):
            loads = np.ascontiguousarray(held.duals.loads[stages].T)
            duals[:, stages] = transition.duals_of_lifts(stiffness, duals[:, stages], loads)
        ends = Times.at(np.add(*held.stage_times(at_ends=True)))
        return self._pull_back(self._boundary, ends, held.stage_states, duals)

    def _by_noise(self, held: HeldPath) -> np.ndarray:
        """The share that passes through `G` and the modes of `Q`."""
        gradient = np.zeros(self.size)
        amplitude = held.stepper.amplitude
        operators = held.stepper.operators
        multiplier = operators.multiplier
        loads = held.noise_duals
        if amplitude is not None and multiplier is not None and self.field in amplitude.depends_on:
            shifted = held.segment.shifted
            noise = np.hstack([one.noise @ shifted[steps].T for one, steps in runs(held.transitions)])
            duals = (multiplier.from_points.T @ loads) * (multiplier.to_points @ noise)
            gradient += self._pull_back([amplitude], Times.at(held.times), held.states, duals)
        if not self._modes:
            return gradient
        if amplitude is not None and multiplier is not None:
            duals = multiplier.transposed_times(in_step(amplitude, held.times, 0.0, held.states), loads)
        else:
            driven = 1.0 if operators.algebraic_rows is None else 1 - operators.algebraic_rows[:, None]
            duals = operators.conversion(nodal=True).T @ (driven * loads)
        spreads = np.sqrt([transition.noise_time for transition in held.transitions])
        return gradient + self._by_modes(self._modes, held, duals * spreads)

    def _by_modes(self, modes: list[list[Term]], held: HeldPath, duals: np.ndarray) -> np.ndarray:
        """`duals` are those of the sum of the modes, each times its entry of the source."""
        gradient = np.zeros(self.size)
        if modes:
            by_mode = duals @ np.hstack(held.stepper.space.comm.allgather(held.segment.shifted))
            for terms, own in zip(modes, by_mode.T, strict=True):
                gradient += self._pull_back(terms, Times.at(held.times[:1]), held.states[:, :1], own[:, None])
        return gradient


def _alike(term: Term, times: Times) -> Iterator[tuple[Term, float, slice]]:
    """The runs of columns for which the term is one function of the state."""
    if not reads_time(term):
        yield term, times.starts[0], slice(None)
        return
    for j, (start, passed) in enumerate(np.transpose(times).tolist()):
        yield term.during(start), start + passed, slice(j, j + 1)


def _check_places(field: fd.Function, stepper: Stepper) -> None:
    assembler = stepper.assembler
    lookups = lookups_in(assembler.in_F | assembler.in_G | assembler.in_boundary)
    if any(field in lookup.depends_on for lookup in lookups):
        raise NotPointwise("the entries of a TimeSeries")
    if stepper.is_implicit and field in assembler.in_boundary:
        raise NotPointwise("the boundary values of a model with the implicit scheme")
    constraints = stepper.operators.constraints
    if constraints is not None and constraints.hold_drift:
        raise NotPointwise("a model with F in a constraint")
    is_constrained = constraints is not None or stepper.model.nullspace is not None
    if is_constrained and field in assembler.in_A | assembler.in_M | assembler.in_boundary:
        raise NotPointwise("A, M or the boundary values of a model with constraints")
