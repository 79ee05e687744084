"""Integrals of a likelihood whose peaks are too narrow for fixed nodes. Its logarithm still shows them."""

from collections.abc import Callable

import numpy as np

_MOST_PEAKS = 16
_REACH = 4  # nodes on each side of a peak, between which new ones are put
_FRACTIONS = (np.arange(32) + 0.5) / 32  # of that span
_ROUNDS = 10  # each brings the nodes at a peak 4 times closer


def refined(log_density: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Increasing `points` (sensor, node), with many more at the peaks. Those nearest the middle go first."""
    middle = points.mean(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        logs = log_density(points)
        is_peak = (logs[:, 1:-1] > logs[:, :-2]) & (logs[:, 1:-1] >= logs[:, 2:])
        count = min(is_peak.sum(axis=1).max(), _MOST_PEAKS)
        peaks = 1 + np.argsort(np.where(is_peak, abs(points[:, 1:-1] - middle), np.inf), axis=1)[:, :count]
        low = np.take_along_axis(points, np.maximum(peaks - _REACH, 0), axis=1)
        high = np.take_along_axis(points, np.minimum(peaks + _REACH, points.shape[1] - 1), axis=1)
        new = low[..., None] + (high - low)[..., None] * _FRACTIONS
        points = np.sort(np.hstack([points, new.reshape(len(points), -1)]), axis=1)
    return points
