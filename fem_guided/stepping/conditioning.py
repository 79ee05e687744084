"""What a guide does to a step: it shifts the noise, and adds to the log weight.

A `Conditioning` is dense. A `LocalConditioning` has a sparse field for each sensor, and says at which dofs
its weight arises. `runtime/c/conditioning.h` has both in C.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..linalg.halo import SharedRows
from ..linalg.node import Node, external_node, sparse_node
from ..runtime.parallel import total
from .averages import OpenSensors
from .transition import Transition


@dataclass(frozen=True)
class Conditioning:
    """With `η = noise b`, `a = basisᵀ u` and `p = basisᵀ η`, a step becomes

    k = target[0] + target[1:]ᵀ [s, shift] + gains[0]ᵀ a + gains[1]ᵀ p
    x⁺ = end(u + η + pushedᵀ k)
    log weight += constant − kᵀ (p + gains[2]ᵀ k)

    `s` is what the `open_sensors` have seen so far, if there are any.
    `shift` is how far the parameters that the guide follows are from the values that it was made for.
    With `G`, the step's `amplitude` multiplies `η` in `p`, and the particle's own `G` does `η + pushedᵀ k`.
    """

    basis: np.ndarray
    pushed: np.ndarray
    gains: np.ndarray
    target: np.ndarray
    constant: float
    open_sensors: OpenSensors | None = None

    @property
    def rank(self) -> int:
        return self.target.shape[1]

    def guiding_term(
        self, u: np.ndarray, eta: np.ndarray, averages: np.ndarray, shift: np.ndarray, comm: MPI.Comm
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is added to the noise, and to the log weight."""
        a, p = total(comm, np.stack([self.basis.T @ u, self.basis.T @ eta]))
        by_sensors, slopes = np.split(self.target[1:], [len(self.open_sensors or ())])
        target = self.target[0] + shift[: len(slopes)] @ slopes
        k = target[:, None] + self.gains[0].T @ a + self.gains[1].T @ p
        if self.open_sensors is not None:
            k += by_sensors.T @ total(comm, self.open_sensors.matrix @ averages)
        return self.pushed.T @ k, self.constant - (k * (p + self.gains[2].T @ k)).sum(axis=0)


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

    The noise `η = B b` comes from a source `b` with the covariance `S`, as in `Transition.placed_noise`:

    k = target − residual_gain (basis u + s) − noise_gain basis η
    v = Bᵀ basisᵀ k
    x⁺ = end(u + B (b + S v))
    log weight += constant − Σᵢ vᵢ (bᵢ + ½ (S v)ᵢ)

    `s` is what the sensors have averaged so far, if any do. `open_sensors` then has a row for every sensor.
    With `G`, `B` holds the step's `amplitude` in `k` and `v`, and the particle's own `G` in `x⁺`. A rank
    knows `k` only for the sensors that reach it, and sums only its own terms.
    """

    gains: LocalGains
    first_row: int  # of this step's, in the gains
    target: np.ndarray
    constant: float
    open_sensors: OpenSensors | None = None

    @property
    def rank(self) -> int:
        return len(self.target)

    @property
    def own_constant(self) -> float:
        """This rank's share."""
        return self.constant / self.gains.comm.size

    def guiding_term(
        self,
        transition: Transition,
        amplitude: np.ndarray | None,
        u: np.ndarray,
        w: np.ndarray,
        source: np.ndarray,
        averages: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is added to the noise `w`, and the log weight's terms by dof."""
        gains = self.gains
        rows = slice(self.first_row, self.first_row + self.rank)
        basis = gains.basis[rows]
        products = np.vstack([basis @ u, basis @ transition.multiplied(amplitude, w)])
        if self.open_sensors is not None:
            products[: self.rank] += self.open_sensors.matrix @ averages
        if gains.exchange is not None:
            gains.exchange(products, products)
        a, p = np.split(products, 2)
        k = self.target[:, None] - gains.residual_gain[rows] @ a - gains.noise_gain[rows] @ p
        to_source, source_covariance = transition.placed_noise
        v = to_source @ transition.seen_by_noise(amplitude, basis.T @ k)
        shift = source_covariance @ v
        if transition.root.at_dofs:
            return transition.noise @ shift, -v * (source + shift / 2)
        return shift, -v * (w + shift / 2)
