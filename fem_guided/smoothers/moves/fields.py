"""A pCN move of each Function among the parameters. It acts on the source, as that of `X₀` does."""

import math

from ...learning.fields import UnknownField
from ..settings import ChainSettings
from ..target import ChainState, TargetDensity
from .base import Iteration, Move, Outcome, metropolis
from .pcn import FIRST_BETA, adapted_beta


def update_field(
    target: TargetDensity, state: ChainState, field: UnknownField, beta: float, iteration: Iteration
) -> Outcome:
    """Update the field, given the noise of the path, that of `X₀`, and the other parameters."""
    old = state.parameters

    # (i) z′ = √(1 − β²) z + β w
    noise = old.field_noise.copy()
    noise[field.rows] = math.sqrt(1 - beta**2) * noise[field.rows] + beta * field.draw(iteration.stream)
    uniform = iteration.generator.random()

    # (ii) If the field stands in the linear part, solve for the guide again.
    new = target.moved(old, old.values, old.log_priors, noise)

    # (iii) Weigh the path, and accept or reject.
    if new is None:
        return Outcome(state, chance=0.0, accepted=False)
    return metropolis(state, target.evaluate(state.noise, state.x0_noise, new), uniform)


class FieldMove(Move):
    name = "fields"
    stored = {"betas": "_betas"}

    def __init__(self, target: TargetDensity, settings: ChainSettings) -> None:
        super().__init__(target, settings, reported=target.fields.names)
        self._betas = [FIRST_BETA] * len(target.fields)

    @classmethod
    def applies(cls, target: TargetDensity, settings: ChainSettings) -> bool:
        return bool(target.fields)

    def step(self, state: ChainState, iteration: Iteration) -> ChainState:
        for j, field in enumerate(self.target.fields):
            outcome = update_field(self.target, state, field, self._betas[j], iteration)
            self.count(iteration, outcome, j)
            self._betas[j] = adapted_beta(self._betas[j], iteration, outcome.chance)
            state = outcome.state
        return state

    def betas(self) -> dict[str, float]:
        return dict(zip(self.reported, self._betas, strict=True))
