"""Weighted means and variances, accumulated in constant memory."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..fem.space import Space
from ..runtime.parallel import total
from ..runtime.state import Stateful

_ROUNDING = 1e-20  # of a variance, against the largest


class Moments(Stateful):
    """The moments of a state at `count` times. Chan's update keeps a small variance beside a large mean.

    The mean is of the state's coefficients, and the variance of its values at the nodes of `space.nodal`.
    """

    stored = {"weight": "weight", "mean": "mean", "squares": "squares"}

    def __init__(self, space: Space, count: int) -> None:
        self._at_nodes = space.nodal_values
        self._mesh = space.comm
        self.weight = 0.0
        self.mean = np.zeros((count, space.size))
        self.squares = np.zeros((count, space.nodal.size))

    def add(self, samples: np.ndarray, weights: np.ndarray) -> None:
        """Samples lie along the last axis."""
        added = float(weights.sum())
        if added > 0:
            mean = samples @ (weights / added)
            if len(weights) > 1:
                self.squares += self._at_nodes(samples - mean[..., None]) ** 2 @ weights
            self._shift(added, mean)

    def merge(self, other: "Moments") -> None:
        if other.weight:
            self.squares += other.squares
            self._shift(other.weight, other.mean)

    def _shift(self, added: float, mean: np.ndarray) -> None:
        gap = mean - self.mean
        self.squares += self._at_nodes(gap) ** 2 * (self.weight * added / (self.weight + added))
        self.weight += added
        self.mean += gap * (added / self.weight)

    def largest_rhat(self, own_chains: Sequence["Moments"], members: MPI.Comm) -> float:
        """Return the largest R-hat over the times, for chains that were all merged into their members'
        moments. It comes from the share of the variance that lies between the chains, averaged over the nodes
        that have any."""
        _, variance = self.pooled(members)
        squares = sum((chain.squares for chain in own_chains), np.zeros(variance.shape))
        within = total(members, squares) / members.allreduce(self.weight)
        varies = variance > _ROUNDING * self._mesh.allreduce(variance.max(initial=0), op=MPI.MAX)
        between = np.where(varies, 1 - within / np.where(varies, variance, 1), 0)
        sums, counts = total(self._mesh, np.array([between.sum(axis=1), varies.sum(axis=1)]))
        largest_share = np.max(sums / np.maximum(counts, 1))
        return float(max(1 - largest_share, _ROUNDING) ** -0.5)

    def pooled(self, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance over all the ranks."""
        weight = comm.allreduce(self.weight)
        mean = total(comm, self.mean * (self.weight / weight))
        return mean, total(comm, self.squares + self.weight * self._at_nodes(self.mean - mean) ** 2) / weight
