"""What a chain's pCN moves share: the kernel of `guides/pcn.py`, and a step size `β` that adapts."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from ...guides import pcn
from ...runtime.random import Stream
from ..settings import ChainSettings
from ..target import ChainState, TargetDensity
from .base import Iteration, Move, log_adjustment

FIRST_BETA = 0.2


def candidates(
    state: ChainState, beta: float, stream: Stream, labels: np.ndarray, only: Literal["x0", "steps"]
) -> Iterator[ChainState]:
    """A pCN proposal from this state for each label. Their paths are run as one block."""
    parameters = state.parameters
    count = len(labels)
    old = (parameters.base_states(count), state.x0_noise.repeat(count, 0), state.noise.repeat(count, 0))
    with parameters.model.in_force():
        new = pcn.propose(parameters.proposal, *old, stream, labels, beta, only=only, record="extra")
    for j in range(count):
        yield ChainState(new.noise[j : j + 1], new.x0_noise[j : j + 1], parameters, new.paths.particle(j))


def adapted_beta(beta: float, iteration: Iteration, chance: float) -> float:
    """The step size after a proposal that had this chance of acceptance. It changes only during burn-in."""
    if not iteration.adapting:
        return beta
    return min(1.0, beta * math.exp(log_adjustment(iteration.number, chance)))


class PcnMove(Move):
    """A move with one step size `beta`, which adapts unless the user has given it."""

    stored = {"beta": "beta"}

    def __init__(self, target: TargetDensity, settings: ChainSettings, beta: float | None) -> None:
        super().__init__(target, settings)
        self.adapts = beta is None
        self.beta = beta or FIRST_BETA

    def adapt(self, iteration: Iteration, chance: float) -> None:
        if self.adapts:
            self.beta = adapted_beta(self.beta, iteration, chance)

    def betas(self) -> dict[str, float]:
        return {self.name: self.beta}
