"""The derivative of the log weight by a parameter, from the duals of a backward sweep.

It is the sum over the steps of the duals times the derivative of the step, with the path held still. So the
steps are independent, and go through the operators as the columns of one block. The derivative is the
difference from the model a small nudge away, which serves a parameter wherever it stands.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..forms.terms import KernelTerm, Term
from ..stepping.nonlinear_part import in_step
from ..stepping.staged import StagedTransition
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Duals, PathSegment
from ..stepping.transition import Transition


class Times(NamedTuple):
    """For each column of a block, the time at which its step starts and the time that has passed since."""

    starts: np.ndarray
    passed: np.ndarray

    @classmethod
    def at(cls, times: np.ndarray) -> "Times":
        return cls(times, np.zeros(len(times)))


class _HeldTerm:
    """A term of `F` along the path, with the duals of its results."""

    def __init__(self, term: Term, times: Times, states: np.ndarray, duals: np.ndarray) -> None:
        self._term = term
        self._times = times
        self._states = states
        self._duals = duals

    def change(self, other: Term) -> float:
        """The duals times the other term less this one."""
        if isinstance(other, KernelTerm):
            return self._change_of_kernel(other)
        results = in_step(other, *self._times, self._states)
        results -= self._results
        return float(np.vdot(self._duals, results))

    @cached_property
    def _results(self) -> np.ndarray:
        return in_step(self._term, *self._times, self._states)

    def _change_of_kernel(self, other: KernelTerm) -> float:
        """Its matrix is dear, and most parameters change either that or the activation."""
        term = self._term
        assert isinstance(term, KernelTerm)
        change = 0.0
        if not np.array_equal(other.constants, term.constants) or other.fields is not term.fields:
            activations = other.at_points(self._times.starts[0], self._states)
            activations -= self._activations
            change += np.vdot(self._activation_duals, activations)
        if other.matrix is not term.matrix:
            change += np.vdot(self._duals, other.output @ self._activations)
            change -= np.vdot(self._activation_duals, self._activations)
        return float(change)

    @cached_property
    def _activations(self) -> np.ndarray:
        assert isinstance(self._term, KernelTerm)
        return self._term.at_points(self._times.starts[0], self._states)

    @cached_property
    def _activation_duals(self) -> np.ndarray:
        return self._term.output.T @ self._duals


class HeldPath:
    """A segment of a path with its duals, and the model that made it.

    Blocks have a column for each step or, where their name or their docstring says so, for each stage.
    """

    def __init__(
        self, segment: PathSegment, duals: Duals, stepper: Stepper, x0_transition: StagedTransition | None
    ) -> None:
        self.segment = segment
        self.duals = duals
        self.stepper = stepper
        self.times = np.array(segment.guide.times)
        self.transitions = segment.guide.transitions(stepper, x0_transition)

    @cached_property
    def states(self) -> np.ndarray:
        """The states at the steps' starts."""
        return np.ascontiguousarray(self.segment.states[:-1].T)

    @cached_property
    def stage_states(self) -> np.ndarray:
        """The newest state at the start of each stage."""
        if self.segment.stages == 1:
            return self.states
        return np.ascontiguousarray(self.segment.stage_states[:-1].T)

    def stage_times(self, at_ends: bool = False) -> Times:
        """The times of those states, or else of the stages' ends."""
        passed = [one.stages.times[1:] if at_ends else one.stages.times[:-1] for one in self.transitions]
        return Times(np.repeat(self.times, self.segment.stages), np.concatenate(passed))

    @cached_property
    def noise_duals(self) -> np.ndarray:
        """The duals of the loads that the noise is added to."""
        stages = self.segment.stages
        return np.ascontiguousarray(self.duals.loads[stages - 1 :: stages].T)

    def _duals_of_inputs(self, of: Callable[[StagedTransition, np.ndarray], np.ndarray]) -> np.ndarray:
        loads = self.duals.loads.reshape(len(self.times), self.segment.stages, -1).copy()
        loads[:, -1] += self.duals.guided
        for transition, steps in runs(self.transitions):
            loads[steps] = of(transition, loads[steps])
        return np.ascontiguousarray(loads.reshape(self.duals.loads.shape).T)

    @cached_property
    def drift_duals(self) -> np.ndarray:
        """The duals of `F` at the `drift_arguments`."""
        return self._duals_of_inputs(StagedTransition.duals_of_drift)

    def drift_arguments(self) -> tuple[Times, np.ndarray]:
        """The times and the states at which the steps evaluate `F`."""
        return self.stage_times(), self.stage_states

    @cached_property
    def explicit_duals(self) -> np.ndarray:
        """The duals of the operator `explicit` times the `stage_states`."""
        return self._duals_of_inputs(StagedTransition.duals_of_explicit)

    def change(self, nudged: Stepper, x0_transition: StagedTransition | None) -> float:
        """This rank's share of the log weight's change, to first order, under the nudged model."""
        transitions = self.segment.guide.transitions(nudged, x0_transition)
        same_rest = transitions[0] is self.transitions[0] and nudged.amplitude is self.stepper.amplitude
        if same_rest and transitions[0].has_affine_end:
            return self._change_by_drift(nudged) if transitions[0].dt else 0.0
        loads, ends = self._steps(nudged, transitions)
        own_loads, own_ends = self._own_steps
        stages = self.segment.stages
        by_guide = np.vdot(self.duals.guided.T, loads - own_loads)
        return float(by_guide + np.vdot(self.duals.stage_states[stages::stages].T, ends - own_ends))

    def _change_by_drift(self, nudged: Stepper) -> float:
        pairs = zip(self._held_terms, self.stepper.terms, nudged.terms, strict=True)
        return sum(held.change(other) for held, own, other in pairs if other is not own)

    @cached_property
    def _held_terms(self) -> list[_HeldTerm]:
        return [_HeldTerm(term, *self.drift_arguments(), self.drift_duals) for term in self.stepper.terms]

    @cached_property
    def _own_steps(self) -> tuple[np.ndarray, np.ndarray]:
        return self._steps(self.stepper, self.transitions)

    def _steps(self, stepper: Stepper, transitions: list[StagedTransition]) -> tuple[np.ndarray, np.ndarray]:
        """The load `u` and the end of each step, from the path's own state and shifted source."""
        nonlinear = stepper.nonlinear_part()
        loads = np.empty(self.states.shape)
        ends = np.empty(self.states.shape)
        for transition, steps in runs(transitions):
            times = self.times[steps]
            states = self.states[:, steps]
            loads[:, steps] = u = transition.load(nonlinear, times, states)
            ends[:, steps] = transition.end(
                nonlinear, times, u + self._noise(stepper, transition, steps), states
            )
        return loads, ends

    def _noise(self, stepper: Stepper, transition: Transition, steps: slice) -> np.ndarray:
        """`η` in these steps."""
        noise = transition.noise @ self.segment.shifted[steps].T
        if transition.multiplier is None or stepper.amplitude is None:
            return noise
        amplitude = in_step(stepper.amplitude, self.times[steps], 0.0, self.states[:, steps])
        return transition.multiplied(amplitude, noise)


class HeldImplicitPath(HeldPath):
    """Under the implicit scheme a step's end is known only to the solver's tolerance, which a nudge would not
    exceed by much. So the end is held still too, and what changes is the residual of its equation."""

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.ascontiguousarray(self.segment.states[1:].T)

    def drift_arguments(self) -> tuple[Times, np.ndarray]:
        return self.stage_times(at_ends=True), self._ends

    @cached_property
    def drift_duals(self) -> np.ndarray:
        return self.noise_duals * [transition.dt for transition in self.transitions]

    @cached_property
    def explicit_duals(self) -> np.ndarray:
        return self.noise_duals + self.duals.guided.T

    def change(self, nudged: Stepper, x0_transition: StagedTransition | None) -> float:
        transitions = self.segment.guide.transitions(nudged, x0_transition)
        duals = np.array([self.duals.guided.T, self.noise_duals, self.duals.stage_states[1:].T])
        return float(np.vdot(duals, self._equations(nudged, transitions) - self._own_equations))

    @cached_property
    def _own_equations(self) -> np.ndarray:
        return self._equations(self.stepper, self.transitions)

    def _equations(self, stepper: Stepper, transitions: list[Any]) -> np.ndarray:
        """Three blocks: the loads, the right sides less the left sides, and the ends with their Dirichlet
        values."""
        nonlinear = stepper.nonlinear_part()
        loads, gaps, ends = blocks = np.empty((3, *self.states.shape))
        for transition, steps in runs(transitions):
            times, dt = self.times[steps], transition.dt
            loads[:, steps] = transition.load(nonlinear, times, self.states[:, steps])
            ends[:, steps] = transition.with_boundary_values(times + dt, self._ends[:, steps])
            left = transition.left_side(nonlinear, transition.whole(times), ends[:, steps])
            gaps[:, steps] = loads[:, steps] + self._noise(stepper, transition, steps) - left
        return blocks


def runs(transitions: list[Any], stages: int = 1) -> Iterator[tuple[Any, slice]]:
    """Consecutive steps with the same transition, and their columns in a block with `stages` for each."""
    first = 0
    for transition, alike in groupby(transitions):
        count = stages * len(list(alike))
        yield transition, slice(first, first + count)
        first += count
