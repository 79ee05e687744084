"""One step of a path: a transition at a time, with the conditioning that a guide may put on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .conditioning import Conditioning, LocalConditioning
from .transition import AffineDrift, Transition


@dataclass(frozen=True)
class Step:
    """`lifts`, `tangent` and `adjoint` are those of the transition, at this step's time."""

    time: float  # at its start
    transition: Transition
    conditioning: Conditioning | LocalConditioning | None = None
    amplitude: np.ndarray | None = None  # the values of G that the conditioning assumes

    @cached_property
    def lifts(self) -> np.ndarray | None:
        return None if self.transition.lifts is None else self.transition.lifts(float(self.time))

    @property
    def lift(self) -> np.ndarray | None:
        """What the stand-in for the step's end adds to `solve u`, or None if that is zero."""
        return None if self.lifts is None else self.lifts[-1]

    def tangent(self, drift: AffineDrift, states: np.ndarray) -> np.ndarray:
        return self.transition.tangent(drift, float(self.time), states)

    def adjoint(self, drift: AffineDrift, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.transition.adjoint(drift, float(self.time), duals)
