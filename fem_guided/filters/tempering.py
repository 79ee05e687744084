"""The settings of the paper's Algorithm 2."""

from dataclasses import dataclass

from ..runtime import checks


@dataclass(frozen=True)
class Tempering:
    """Bring each observation in by stages, with resampling and pCN moves after each. The defaults are the
    paper's.

    moves: pCN steps for each particle in each stage.
    beta: their size; None adapts it to the acceptance rate.
    ess: each stage lets the effective sample size fall to this fraction.
    max_stages: after so many the rest of the observation comes in at once, with a warning.
    """

    moves: int = 30
    beta: float | None = 0.1
    ess: float = 0.75
    max_stages: int = 200

    def __post_init__(self) -> None:
        checks.count("moves", self.moves, 0)
        checks.count("max_stages", self.max_stages)
        checks.fraction("ess", self.ess, zero=False, one=False)
        if self.beta is not None:
            checks.fraction("beta", self.beta, zero=False)
