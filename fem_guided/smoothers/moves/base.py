"""What a move is, and the Metropolis step that moves share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...runtime.random import Stream
from ...runtime.store import Arrays
from ..settings import ChainSettings
from ..target import State, Target


@dataclass(frozen=True)
class Iteration:
    number: int
    adapting: bool  # during burn-in; afterwards nothing may adapt
    stream: Stream  # for noise; a new move takes a child of its own
    generator: np.random.Generator  # for single numbers; the moves share it
    history: np.ndarray  # the parameters' values at the earlier iterations


@dataclass(frozen=True)
class Outcome:
    state: State  # the candidate if it was accepted, and otherwise the old state
    chance: float
    accepted: bool


def metropolis(state: State, candidate: State, uniform: float, log_ratio: float = 0.0) -> Outcome:
    """`log_ratio` holds what the acceptance ratio has beside the paths' weights."""
    chance = math.exp(min(0.0, candidate.log_weight - state.log_weight + log_ratio))
    accepted = uniform < chance
    return Outcome(candidate if accepted else state, chance, accepted)


class Move(ABC):
    """`name` is its name in checkpoints, and `reported` are the names of its acceptance rates.

    A move sets `name`. Its `step` draws noise from `iteration.stream.child(self.name)`, so that no other move
    has the same, gets a candidate from `target.evaluate`, decides by `metropolis`, and calls `count`.
    `PcnMove` adds a step size that adapts.
    """

    name: str

    def __init__(self, target: Target, settings: ChainSettings, reported: list[str] | None = None) -> None:
        self.target = target
        self.reported = [self.name] if reported is None else reported
        self.tried = np.zeros(len(self.reported))
        self.accepted = np.zeros(len(self.reported))

    @classmethod
    def applies(cls, target: Target, settings: ChainSettings) -> bool:
        return True

    @abstractmethod
    def step(self, state: State, iteration: Iteration) -> State:
        """Return the chain's next state."""

    def count(self, iteration: Iteration, outcome: Outcome, which: np.ndarray | int = 0) -> None:
        if not iteration.adapting:
            self.tried[which] += 1
            self.accepted[which] += outcome.accepted

    def acceptance(self) -> dict[str, float]:
        return dict(zip(self.reported, self.accepted / np.maximum(self.tried, 1), strict=True))

    def betas(self) -> dict[str, float]:
        """Its pCN step size, if it has one."""
        return {}

    def arrays(self) -> Arrays:
        """For a checkpoint. A move adds whatever it adapts."""
        return {"tried": self.tried, "accepted": self.accepted}

    def restore(self, arrays: Arrays) -> None:
        self.tried = arrays["tried"]
        self.accepted = arrays["accepted"]
