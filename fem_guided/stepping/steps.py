"""A step, and the conditioning that a guide may put on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .local_conditioning import LocalConditioning
from .scheme import Scheme


@dataclass(frozen=True)
class Conditioning:
    """With `η = noise b`, `a = basisᵀ u` and `p = basisᵀ η`, a step becomes

    k = target[0] + target[1:]ᵀ shift + gains[0]ᵀ a + gains[1]ᵀ p
    x⁺ = solve (u + η + pushedᵀ k) + lift
    log weight += constant − kᵀ (p + gains[2]ᵀ k)

    `shift` is how far the parameters that the guide follows are from the values that it was made for.
    With `G`, the step's `amplitude` multiplies `η` in `p`, and the particle's own `G` does `η + pushedᵀ k`.
    """

    basis: np.ndarray
    pushed: np.ndarray
    gains: np.ndarray
    target: np.ndarray
    constant: float

    @property
    def rank(self) -> int:
        return self.target.shape[1]


@dataclass(frozen=True)
class Step:
    time: float  # at its start
    scheme: Scheme
    conditioning: Conditioning | LocalConditioning | None = None
    amplitude: np.ndarray | None = None  # the values of G that the conditioning assumes

    @cached_property
    def lift(self) -> np.ndarray | None:
        return None if self.scheme.lift is None else self.scheme.lift(float(self.time))
