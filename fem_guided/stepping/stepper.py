"""A model at fixed parameter values, ready to be stepped."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..equation.assembler import Assembler
from ..equation.changes import Changes
from ..equation.spde import SPDE
from ..equation.time_series import lookups_in
from ..fem.space import Space
from ..forms.terms import Term
from .compiled_terms import TermsInTime
from .noise import NoiseSource
from .nonlinear_part import NonlinearPart
from .operators import Operators
from .step import Step

# What a guide assumes, by the time of a step: the values of G and then, under an implicit scheme, the state.
Amplitudes = Mapping[float, np.ndarray]


class Stepper:
    """The `operators`, the noise `source`, the drift `terms` and the `amplitude` `G` of a model.

    `t0` is a time at which the model is defined.
    """

    own: Any = None  # the `OwnParameters` of the particles, if they have any

    def __init__(self, model: SPDE, t0: float = 0.0, space: Space | None = None) -> None:
        assembler = Assembler(model, t0, space)
        self.assembler = assembler
        self.model = model
        self.space = assembler.space
        self.operators = Operators(assembler.linear_part())
        self.source = NoiseSource(self.operators.root, self.space)
        amplitude = self.operators.part.amplitude
        self.noise_reads_state = amplitude is not None and amplitude.reads_state
        self.is_implicit = self.operators.is_implicit
        self.mass = assembler.nonlinear_mass()
        self.solver = assembler.user_solver()
        self._set_drift(assembler.terms())
        self._set_amplitude(None if amplitude is None else amplitude.term)

    def _set_drift(self, assembled: list[Term]) -> None:
        self._assembled_terms = assembled
        self.terms = [self._converted(term) for term in assembled]
        self.drift_in_time = TermsInTime(self.terms)

    def _set_amplitude(self, term: Term | None) -> None:
        self.amplitude = term
        self.amplitude_in_time = TermsInTime([] if term is None else [term])

    def _converted(self, term: Term) -> Term:
        return term.followed_by(self.operators.conversion(term.nodal), self.space)

    @property
    def is_nonlinear(self) -> bool:
        """Whether a guide has anything to learn of the step."""
        return bool(self.terms) or self.stand_in_reads_state

    @property
    def has_drift(self) -> bool:
        """Whether the model has an `F`, or a step that may hide one."""
        return bool(self.terms) or self.solver is not None

    @property
    def may_be_nonlinear(self) -> bool:
        """Whether the model itself may be so, in ways that a guide knows of or not."""
        return self.is_nonlinear or self.solver is not None or self.operators.part.bounds is not None

    @property
    def has_compiled_drift(self) -> bool:
        return self.space.compiled and self.drift_in_time.are_compiled

    def after_change(self, changed: set[Any]) -> "Stepper":
        """The stepper for the present values of these Constants. It shares whatever they do not touch."""
        new = copy.copy(self)
        assembler = self.assembler
        old = self.operators
        in_guide = assembler.in_forcing if self.noise_reads_state else assembler.in_forcing | assembler.in_G
        if changed & assembler.in_linear_part:
            new.operators = old.with_part(assembler.changed_linear_part(old.part, changed))
        elif changed & in_guide:
            new.operators = copy.copy(old)  # a guide is solved again when it meets other operators
            new.operators.memo = {}
        if changed & assembler.in_F or (new.operators.rate is None) != (old.rate is None):
            terms = self._assembled_terms
            new._set_drift([term.refreshed(changed) if changed & term.depends_on else term for term in terms])
        if self.mass is not None and changed & self.mass.depends_on:
            new.mass = self.mass.refreshed(changed)
        new.solver = assembler.user_solver()
        if self.amplitude is not None and changed & assembler.in_G:
            new._set_amplitude(self.amplitude.refreshed(changed))
        return new

    def follow(self, changes: Changes, time: float) -> None:
        """Becomes the stepper of the model as it now is, from this time on, for all who hold it.

        Steps that were made before must not be taken again. If the new values are refused, nothing changes.
        """
        new = (
            Stepper(self.model, time, self.space) if changes.in_traces else self.after_change(changes.fields)
        )
        new.assembler.failure = self.assembler.failure
        new.solver = new.assembler.user_solver()
        vars(self).update(vars(new))

    @property
    def may_read_series(self) -> bool:
        assembler = self.assembler
        return bool(
            assembler.is_called or lookups_in(assembler.in_F | assembler.in_G | assembler.in_boundary)
        )

    def plan_steps(self, grids: Sequence[np.ndarray]) -> None:
        """Takes note of the consecutive time grids to come, so that series can be averaged over their steps.

        Boundary values and constraints hold at instants, and the variance of a pulse in `G` is not that of
        its average. So a pulse that the steps would miss in one of these is refused.
        """
        assembler = self.assembler
        if not grids or not self.may_read_series:
            return
        times = np.unique(np.concatenate(grids)).tolist()
        constraints = self.operators.constraints
        is_held = constraints is not None and constraints.hold_drift
        places = {"bcs": assembler.in_boundary, "G": assembler.in_G}
        if is_held:
            places["an F that stands in a constraint"] = assembler.in_F
        for place, fields in places.items():
            for lookup in lookups_in(fields):
                lookup.check_seen(times, place)
        assembler.steps_of_noise.extend(times)
        if not is_held:
            assembler.steps_of_drift.extend(times)

    def check_times(self, times: Sequence[float]) -> None:
        """Refuses times at which the model has no data."""
        self.drift_in_time.check(times)
        self.amplitude_in_time.check(times)
        if self.operators.boundary is not None:
            for time in times:
                self.operators.boundary.values(time)

    @property
    def stand_in_reads_state(self) -> bool:
        """Whether a guide must assume a state in order to know the effect of a step's noise."""
        return self.noise_reads_state or self.is_implicit

    @property
    def noise_acts_unevenly(self) -> bool:
        """Whether the effect of a step's noise depends on the state, which can give weights a heavy tail."""
        return self.stand_in_reads_state or self.operators.correction is not None

    @property
    def assumption_size(self) -> int:
        points = 0 if self.amplitude is None else self.amplitude.output.shape[0]
        return points + self.is_implicit * self.space.size

    def assumption_sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        """From states (time, row, particle), the sum over the particles of what a guide assumes."""
        parts = [] if self.amplitude is None else [self.amplitude.sums(times, path)]
        return np.hstack([*parts, path.sum(axis=2)]) if self.is_implicit else parts[0]

    def free_step(self, time: float, dt: float, amplitudes: Amplitudes) -> Step:
        """The step from this time without any guide, with the `G` and the state that a guide assumes."""
        transition = self.operators.transition(dt)
        step = Step(time, transition, amplitude=self.assumed_amplitude(time, amplitudes))
        if not self.is_implicit:
            return step
        linearise = partial(transition.linearised, self.nonlinear_part(), float(time), amplitudes.get(time))
        return replace(step, linearise=linearise)

    def assumed_amplitude(self, time: float, amplitudes: Amplitudes) -> np.ndarray | None:
        """Where a guide has learnt nothing of `G`, it takes that of the state 0."""
        if self.amplitude is None:
            return None
        if time in amplitudes:
            return amplitudes[time][: self.amplitude.output.shape[0]]
        values = self.amplitude(time, np.zeros((self.space.size, 1)))[:, 0]
        return np.where(np.isfinite(values), values, 0)

    @property
    def restricts_states(self) -> bool:
        """Whether `constrained` does anything."""
        return self.operators.constraints is not None or self.operators.part.bounds is not None

    def constrained(self, t: float, states: np.ndarray, bounded: bool = True) -> np.ndarray:
        """A block of states, made to meet the constraints at this time and, if `bounded`, the bounds."""
        constraints = self.operators.constraints
        bounds = self.operators.part.bounds if bounded else None
        if bounds is not None:
            states = bounds.clipped(states)
        if constraints is None:
            return states
        projected = constraints.projection @ states
        if constraints.hold_drift:
            projected += constraints.correction.solve @ self.drift(t, states)
        return projected if bounds is None else bounds.clipped(projected)

    def drift(self, t: float, states: np.ndarray) -> np.ndarray:
        return sum((term(t, states) for term in self.terms), np.zeros_like(states))

    def nonlinear_part(self) -> NonlinearPart:
        """For one pass through a time loop."""
        return NonlinearPart(self.terms, self.mass, self.solver)

    def drift_sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        """From states (time, row, particle), the drift summed over the particles, as (time, row)."""
        return sum((term.sums(times, path) for term in self.terms), np.zeros(path.shape[:2]))

    def jacobian(
        self, slopes: Sequence[np.ndarray], block: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """The drift's Jacobian, given by the `slopes` of each term, times a block."""
        products = (
            term.jacobian(slope, block, transposed) for term, slope in zip(self.terms, slopes, strict=True)
        )
        return reduce(np.add, products)

    def forcing(self, value: Any) -> Callable[[float], np.ndarray]:
        """An auxiliary drift, as a function of time, discretised as `F` is."""
        term = self._converted(self.assembler.forcing(value))
        return lambda t: term(t, np.zeros((self.space.size, 1)))[:, 0]
