"""What is near what, for the localised filters: the radius, the patches and the tapers."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..algebra.patches import Patches
from ..algebra.places import Places, gaspari_cohn, tapers
from ..data.datum import Datum
from ..runs.problem import Setup
from ..runtime import checks

KALMAN_REACH = 2.2  # a Kalman update can use sensors so many times as far away as weights can
_NEIGHBOURS = {1: 6, 2: 24, 3: 48}  # by the dimension: the sensors within about three spacings
_CORRELATION_AT_RADIUS = 0.3
_PROBES = 6
_BLOCK_NODES = 512


def checked_localisation(localisation: Any) -> float | str | None:
    if localisation is None or (isinstance(localisation, str) and localisation == "auto"):
        return localisation
    if isinstance(localisation, (str, bool)):
        raise ValueError(f'localisation must be a radius, "auto" or None, not {localisation!r}')
    return checks.positive("localisation", localisation)


class TaperBlock(NamedTuple):
    """The tapers (node, sensor) between some nodes and the sensors that reach any of them."""

    rows: slice
    sensors: np.ndarray
    tapers: np.ndarray


class Neighbourhoods:
    """Around one set of sensors. Tapers are Gaspari–Cohn functions that vanish at `radius`."""

    def __init__(self, places: Places, sensors: np.ndarray, radius: float, patches: Patches | None = None):
        self.places = places
        self.sensors = sensors
        self.radius = radius
        self._patches = patches
        self._blocks: dict[tuple[int, int], list[TaperBlock]] = {}

    @cached_property
    def patches(self) -> Patches:
        return self._patches or Patches(self.places, self.sensors, self.radius / 4, self.radius / 2)

    @cached_property
    def for_kalman(self) -> "Neighbourhoods":
        """Wider ones around the same patches."""
        return Neighbourhoods(self.places, self.sensors, KALMAN_REACH * self.radius, self.patches)

    @cached_property
    def fine(self) -> "Neighbourhoods":
        """The same, with patches close enough to stand for every dof."""
        spacing = self.radius / 8
        patches = Patches(self.places, self.sensors, spacing, spacing)
        return Neighbourhoods(self.places, self.sensors, self.radius, patches)

    @cached_property
    def patches_to_dofs(self) -> sp.csr_array:
        return tapers(self.patches.centres, self.places.dofs, self.radius)

    @cached_property
    def patches_to_sensors(self) -> sp.csr_array:
        return tapers(self.patches.centres, self.sensors, self.radius)

    @cached_property
    def sensor_unity(self) -> sp.csr_array:
        return self.patches.unity_at(self.sensors)

    def nodes_to_sensors(self, share: slice) -> list[TaperBlock]:
        """The tapers of a run of this rank's nodes, which the blocks number from its start."""
        key = share.start, share.stop
        if key not in self._blocks:
            nodes = self.places.nodes[share]
            groups = (slice(first, first + _BLOCK_NODES) for first in range(0, len(nodes), _BLOCK_NODES))
            self._blocks[key] = [self._block(nodes, rows) for rows in groups]
        return self._blocks[key]

    def _block(self, nodes: np.ndarray, rows: slice) -> TaperBlock:
        distances = cdist(nodes[rows], self.sensors)
        sensors = np.flatnonzero(distances.min(axis=0) < self.radius)
        return TaperBlock(rows, sensors, np.maximum(gaspari_cohn(2 * distances[:, sensors] / self.radius), 0))

    @cached_property
    def between_sensors(self) -> np.ndarray:
        return tapers(self.sensors, self.sensors, self.radius).toarray()


class Localisation:
    """Gives each observation its neighbourhoods, and keeps them for as long as the sensors stay.

    With the radius "auto", it is `stretch` times what suits the weights of so many particles.
    """

    def __init__(self, setup: Setup, radius: float | str, particles: int, stretch: float = 1.0) -> None:
        self.setup = setup
        self.places = Places(setup.space)
        self._radius = radius
        self._stretch = stretch * max(particles / 100, 1) ** 0.25  # so that it tends to the exact filter
        self._last: Neighbourhoods | None = None

    def around(self, datum: Datum) -> Neighbourhoods:
        sensors = self.places.of(datum.rows)
        if self._last is None or not np.array_equal(self._last.sensors, sensors):
            radius = self._radius
            if isinstance(radius, str):
                radius = self._stretch * max(
                    self._holding_neighbours(sensors), self._noise_reach(datum, sensors)
                )
            self._last = Neighbourhoods(self.places, sensors, radius)
        return self._last

    def _holding_neighbours(self, sensors: np.ndarray) -> float:
        """The distance within which a typical sensor has enough others."""
        distinct = np.unique(np.round(sensors / self.places.diameter, 9), axis=0) * self.places.diameter
        if len(distinct) == 1:
            return 4 * self.places.diameter
        dimension = self.setup.space.mesh.topological_dimension
        wanted = _NEIGHBOURS[dimension]
        found = min(wanted, len(distinct) - 1)
        distances = KDTree(distinct).query(distinct, [found + 1])[0]
        return float(np.median(distances)) * (wanted / found) ** (1 / dimension)

    def _noise_reach(self, datum: Datum, sensors: np.ndarray) -> float:
        """The distance over which a step's noise is correlated with what the sensors see."""
        scheme = self.setup.stepper.schemes.at(self.setup.dt)
        probes = np.unique(np.linspace(0, len(sensors) - 1, _PROBES).astype(int))
        fields = scheme.solve.T @ datum.rows[probes].T.toarray(order="C")
        covariances = scheme.solve @ scheme.load_covariance(None, fields)
        return self.places.reach(covariances, sensors[probes], _CORRELATION_AT_RADIUS)
