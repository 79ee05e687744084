"""The particles' family tree over a whole run, in one number for each particle.

Every resampler returns sorted ancestors, so the descendants of any earlier particle have consecutive labels.
The tree is therefore known from the generation in which each particle's line parted from its neighbour's.
"""

import math

import numpy as np

from ..runtime.state import Stateful

_FEWEST_FAMILIES = 3.0  # a generation with fewer says nothing more of the evidence's variance
_MOST_OPEN_GENERATIONS = 24  # older ones add more noise than information


class Genealogy(Stateful):
    """Generation 0 is the first particles, and each resampling makes the next. A family is the descendants
    of one particle. Weights are normalised, and in the order of the labels.

    The variance of the log evidence is that of Lee and Whiteley: it grows with the chance that two
    particles are of one family, beyond what the resampler causes by itself. Each generation's part in it is
    settled before its families die out, as with the fixed lag of Olsson and Douc. That estimate is noisy, and
    may be negative. So it is never put below what the weights would cause if all particles were independent.
    """

    stored = {
        "generation": "generation",
        "parted": "_parted",
        "oldest_open": "_oldest_open",
        "settled_variance": "_settled_variance",
        "least_variance": "_least_variance",
    }

    def __init__(self, size: int) -> None:
        self.size = size
        self.generation = 0
        self._parted = np.zeros(size - 1, dtype=int)  # the first generation with an ancestor for each of two
        self._oldest_open = 0
        self._settled_variance = 0.0
        self._least_variance = 0.0

    def add(self, ancestors: np.ndarray, weights: np.ndarray) -> None:
        """A resampling of particles that had these weights."""
        self._settle(weights)
        self._least_variance += self._if_independent(weights)
        self.generation += 1
        parted = np.full(self.size - 1, self.generation)
        differ = np.flatnonzero(np.diff(ancestors))
        if len(differ):
            parted[differ] = np.minimum.reduceat(self._parted[: ancestors[-1]], ancestors[differ])
        self._parted = parted
        shares = np.bincount(ancestors) / self.size
        self._settled_variance += self._log_apart(shares) - self._log_apart(weights)

    def first_labels(self, generation: int) -> np.ndarray:
        """Return the first label of each family that goes back to this generation."""
        return np.flatnonzero(np.concatenate([[True], self._parted <= generation]))

    def family_weights(self, generation: int, weights: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights, self.first_labels(generation))

    def families(self, generation: int, weights: np.ndarray) -> float:
        """Their effective number."""
        return float(1 / np.square(self.family_weights(generation, weights)).sum())

    def log_evidence_variance(self, weights: np.ndarray) -> float:
        at_first = self._log_apart(np.full(self.size, 1 / self.size))
        now = self._log_apart(self.family_weights(self._oldest_open, weights))
        least = self._least_variance + self._if_independent(weights)
        return max(self._settled_variance + at_first - now, least)

    def _if_independent(self, weights: np.ndarray) -> float:
        return float(np.square(weights - 1 / self.size).sum())

    def _settle(self, weights: np.ndarray) -> None:
        while self._oldest_open < self.generation:
            is_recent = self.generation - self._oldest_open < _MOST_OPEN_GENERATIONS
            if is_recent and self.families(self._oldest_open, weights) >= _FEWEST_FAMILIES:
                return
            older = self.family_weights(self._oldest_open, weights)
            self._oldest_open += 1
            younger = self.family_weights(self._oldest_open, weights)
            self._settled_variance += self._log_apart(younger) - self._log_apart(older)

    def _log_apart(self, shares: np.ndarray) -> float:
        """Return the logarithm of the chance that two draws fall into different shares."""
        return math.log(max(1 - shares @ shares, 0.5 / self.size))
