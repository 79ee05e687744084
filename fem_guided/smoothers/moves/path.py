"""The paper's Algorithm 3: a pCN move of the noise that drives the path."""

from collections.abc import Iterator

import numpy as np

from ...runtime.random import Stream
from ..settings import ChainSettings
from ..target import ChainState, TargetDensity
from .base import Iteration, Outcome, metropolis
from .pcn import PcnMove, candidates

_MOST_STEPS = 8  # in an iteration: one tile of the compiled loop
_BLOCK_BYTES = 2**25  # the largest path of which several proposals are held at once


def update_path(
    state: ChainState, beta: float, stream: Stream, labels: np.ndarray, uniforms: np.ndarray
) -> Iterator[Outcome]:
    """Algorithm 3: pCN steps, one for each label, up to the first that is accepted.

    Most are rejected, so all are proposed from the present path, in one block.
    """
    # (i), (ii) V′ = √(1 − β²) V + β W, and X′ = Γ(x₀, V′)
    proposed = candidates(state, beta, stream, labels, only="steps")

    # (iii) Accept with the chance Ψ(X′) / Ψ(X).
    for candidate, uniform in zip(proposed, uniforms, strict=True):
        outcome = metropolis(state, candidate, uniform)
        yield outcome
        if outcome.accepted:
            return


class PathMove(PcnMove):
    """If `β` adapts, an iteration takes about `1/β²` steps: the parameters mix no faster than the path."""

    name = "path"

    def __init__(self, target: TargetDensity, settings: ChainSettings) -> None:
        super().__init__(target, settings, settings.beta)
        problem = target.problem
        noise_bytes = 4 * problem.stepper.source.size * sum(interval.steps for interval in problem.intervals)
        small = noise_bytes + 8 * np.prod(problem.estimates_shape) <= _BLOCK_BYTES
        self._block = _MOST_STEPS if small and problem.stepper.has_compiled_drift else 1

    def step(self, state: ChainState, iteration: Iteration) -> ChainState:
        beta = self.beta
        count = min(round(beta**-2), _MOST_STEPS) if self.adapts else 1
        uniforms = iteration.generator.random(count)
        chances: list[float] = []
        while len(chances) < count:
            labels = np.arange(len(chances), count)[: self._block]
            for outcome in update_path(state, beta, iteration.stream, labels, uniforms[labels]):
                self.count(iteration, outcome)
                chances.append(outcome.chance)
                state = outcome.state
        self.adapt(iteration, float(np.mean(chances)))
        return state
