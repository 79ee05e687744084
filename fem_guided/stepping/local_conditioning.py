"""The conditioning of a step on sparse fields, one for each sensor. `runtime/c/local_guide.h` has it in C."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..algebra.node import Node, external_node, sparse_node
from ..algebra.shared_rows import SharedRows
from .scheme import Scheme


class _Exchange:
    """Sums the sensors' products with `u`, and below them those with `η`, among the ranks that hold them."""

    def __init__(self, held: np.ndarray, comm: MPI.Comm) -> None:
        self._shared = SharedRows(np.tile(held, 2), comm)

    def __call__(self, products: np.ndarray, sums: np.ndarray) -> None:
        block = products[self._shared.numbers]
        self._shared.combine(block)
        sums[self._shared.numbers] = block


@dataclass(frozen=True, eq=False)
class LocalGains:
    """The matrices of consecutive steps under a `LocalConditioning`, each step's rows below the last's."""

    basis: sp.csr_array  # a row for each sensor, with this rank's columns
    residual_gain: sp.csr_array
    noise_gain: sp.csr_array
    comm: MPI.Comm

    @cached_property
    def exchange(self) -> _Exchange | None:
        """A rank takes part for the sensors whose fields reach it, and those that the gains tie to these."""
        if self.comm.size == 1:
            return None
        reaching = np.flatnonzero(np.diff(self.basis.indptr))
        held = np.zeros(self.residual_gain.shape[1], dtype=bool)
        held[reaching % len(held)] = True
        for gain in (self.residual_gain, self.noise_gain):
            held[gain[reaching].indices] = True
        return _Exchange(held, self.comm)

    @cached_property
    def nodes(self) -> tuple[Node, Node, Node, Node | None]:
        """For the compiled loop."""
        exchange = None if self.exchange is None else external_node((0, 0), self.exchange)
        return (
            sparse_node(self.basis),
            sparse_node(self.residual_gain),
            sparse_node(self.noise_gain),
            exchange,
        )


@dataclass(frozen=True)
class LocalConditioning:
    """The step of a `Conditioning` for a sparse basis, with a term of the log weight at each dof.

    The noise `η = B b` comes from a source `b` with the covariance `S`, as in `Scheme.placed_noise`:

    k = target − residual_gain basis u − noise_gain basis η
    v = Bᵀ basisᵀ k
    x⁺ = solve (u + B (b + S v)) + lift
    log weight += constant − Σᵢ vᵢ (bᵢ + ½ (S v)ᵢ)

    With `G`, `B` holds the step's `amplitude` in `k` and `v`, and the particle's own `G` in `x⁺`. A rank
    knows `k` only for the sensors that reach it, and sums only its own terms.
    """

    gains: LocalGains
    first_row: int  # of this step's, in the gains
    target: np.ndarray
    constant: float

    @property
    def rank(self) -> int:
        return len(self.target)

    @property
    def own_constant(self) -> float:
        """This rank's share."""
        return self.constant / self.gains.comm.size

    def guiding_term(
        self, scheme: Scheme, amplitude: np.ndarray | None, u: np.ndarray, w: np.ndarray, source: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is added to the noise `w`, and the log weight's terms by dof."""
        gains = self.gains
        rows = slice(self.first_row, self.first_row + self.rank)
        basis = gains.basis[rows]
        products = np.vstack([basis @ u, basis @ scheme.multiplied(amplitude, w)])
        if gains.exchange is not None:
            gains.exchange(products, products)
        a, p = np.split(products, 2)
        k = self.target[:, None] - gains.residual_gain[rows] @ a - gains.noise_gain[rows] @ p
        to_source, source_covariance = scheme.placed_noise
        v = to_source @ scheme.seen_by_noise(amplitude, basis.T @ k)
        shift = source_covariance @ v
        if scheme.root.at_dofs:
            return scheme.noise @ shift, -v * (source + shift / 2)
        return shift, -v * (w + shift / 2)
