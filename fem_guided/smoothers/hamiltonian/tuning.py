"""What Hamiltonian moves adapt during burn-in. Each chain has its own step size, and all share the rest.

Burn-in is cut into windows. At the end of each, the metric becomes the covariance of the parameters within
the chains, and the duration becomes the one that moved the slowest parameter furthest for a gradient.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...runtime.store import Arrays

_ACCEPTANCE = 0.8
_LONGEST_STEP = math.pi / 2  # it replaces the noise altogether
_MOST_STEPS = 64
_WINDOW_ENDS = (0.1, 0.2, 0.35, 0.55, 0.8)  # as shares of the burn-in
_SHORTEST_WINDOW = 8
_DURATIONS = 1.25 ** np.arange(-6.0, 15.0)  # from 0.26 to 23


def window_ends(burn_in: int) -> list[int]:
    ends = [0]
    for share in _WINDOW_ENDS:
        if round(share * burn_in) - ends[-1] >= _SHORTEST_WINDOW:
            ends.append(round(share * burn_in))
    return ends[1:]


@dataclass
class StepSize:
    """By a Robbins–Monro iteration on its logarithm, whose iterates are averaged."""

    present: float = 0.3
    averaged: float = 0.3
    count: float = 0

    def adapt(self, chance: float) -> None:
        self.count += 1
        self.present = min(self.present * math.exp((chance - _ACCEPTANCE) / self.count**0.6), _LONGEST_STEP)
        self.averaged *= (self.present / self.averaged) ** self.count**-0.75

    def restart(self) -> None:
        self.present = self.averaged
        self.count = 1


class Jumps:
    """The squared jumps of the parameters that trajectories would have made, had they had each duration."""

    def __init__(self, parameters: int) -> None:
        self.sums = np.zeros((len(_DURATIONS), parameters))
        self.counts = np.zeros(len(_DURATIONS))

    def add(self, step_size: float, steps: int, chances: list[float], jumps: list[np.ndarray]) -> None:
        """A trajectory that diverged has fewer `chances` than `steps`."""
        squares = np.zeros((steps + 1, self.sums.shape[1]))
        squares[1 : len(chances) + 1] = np.nan_to_num(np.array(chances)[:, None] * np.square(jumps))
        nearest = np.rint(_DURATIONS / step_size).astype(int)
        reached = (nearest > 0) & (nearest <= steps)
        self.sums[reached] += squares[nearest[reached]]
        self.counts[reached] += 1


@dataclass
class Shared:
    """`root rootᵀ` is the inverse of the parameters' mass. Trajectories last between a half and one and a
    half of `duration`."""

    root: np.ndarray
    duration: float = math.pi / 2

    def steps(self, step_size: float, uniform: float) -> int:
        return min(max(round((0.5 + uniform) * self.duration / step_size), 1), _MOST_STEPS)

    def adapt(self, draws: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
        """From recent draws (chain, iteration, parameter), and the sums of all the chains' `Jumps`."""
        size = draws.shape[2]
        deviations = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, size)
        count = len(deviations) - len(draws)
        covariance = deviations.T @ deviations / count
        old = np.square(self.root).sum(axis=1)
        variances = np.maximum(covariance.diagonal(), old / 10)  # the chains may have stood still
        share = count / (count + 5 * size)
        root = np.linalg.cholesky(share * covariance + np.diag(variances - share * covariance.diagonal()))
        seen = counts >= max(counts.max() / 5, 1)
        if seen.any():
            # Squared jumps of twice the variance are those of independent draws.
            gains = np.minimum(sums[seen] / counts[seen, None] / variances, 2).min(axis=1)
            efficiency = gains / (4 - gains) / _DURATIONS[seen]
            self.duration = max(float(_DURATIONS[seen][efficiency.argmax()]), math.pi / 2)
        self.root = root

    def arrays(self) -> Arrays:
        return {"root": self.root, "duration": np.array(self.duration)}
