"""A step, and the conditioning that a guide may put on it."""

from dataclasses import dataclass

import numpy as np

from .schemes import Scheme


@dataclass(frozen=True)
class Conditioning:
    """With `η = noise b`, `a = basisᵀ u` and `p = basisᵀ η`, a step becomes

    k = target[0] + target[1:]ᵀ shift + gains[0]ᵀ a + gains[1]ᵀ p
    x⁺ = solve (u + η + pushedᵀ k) + lift
    log weight += constant − kᵀ (p + gains[2]ᵀ k)

    `shift` is how far the parameters that the guide follows are from the values that it was made for.
    """

    basis: np.ndarray
    pushed: np.ndarray
    gains: np.ndarray
    target: np.ndarray
    constant: float


@dataclass(frozen=True)
class Step:
    time: float  # at its start
    scheme: Scheme
    conditioning: Conditioning | None = None
