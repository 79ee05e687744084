"""Weighted means and variances, accumulated in constant memory."""

import numpy as np
from mpi4py import MPI

from ..fem.space import Space
from ..runtime.parallel import total
from ..runtime.state import Stateful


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

    def pooled(self, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance over all the ranks."""
        weight = comm.allreduce(self.weight)
        mean = total(comm, self.mean * (self.weight / weight))
        return mean, total(comm, self.squares + self.weight * self._at_nodes(self.mean - mean) ** 2) / weight
