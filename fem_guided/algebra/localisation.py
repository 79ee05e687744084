"""Tapers that cut the covariances between distant nodes and sensors."""

import numpy as np
import scipy.sparse as sp

from ..runtime.parallel import total
from .space import Space


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """A correlation function of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 2."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.clip(r, 1, 2)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], outer) - 2 / (3 * outer)
    return np.where(r < 1, near, np.where(r < 2, far, 0))


class Taper:
    """The Gaspari–Cohn function of the distance, scaled to vanish beyond `radius`."""

    def __init__(self, space: Space, radius: float) -> None:
        self._space = space
        self._comm = space.comm
        self._radius = radius
        self._periodic = space.geometry.periods > 0
        self._periods = np.where(self._periodic, space.geometry.periods, 1)
        self._nodes = np.empty((space.nodal.size, space.geometry.dimension))
        for index, component in enumerate(space.nodal.components):
            self._nodes[component.rows] = space.nodal.nodes(index)

    def __call__(
        self, rows: sp.csr_array, cross: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For these sensors, the tapered covariances (time, row, sensor) and (sensor, sensor)."""
        space = self._space
        if not space.is_nodal:
            rows = sp.csr_array((space.from_nodal.T @ rows.T.toarray(order="C")).T)
        centres = self._centres(abs(rows))
        cross = space.nodal_values(cross) * self._between(self._nodes, centres)
        if not space.is_nodal:
            cross = np.array([space.from_nodal @ block for block in cross])
        return cross, covariance * self._between(centres, centres)

    def _centres(self, weights: sp.csr_array) -> np.ndarray:
        """Each sensor's weighted mean of the nodes. Along a periodic axis it is the circular mean."""
        moments = total(self._comm, weights @ self._nodes)
        masses = total(self._comm, weights.sum(axis=1))
        plain = moments / np.maximum(masses, 1e-300)[:, None]
        wavenumbers = 2 * np.pi / self._periods
        phases = total(self._comm, weights @ np.exp(1j * wavenumbers * self._nodes))
        circular = np.angle(phases) / wavenumbers
        return np.where(self._periodic, circular, plain)

    def _between(self, points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Along a periodic axis the distance is the chord's, which keeps the taper positive definite."""
        offsets = points[:, None] - centres
        chords = self._periods / np.pi * np.sin(np.pi * offsets / self._periods)
        distances = np.linalg.norm(np.where(self._periodic, chords, offsets), axis=2)
        return gaspari_cohn(2 * distances / self._radius)
