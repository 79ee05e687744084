"""One step of a path: a transition at a time, with the conditioning that a guide may put on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .conditioning import Conditioning, LocalConditioning
from .transition import AffineDrift, Transition


@dataclass(frozen=True)
class Step:
    """A guide knows it only through its `stand_in`, whose `lifts`, `tangent` and `adjoint` it offers."""

    time: float  # at its start
    transition: Transition
    conditioning: Conditioning | LocalConditioning | None = None
    amplitude: np.ndarray | None = None  # the values of G that the conditioning assumes
    averaging: np.ndarray | None = None  # the weights of `averages.py`
    linearise: Callable[[], Transition] | None = None  # if the stand-in depends on the state

    @property
    def fields(self) -> int:
        """How many averages extend the state."""
        return 0 if self.averaging is None else self.averaging.shape[1]

    @property
    def stand_in(self) -> Transition:
        return self.transition if self.linearise is None else self.linearise()

    @cached_property
    def lifts(self) -> np.ndarray | None:
        lifts = self.stand_in.lifts
        return None if lifts is None else lifts(float(self.time))

    @property
    def lift(self) -> np.ndarray | None:
        """What the stand-in for the step's end adds to `solve u`, or None if that is zero."""
        return None if self.lifts is None else self.lifts[-1]

    def tangent(self, drift: AffineDrift, states: np.ndarray) -> np.ndarray:
        return self.stand_in.tangent(drift, float(self.time), states)

    def adjoint(self, drift: AffineDrift, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.stand_in.adjoint(drift, float(self.time), duals)
