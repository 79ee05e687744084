"""How step sizes adapt during burn-in."""

import math

TARGET_ACCEPTANCE = 0.234
_FIRST_BETA = 0.2


def log_adjustment(iteration: int, chance: float) -> float:
    """The change in the logarithm of a step size, after a proposal that had this chance of acceptance."""
    return (iteration + 1) ** (-2 / 3) * (chance - TARGET_ACCEPTANCE)


class StepSize:
    """The `β` of a pCN move: the user's, or else one that adapts."""

    def __init__(self, given: float | None) -> None:
        self.adapts = given is None
        self.beta = given or _FIRST_BETA

    def adapt(self, iteration: int, chance: float) -> None:
        if self.adapts:
            self.beta = min(1.0, self.beta * math.exp(log_adjustment(iteration, chance)))
