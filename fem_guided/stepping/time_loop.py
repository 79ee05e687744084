"""The time loop for blocks of particles, which simulation, filters and pCN chains all use.

Hamiltonian chains need the gradient of a path's weight too, and take the loops of `sweeps.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..runtime.events import logged
from ..runtime.parallel import total
from .averages import begin_step, end_step
from .compiled_loop import Nonlinearity, PackedSteps
from .conditioning import Conditioning, LocalConditioning
from .step import Step
from .stepper import Stepper
from .transition import Transition

_BLOWN_UP = 1e150  # for the sum of squares of a state


class Steps:
    """Consecutive steps."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = steps
        self._last: tuple[object, Nonlinearity | None] | None = None

    @cached_property
    def _packed(self) -> PackedSteps:
        return PackedSteps(self.steps)

    @cached_property
    def _has_local_weights(self) -> bool:
        """Whether the loop gives each rank's share of the log weights. Kinds of conditioning do not mix."""
        return any(isinstance(step.conditioning, LocalConditioning) for step in self.steps)

    def with_transitions(self, transitions: Mapping[float, Transition], are_compiled: bool) -> "Steps":
        """The same steps and guide, with another model's transition for each step size. If both models
        `are_compiled`, only the packed steps are changed, which is much quicker."""
        if not are_compiled or not self.steps:
            return Steps(
                [
                    replace(step, transition=transitions[step.transition.dt], linearise=None)
                    for step in self.steps
                ]
            )
        new = Steps(self.steps)
        vars(new).update(
            _packed=self._packed.with_transitions(transitions), _has_local_weights=self._has_local_weights
        )
        return new

    def compiled(self, stepper: Stepper) -> Nonlinearity | None:
        """`F` and `G` at these steps, or None if the compiled loop cannot take them or the steps."""
        terms = (stepper.drift_in_time, stepper.amplitude_in_time)
        if self._last is None or self._last[0] != terms:
            is_compiled = stepper.space.compiled and self._packed.usable
            self._last = terms, self._packed.nonlinearity(stepper) if is_compiled else None
        return self._last[1]

    @logged("propagate")
    @np.errstate(all="ignore")
    def advance(
        self,
        stepper: Stepper,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        record: np.ndarray,
        by_dof: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (record, row, particle) and log weights (record, particle) after each number of steps in
        `record`, which increases strictly and may begin with 0. The states are extended if the steps average.

        A particle that blows up gets the state 0 and the log weight −∞. Under a `LocalConditioning` the log
        weight has a term at each dof: these are added to the block `by_dof`, if it is given.
        """
        states = np.empty((len(record), *start.shape))
        logs = np.zeros((len(record), start.shape[1]))
        if record[0] == 0:
            states[0] = start
        if not self.steps or not start.shape[1]:
            return states, logs
        if noise.shape != (start.shape[1], len(self.steps), self.steps[0].transition.noise.shape[1]):
            raise ValueError(f"noise of shape {noise.shape} does not fit these steps")
        # Where the state after each number of steps is recorded, or −1.
        slots = np.full(len(self.steps) + 1, -1, dtype=np.int64)
        slots[record] = np.arange(len(record))
        nonlinearity = self.compiled(stepper)
        if nonlinearity is not None:
            start = np.ascontiguousarray(start, dtype=float)
            self._packed.advance(nonlinearity, shift, start, noise, slots[1:], states, logs, by_dof)
        else:
            self._general(stepper, shift, start, noise, slots[1:], states, logs, by_dof)
        if self._has_local_weights:
            logs = total(stepper.space.comm, logs)
        dead = self._blown_up(states[-1]) | ~np.isfinite(logs[-1])
        if dead.any():
            states[:, :, dead] = 0
            logs[:, dead] = -np.inf
        return states, logs

    def _blown_up(self, block: np.ndarray) -> np.ndarray:
        squares = total(self.steps[0].transition.space.comm, np.einsum("ip,ip->p", block, block))
        return ~(squares < _BLOWN_UP)  # true of NaN too

    def _general(
        self,
        stepper: Stepper,
        shift: np.ndarray,
        x: np.ndarray,
        noise: np.ndarray,
        slots: np.ndarray,
        states: np.ndarray,
        logs: np.ndarray,
        by_dof: np.ndarray | None,
    ) -> None:
        """The time loop for any operators. It fills `states` and `logs`."""
        size = stepper.space.size
        x, averages = x[:size], x[size:].copy()
        fields = averages.reshape(self.steps[0].fields, *x.shape)
        nonlinear = stepper.nonlinear_part()
        alive = np.ones(x.shape[1], dtype=bool)
        log_weight = np.zeros(x.shape[1])
        for index, (step, slot) in enumerate(zip(self.steps, slots, strict=True)):
            transition = step.transition
            begin_step(step.averaging, x, fields)
            u = _where(alive, partial(transition.load, nonlinear, step.time), x)
            source = noise[:, index].T.astype(float, order="C")
            w = transition.noise @ source
            if isinstance(step.conditioning, Conditioning):
                eta = transition.multiplied(step.amplitude, w)
                push, log_ratio = step.conditioning.guiding_term(
                    u, eta, averages, shift, transition.space.comm
                )
                w += push
                log_weight += log_ratio
            elif step.conditioning is not None:
                push, terms = step.conditioning.guiding_term(
                    transition, step.amplitude, u, w, source, averages
                )
                w += push
                log_weight += step.conditioning.own_constant + terms.sum(axis=0)
                if by_dof is not None:
                    by_dof += terms
            if stepper.amplitude is not None and transition.multiplier is not None:
                w = transition.multiplier.times(stepper.amplitude(step.time, x), w)
            u += w
            alive &= ~self._blown_up(u)
            x = _where(alive, partial(transition.end, nonlinear, step.time), u, x)
            alive &= ~self._blown_up(x)
            log_weight[~alive] = -np.inf
            end_step(step.averaging, x, fields)
            if slot >= 0:
                states[slot, :size] = x
                states[slot, size:] = averages
                logs[slot] = log_weight


def _where(alive: np.ndarray, function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    """The function of these columns of the blocks, and 0 in the others, on which a solver would fail."""
    if alive.all():
        return function(*blocks)
    result = np.zeros(blocks[0].shape)
    if alive.any():
        result[:, alive] = function(*(np.ascontiguousarray(block[:, alive]) for block in blocks))
    return result
