"""Tapers that cut the covariances between distant nodes and sensors."""

import numpy as np
import scipy.sparse as sp

from ..runtime.parallel import total
from .space import Space


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """A correlation function of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 2."""
    outer = np.clip(r, 1, 2)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], outer) - 2 / (3 * outer)
    return np.where(r < 1, np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r), np.where(r < 2, far, 0))


class Taper:
    """It vanishes beyond the distance `radius`."""

    def __init__(self, space: Space, radius: float) -> None:
        self._space, self._radius, self._periods = space, radius, space.geometry.periods
        self._nodes = np.empty((space.size, len(self._periods)))
        for index, component in enumerate(space.components):
            self._nodes[component.rows] = space.nodes(index)

    def __call__(self, rows: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """For these sensors: the factors (row, sensor) and (sensor, sensor)."""
        centres = self._centres(abs(rows))
        return self._between(self._nodes, centres), self._between(centres, centres)

    def _centres(self, weights: sp.csr_array) -> np.ndarray:
        comm, turns = self._space.comm, 2 * np.pi / np.where(self._periods > 0, self._periods, 1)
        plain = (
            total(comm, weights @ self._nodes) / np.maximum(total(comm, weights.sum(axis=1)), 1e-300)[:, None]
        )
        circular = np.angle(total(comm, weights @ np.exp(1j * turns * self._nodes))) / turns
        return np.where(self._periods > 0, circular, plain)

    def _between(self, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Along a periodic axis the distance is the chord's, which keeps the taper positive definite."""
        offsets, periods = points[:, None] - centres, np.where(self._periods > 0, self._periods, 1)
        offsets = np.where(self._periods > 0, periods / np.pi * np.sin(np.pi * offsets / periods), offsets)
        return gaspari_cohn(2 * np.linalg.norm(offsets, axis=2) / self._radius)
