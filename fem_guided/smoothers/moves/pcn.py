"""What the two preconditioned Crank–Nicolson moves share: a step size `β`."""

import numpy as np

from ...runtime.store import Arrays
from ..adaptation import StepSize
from ..settings import ChainSettings
from ..target import Target
from .base import Move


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
