"""What the paper's Algorithm 4 adds to Algorithm 3: a pCN move of `X₀`."""

from ..settings import ChainSettings
from ..target import ONE_LABEL, ChainState, TargetDensity
from .base import Iteration, Outcome, metropolis
from .pcn import PcnMove, candidates


def update_initial_state(state: ChainState, beta: float, iteration: Iteration) -> Outcome:
    """Algorithm 4, step 2: update `X₀ | V`. It acts on the noise of `X₀`, so that any mean is right."""
    # (i), (ii) X₀′ = √(1 − β₀²) X₀ + β₀ z, and its weight ρ(X₀′) g(0, X₀′) Ψ(Γ(X₀′, V))
    (candidate,) = candidates(state, beta, iteration.stream, ONE_LABEL, only="x0")

    # (iii) Accept or reject.
    return metropolis(state, candidate, iteration.generator.random())


class InitialStateMove(PcnMove):
    name = "x0"

    def __init__(self, target: TargetDensity, settings: ChainSettings) -> None:
        super().__init__(target, settings, settings.beta0)

    @classmethod
    def applies(cls, target: TargetDensity, settings: ChainSettings) -> bool:
        return target.problem.start.source is not None

    def step(self, state: ChainState, iteration: Iteration) -> ChainState:
        outcome = update_initial_state(state, self.beta, iteration)
        self.count(iteration, outcome)
        self.adapt(iteration, outcome.chance)
        return outcome.state
