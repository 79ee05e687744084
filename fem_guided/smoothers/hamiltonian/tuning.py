"""What Hamiltonian moves adapt during burn-in. Each chain has its own step size, and its group shares the
rest.

Burn-in is cut into windows. At the end of each, the metric becomes the covariance of the parameters within
the chains, and the duration becomes the one that moved the slowest parameter furthest for a gradient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_ACCEPTANCE = 0.85
_QUARTER_TURN = math.pi / 2  # it replaces the noise altogether
_MOST_STEPS = 64
_WINDOW_ENDS = (0.05, 0.11, 0.2, 0.35, 0.55, 0.8)  # as shares of the burn-in
_SHORTEST_WINDOW = 8
_LONG_DURATION = 2 * math.pi
_LEAST_GAIN = 1.0  # a squared jump, in variances
_AMPLE_GAIN = 1.5
_DURATIONS = _QUARTER_TURN * 1.2 ** np.arange(15.0)  # up to 20


def window_ends(burn_in: int) -> list[int]:
    ends = [0]
    for share in _WINDOW_ENDS:
        if round(share * burn_in) - ends[-1] >= _SHORTEST_WINDOW:
            ends.append(round(share * burn_in))
    return ends[1:]


@dataclass
class IntegratorStep:
    """The integrator's step. A Robbins–Monro iteration adapts its logarithm, and averages the iterates."""

    present: float = 0.3
    averaged: float = 0.3
    count: float = 0

    def adapt(self, chance: float) -> None:
        self.count += 1
        self.present = min(self.present * math.exp((chance - _ACCEPTANCE) / self.count**0.6), _QUARTER_TURN)
        self.averaged *= (self.present / self.averaged) ** self.count**-0.75

    def used(self, adapting: bool) -> float:
        return self.present if adapting else self.averaged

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
        times = step_size * np.arange(steps + 1)
        reached = times[-1] >= _DURATIONS
        for sums, column in zip(self.sums.T, squares.T, strict=True):
            sums[reached] += np.interp(_DURATIONS[reached], times, column)
        self.counts[reached] += 1


@dataclass(frozen=True)
class Metric:
    """`root rootᵀ` is the inverse of the parameters' mass. Trajectories last about `duration`."""

    root: np.ndarray
    duration: float

    @classmethod
    def first(cls, variances: np.ndarray, will_adapt: bool) -> "Metric":
        """The first trajectories are long, since the parameters may have far to go."""
        is_long = will_adapt and len(variances) > 0
        return cls(np.diag(np.sqrt(variances)), _LONG_DURATION if is_long else _QUARTER_TURN)

    def steps(self, step_size: float, stretch: float) -> int:
        return min(max(round(stretch * self.duration / step_size), 1), _MOST_STEPS)

    def adapted(self, draws: np.ndarray, jumps: Sequence[Jumps], carried: np.ndarray) -> "Metric":
        """The metric that recent draws (chain, iteration, parameter) and the same chains' jumps suggest.
        `carried` marks the parameters that have no other move."""
        size = draws.shape[2]
        if not size:
            return self
        deviations = (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, size)
        count = len(deviations) - len(draws)
        covariance = deviations.T @ deviations / count
        old = np.square(self.root).sum(axis=1)
        variances = np.maximum(covariance.diagonal(), old / 10)  # the chains may have stood still
        share = count / (count + 5 * size)
        root = np.linalg.cholesky(share * covariance + np.diag(variances - share * covariance.diagonal()))
        if not carried.any():
            return Metric(root, _QUARTER_TURN)
        sums = np.sum([own.sums for own in jumps], axis=0)
        counts = np.sum([own.counts for own in jumps], axis=0)
        return Metric(root, _best_duration((sums / variances)[:, carried], counts, self.duration))


def _best_duration(sums: np.ndarray, counts: np.ndarray, present: float) -> float:
    """Short jumps to and fro look efficient, and get nowhere. So only durations count that make a draw
    nearly independent of the last. While there is none, trajectories grow."""
    # Squared jumps of twice the variance are those of independent draws.
    gains = np.minimum(sums / np.maximum(counts, 1)[:, None], 2).min(axis=1)
    gains[counts < counts.max() / 5] = 0
    if gains.max() < _LEAST_GAIN:
        return min(2 * present, _LONG_DURATION)
    serves = gains >= min(_AMPLE_GAIN, 0.9 * gains.max())
    efficiency = gains / (4 - gains) / _DURATIONS
    return float(_DURATIONS[serves][efficiency[serves].argmax()])
