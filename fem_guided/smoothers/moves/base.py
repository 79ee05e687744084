"""What a move is, and the Metropolis step and the adaptation that moves share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...runtime.random import Stream
from ...runtime.state import Stateful
from ..settings import ChainSettings
from ..target import ChainState, TargetDensity

_TARGET_ACCEPTANCE = 0.234


@dataclass(frozen=True)
class Iteration:
    number: int
    adapting: bool  # during burn-in; afterwards nothing may adapt
    stream: Stream  # for noise; a new move takes a child of its own
    generator: np.random.Generator  # for single numbers; the moves share it
    history: np.ndarray  # the parameters' values at the earlier iterations


@dataclass(frozen=True)
class Outcome:
    state: ChainState  # the candidate if it was accepted, and otherwise the old state
    chance: float
    accepted: bool


def metropolis(state: ChainState, candidate: ChainState, uniform: float, log_ratio: float = 0.0) -> Outcome:
    """`log_ratio` holds what the acceptance ratio has beside the paths' weights."""
    chance = math.exp(min(0.0, candidate.log_weight - state.log_weight + log_ratio))
    accepted = uniform < chance
    return Outcome(candidate if accepted else state, chance, accepted)


def log_adjustment(iteration: int, chance: float) -> float:
    """The change in the logarithm of a step size, after a proposal that had this chance of acceptance."""
    return (iteration + 1) ** (-2 / 3) * (chance - _TARGET_ACCEPTANCE)


class Move(Stateful, ABC):
    """`name` is its name in checkpoints, and `reported` are the names of its acceptance rates.

    A move sets `name`. Its `step` draws noise from `iteration.stream.child(self.name)`, so that no other move
    has the same, gets a candidate from `target.evaluate`, decides by `metropolis`, and calls `count`.
    It declares in `stored` whatever it adapts. `PcnMove` adds a step size that adapts.
    """

    name: str
    stored = {"tried": "tried", "accepted": "accepted"}

    def __init__(
        self, target: TargetDensity, settings: ChainSettings, reported: list[str] | None = None
    ) -> None:
        self.target = target
        self.reported = [self.name] if reported is None else reported
        self.tried = np.zeros(len(self.reported))
        self.accepted = np.zeros(len(self.reported))

    @classmethod
    def applies(cls, target: TargetDensity, settings: ChainSettings) -> bool:
        return True

    @abstractmethod
    def step(self, state: ChainState, iteration: Iteration) -> ChainState:
        """Return the chain's next state."""

    def count(self, iteration: Iteration, outcome: Outcome, which: np.ndarray | int = 0) -> None:
        if not iteration.adapting:
            self.tried[which] += 1
            self.accepted[which] += outcome.accepted

    def acceptance(self) -> dict[str, float]:
        return dict(zip(self.reported, self.accepted / np.maximum(self.tried, 1), strict=True))

    def betas(self) -> dict[str, float]:
        """The pCN step sizes that it has, by name."""
        return {}
