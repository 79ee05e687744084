"""The derivative of the log weight by a parameter, from the duals of a backward sweep.

It is the sum over the steps of the duals times the derivative of the step, with the path held still. So the
steps are independent, and go through the operators as the columns of one block. The derivative is the
difference from the model a small nudge away, which serves a parameter wherever it stands.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import numpy as np

from ..algebra.terms import KernelTerm, Term
from ..equation.tracing import Symbol
from ..stepping.scheme import Scheme
from ..stepping.stepper import Stepper
from .sweeps import Duals, Passage


def reads_time(term: Term) -> bool:
    return any(
        isinstance(field, Symbol) and not field.ufl_shape for field in term.depends_on
    )  # not a kernel's


def along(term: Term, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The term at each column of a block, which has a time of its own."""
    if not reads_time(term):
        return term(times[0], states)
    return np.hstack([term(time, states[:, j, None]) for j, time in enumerate(times.tolist())])


class _HeldTerm:
    """A term of `F` along the path, with the duals of its results."""

    def __init__(self, term: Term, times: np.ndarray, states: np.ndarray, duals: np.ndarray) -> None:
        self._term = term
        self._times = times
        self._states = states
        self._duals = duals

    def change(self, other: Term) -> float:
        """The duals times the other term less this one."""
        if isinstance(other, KernelTerm):
            return self._change_of_kernel(other)
        results = along(other, self._times, self._states)
        results -= self._results
        return float(np.vdot(self._duals, results))

    @cached_property
    def _results(self) -> np.ndarray:
        return along(self._term, self._times, self._states)

    def _change_of_kernel(self, other: KernelTerm) -> float:
        """Its matrix is dear, and most parameters change either that or the activation."""
        term = self._term
        assert isinstance(term, KernelTerm)
        change = 0.0
        if not np.array_equal(other.constants, term.constants) or other.fields is not term.fields:
            activations = other.at_points(self._times[0], self._states)
            activations -= self._activations
            change += np.vdot(self._activation_duals, activations)
        if other.matrix is not term.matrix:
            change += np.vdot(self._duals, other.output @ self._activations)
            change -= np.vdot(self._activation_duals, self._activations)
        return float(change)

    @cached_property
    def _activations(self) -> np.ndarray:
        assert isinstance(self._term, KernelTerm)
        return self._term.at_points(self._times[0], self._states)

    @cached_property
    def _activation_duals(self) -> np.ndarray:
        return self._term.output.T @ self._duals


class HeldPath:
    """A passage with its duals, and the model that made it. Blocks have a column for each step."""

    def __init__(self, passage: Passage, duals: Duals, stepper: Stepper, x0_scheme: Scheme | None) -> None:
        self.passage = passage
        self.duals = duals
        self.stepper = stepper
        self.times = np.array(passage.stretch.times)
        self.schemes = passage.stretch.schemes(stepper, x0_scheme)

    @cached_property
    def states(self) -> np.ndarray:
        """At the steps' starts."""
        return np.ascontiguousarray(self.passage.states[:-1].T)

    @cached_property
    def loads(self) -> np.ndarray:
        """The duals of what the steps solve for."""
        return np.ascontiguousarray(self.duals.loads.T)

    @cached_property
    def drift_duals(self) -> np.ndarray:
        """Of `F` at the steps' starts."""
        weights = np.array([scheme.drift_weight for scheme in self.schemes])
        return np.multiply((self.duals.loads + self.duals.guided).T, weights, order="C")

    def change(self, nudged: Stepper, x0_scheme: Scheme | None) -> float:
        """This rank's share of the log weight's change, to first order, under the nudged model."""
        schemes = self.passage.stretch.schemes(nudged, x0_scheme)
        same_rest = schemes[0] is self.schemes[0] and nudged.amplitude is self.stepper.amplitude
        if same_rest and schemes[0].correction is None:
            return self._change_by_drift(nudged) if schemes[0].drift_weight else 0.0
        means, ends = self._steps(nudged, schemes)
        own_means, own_ends = self._own_steps
        by_guide = np.vdot(self.duals.guided.T, means - own_means)
        return float(by_guide + np.vdot(self.duals.states[1:].T, ends - own_ends))

    def _change_by_drift(self, nudged: Stepper) -> float:
        pairs = zip(self._held_terms, self.stepper.terms, nudged.terms, strict=True)
        return sum(held.change(other) for held, own, other in pairs if other is not own)

    @cached_property
    def _held_terms(self) -> list[_HeldTerm]:
        return [_HeldTerm(term, self.times, self.states, self.drift_duals) for term in self.stepper.terms]

    @cached_property
    def _own_steps(self) -> tuple[np.ndarray, np.ndarray]:
        return self._steps(self.stepper, self.schemes)

    def _steps(self, stepper: Stepper, schemes: list[Scheme]) -> tuple[np.ndarray, np.ndarray]:
        """The mean `u` and the end of each step, from the path's own state and shifted source."""
        means = np.empty(self.states.shape)
        ends = np.empty(self.states.shape)
        for scheme, steps in runs(schemes):
            times = self.times[steps]
            states = self.states[:, steps]
            u = scheme.explicit @ states
            for term in stepper.terms if scheme.drift_weight else ():
                u += scheme.drift_weight * along(term, times, states)
            noise = scheme.noise @ self.passage.shifted[steps].T
            if scheme.multiplier is not None and stepper.amplitude is not None:
                noise = scheme.multiplier.times(along(stepper.amplitude, times, states), noise)
            x = scheme.solve @ (u + noise)
            if scheme.lift is not None:
                x += np.column_stack([scheme.lift(time) for time in times.tolist()])
            if scheme.correction is not None:
                drift = sum(along(term, times + scheme.dt, x) for term in stepper.terms)
                x += scheme.correction.solve @ (scheme.correction.stiffness @ x + drift)
            means[:, steps] = u
            ends[:, steps] = x
        return means, ends


def runs(schemes: list[Scheme]) -> Iterator[tuple[Scheme, slice]]:
    first = 0
    for scheme, alike in groupby(schemes):
        count = len(list(alike))
        yield scheme, slice(first, first + count)
        first += count
