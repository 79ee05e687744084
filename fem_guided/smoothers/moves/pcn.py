"""What the two preconditioned Crank–Nicolson moves share: a step size `β`."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from ...guides import pcn
from ...runtime.random import Stream
from ...runtime.store import Arrays
from ..adaptation import StepSize
from ..settings import ChainSettings
from ..target import State, Target
from .base import Move


def candidates(
    state: State, beta: float, stream: Stream, labels: np.ndarray, only: Literal["x0", "steps"]
) -> Iterator[State]:
    """A pCN proposal from this state for each label. Their paths are run as one block."""
    parameters = state.parameters
    count = len(labels)
    old = (parameters.base_states(count), state.x0_noise.repeat(count, 0), state.noise.repeat(count, 0))
    with parameters.model.in_force():
        new = pcn.propose(parameters.proposal, *old, stream, labels, beta, only=only, record="extra")
    for j in range(count):
        yield State(new.noise[j : j + 1], new.x0_noise[j : j + 1], parameters, new.paths.particle(j))


class PcnMove(Move):
    def __init__(self, target: Target, settings: ChainSettings, beta: float | None) -> None:
        super().__init__(target, settings)
        self.step_size = StepSize(beta)

    def betas(self) -> dict[str, float]:
        return {self.name: self.step_size.beta}

    def arrays(self) -> Arrays:
        return {**super().arrays(), "beta": np.array(self.step_size.beta)}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self.step_size.beta = arrays["beta"].item()
