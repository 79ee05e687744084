"""A step, and the conditioning that a guide may put on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..algebra.node import Node, sparse_node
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


@dataclass(frozen=True, eq=False)
class LocalGains:
    """The matrices of consecutive steps under a `LocalConditioning`, each step's rows below the last's."""

    basis: sp.csr_array  # a row for each sensor
    residual_gain: sp.csr_array
    noise_gain: sp.csr_array

    @cached_property
    def nodes(self) -> tuple[Node, Node, Node]:
        """For the compiled loop."""
        return sparse_node(self.basis), sparse_node(self.residual_gain), sparse_node(self.noise_gain)


@dataclass(frozen=True)
class LocalConditioning:
    """The same step for a sparse basis, with a term of the log weight at each dof.

    The noise `η = B b` comes from a source `b` with the covariance `S`, as in `Scheme.placed_noise`:

    k = target − residual_gain basis u − noise_gain basis η
    v = Bᵀ basisᵀ k
    x⁺ = solve (u + B (b + S v)) + lift
    log weight += constant − Σᵢ vᵢ (bᵢ + ½ (S v)ᵢ)

    With `G`, `B` holds the step's `amplitude` in `k` and `v`, and the particle's own `G` in `x⁺`.
    """

    gains: LocalGains
    first_row: int  # of this step's, in the gains
    target: np.ndarray
    constant: float

    @property
    def rank(self) -> int:
        return len(self.target)

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + self.rank)


@dataclass(frozen=True)
class Step:
    time: float  # at its start
    scheme: Scheme
    conditioning: Conditioning | LocalConditioning | None = None
    amplitude: np.ndarray | None = None  # the values of G that the conditioning assumes

    @cached_property
    def lift(self) -> np.ndarray | None:
        return None if self.scheme.lift is None else self.scheme.lift(float(self.time))
