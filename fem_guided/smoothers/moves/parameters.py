"""What the paper's Algorithm 5 adds to Algorithm 4: a Metropolis move of the parameters."""

import math

import numpy as np

from ..settings import ChainSettings
from ..target import ChainState, TargetDensity
from .base import Iteration, Move, Outcome, metropolis
from .random_walks import Walk, make_walk


def update_parameters(
    target: TargetDensity, state: ChainState, walk: Walk, block: int, generator: np.random.Generator
) -> tuple[Outcome, np.ndarray]:
    """Algorithm 5, step 3: update `θ | X₀, V`. It also returns which parameters the proposal changed."""
    old = state.parameters

    # (i) θ′ ~ q(· | θ)
    with old.model.in_force():  # a user's kernel may read the parameters
        values, log_ratio = walk.propose(block, old.values, generator)
    uniform = generator.random()
    changed = np.flatnonzero(values != old.values)
    log_priors = old.log_priors.copy()
    log_priors[changed] = [target.priors.log_density(j, values[j]) for j in changed.tolist()]
    log_ratio = log_ratio + log_priors.sum() - old.log_priors.sum()

    # (ii) If A or Q depend on θ, solve for the guide again. Outside the prior's support nothing is computed.
    new = target.moved(old, values, log_priors, old.field_noise) if log_ratio > -math.inf else None

    # (iii), (iv) Weigh the path Γ_θ′(X₀, V), and accept or reject.
    if new is None:
        return Outcome(state, chance=0.0, accepted=False), changed
    return metropolis(state, target.evaluate(state.noise, state.x0_noise, new), uniform, log_ratio), changed


class ParameterMove(Move):
    name = "parameters"
    stored = {"walk": "walk"}

    def __init__(self, target: TargetDensity, settings: ChainSettings) -> None:
        super().__init__(target, settings, reported=target.priors.names)
        self.walk = make_walk(target.priors, settings.proposal)

    @classmethod
    def applies(cls, target: TargetDensity, settings: ChainSettings) -> bool:
        return bool(target.priors.names)

    def step(self, state: ChainState, iteration: Iteration) -> ChainState:
        for block in self.walk.blocks():
            outcome, changed = update_parameters(self.target, state, self.walk, block, iteration.generator)
            self.count(iteration, outcome, changed)
            if iteration.adapting:
                self.walk.adapt(block, iteration.number, outcome.chance, iteration.history)
            state = outcome.state
        return state
