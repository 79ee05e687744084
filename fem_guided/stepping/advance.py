"""The one propagation that simulation, filters and samplers all use."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..runtime.events import logged
from ..runtime.parallel import total
from .compiled_loop import Table
from .stepper import Stepper
from .steps import Step

_BLOWN_UP = 1e150  # for the sum of squares of a state


class Steps:
    """Consecutive steps."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = steps

    @cached_property
    def _table(self) -> Table:
        return Table(self.steps)

    @logged("propagate")
    @np.errstate(all="ignore")
    def advance(
        self,
        stepper: Stepper | None,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        record: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states (record, row, particle) and log weights (record, particle) after each number of steps in
        `record`, which increases strictly and may begin with 0. Without a stepper there is no drift.

        A particle that blows up gets the state 0 and the log weight −∞.
        """
        states, logs = np.empty((len(record), *start.shape)), np.zeros((len(record), start.shape[1]))
        if record[0] == 0:
            states[0] = start
        if not self.steps or not start.shape[1]:
            return states, logs
        if noise.shape != (start.shape[1], len(self.steps), self.steps[0].scheme.noise.shape[1]):
            raise ValueError(f"noise of shape {noise.shape} does not fit these steps")
        slots = np.full(len(self.steps) + 1, -1, dtype=np.int64)
        slots[record] = np.arange(len(record))
        if stepper is not None and stepper.compiled_terms is not None and self._table.usable:
            start = np.ascontiguousarray(start, dtype=float)
            self._table.advance(stepper.compiled_terms, shift, start, noise, slots[1:], states, logs)
        else:
            self._general(stepper, shift, start, noise, slots[1:], states, logs)
        dead = self._blown_up(states[-1]) | ~np.isfinite(logs[-1])
        if dead.any():
            states[:, :, dead], logs[:, dead] = 0, -np.inf
        return states, logs

    def _blown_up(self, block: np.ndarray) -> np.ndarray:
        return ~(total(self.steps[0].scheme.space.comm, np.einsum("ip,ip->p", block, block)) < _BLOWN_UP)

    def _general(
        self,
        stepper: Stepper | None,
        shift: np.ndarray,
        x: np.ndarray,
        noise: np.ndarray,
        slots: np.ndarray,
        states: np.ndarray,
        logs: np.ndarray,
    ) -> None:
        log_weight = np.zeros(x.shape[1])
        for index, (step, slot) in enumerate(zip(self.steps, slots, strict=True)):
            scheme, c = step.scheme, step.conditioning
            u, eta = scheme.explicit @ x, scheme.noise @ noise[:, index].T.astype(float, order="C")
            if stepper is not None and stepper.terms:
                u += scheme.drift_weight * stepper.drift(step.time, x)
            if c is not None:
                a, p = total(scheme.space.comm, np.stack([c.basis.T @ u, c.basis.T @ eta]))
                target = c.target[0] + shift[: len(c.target) - 1] @ c.target[1:]
                k = target[:, None] + c.gains[0].T @ a + c.gains[1].T @ p
                log_weight += c.constant - (k * (p + c.gains[2].T @ k)).sum(axis=0)
                u += c.pushed.T @ k
            u += eta
            dead = self._blown_up(u)  # an iterative solver would fail on them
            u[:, dead], log_weight[dead] = 0, -np.inf
            x = scheme.solve @ u
            if scheme.lift is not None:
                x += scheme.lift[:, None]
            if slot >= 0:
                states[slot], logs[slot] = x, log_weight
