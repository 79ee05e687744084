"""A pCN move of each Function among the parameters. It acts on the source, as that of `X₀` does."""

import math

import numpy as np

from ...runtime.store import Arrays
from ..adaptation import StepSize
from ..fields import Field
from ..settings import ChainSettings
from ..target import State, Target
from .base import Iteration, Move, Outcome, metropolis


def update_field(target: Target, state: State, field: Field, beta: float, iteration: Iteration) -> Outcome:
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

    def __init__(self, target: Target, settings: ChainSettings) -> None:
        super().__init__(target, settings, reported=target.fields.names)
        self.step_sizes = [StepSize(None) for _ in target.fields]

    @classmethod
    def applies(cls, target: Target, settings: ChainSettings) -> bool:
        return bool(target.fields)

    def step(self, state: State, iteration: Iteration) -> State:
        for j, (field, step_size) in enumerate(zip(self.target.fields, self.step_sizes, strict=True)):
            outcome = update_field(self.target, state, field, step_size.beta, iteration)
            self.count(iteration, outcome, j)
            if iteration.adapting:
                step_size.adapt(iteration.number, outcome.chance)
            state = outcome.state
        return state

    def betas(self) -> dict[str, float]:
        return {name: size.beta for name, size in zip(self.reported, self.step_sizes, strict=True)}

    def arrays(self) -> Arrays:
        return {**super().arrays(), "betas": np.array([size.beta for size in self.step_sizes])}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        for size, beta in zip(self.step_sizes, arrays["betas"].tolist(), strict=True):
            size.beta = beta
