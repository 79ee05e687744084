"""What is near what, for the localised filters: the radius, the patches and the tapers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ..data.datum import Datum
from ..fem.geometry import search_tree
from ..fem.places import DofPositions, gaspari_cohn, tapers
from ..runs.problem import Setup
from ..runtime import checks
from .patches import Patches

KALMAN_REACH = 2.2  # times the guessed radius of the weights: the guess for a Kalman update
_NEIGHBOURS = {1: 6, 2: 24, 3: 48}  # by the dimension: the sensors within about three spacings
_CORRELATION_AT_RADIUS = 0.3
_PROBES = 6
_BLOCK_NODES = 512
_KEPT_RADII = 4
_WIDE = 0.25  # of the radius: the extent from which a sensor is wide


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


@dataclass(frozen=True, eq=False)
class SensorPlaces:
    """Each sensor sees what lies within its extent of its centre.

    One whose extent is a good part of the radius is wide. Its taper starts at the edge of what it sees.
    """

    places: DofPositions
    centres: np.ndarray
    extents: np.ndarray

    @cached_property
    def nearest(self) -> np.ndarray:
        """For each sensor, the closest other one, if there is another."""
        own = np.arange(len(self.centres))
        if len(own) == 1:
            return own
        pairs = search_tree(self.centres).query(self.centres, 2)[1]
        return np.where(pairs[:, 0] == own, pairs[:, 1], pairs[:, 0])

    def margins(self, radius: float) -> np.ndarray:
        return np.where(self.extents > _WIDE * radius, self.extents, 0)

    def tapers_at(self, points: np.ndarray, radius: float, sensors: Any = slice(None)) -> np.ndarray:
        """The dense matrix (point, sensor), for some of the sensors or all."""
        distances = np.maximum(cdist(points, self.centres[sensors]) - self.margins(radius)[sensors], 0)
        return np.maximum(gaspari_cohn(2 * distances / radius), 0)

    def sparse_tapers_at(self, points: np.ndarray, radius: float) -> sp.csr_array:
        matrix = tapers(points, self.centres, radius)
        wide = np.flatnonzero(self.margins(radius))
        if not len(wide):
            return matrix
        block = sp.coo_array(self.tapers_at(points, radius, wide))
        return matrix.maximum(sp.csr_array((block.data, (block.row, wide[block.col])), matrix.shape))


class Neighbourhoods:
    """The patches and the tapers around one set of sensors. The tapers are Gaspari–Cohn functions that vanish
    at `radius`."""

    def __init__(self, sensors: SensorPlaces, radius: float, patches: Patches | None = None) -> None:
        self.places = sensors.places
        self.sensors = sensors
        self.radius = radius
        self._patches = patches
        self._blocks: dict[tuple[int, int], list[TaperBlock]] = {}
        self._other: Neighbourhoods | None = None

    @cached_property
    def patches(self) -> Patches:
        return self._patches or Patches(self.places, self.sensors.centres, self.radius / 4, self.radius / 2)

    @property
    def has_wide_sensors(self) -> bool:
        return bool(self.sensors.margins(self.radius).any())

    def with_radius(self, radius: float) -> "Neighbourhoods":
        """Return neighbourhoods with another radius around the same patches."""
        if radius == self.radius:
            return self
        if self._other is None or self._other.radius != radius:
            self._other = Neighbourhoods(self.sensors, radius, self.patches)
        return self._other

    @cached_property
    def fine(self) -> "Neighbourhoods":
        """The same neighbourhoods, with patches close enough to stand for every dof."""
        spacing = self.radius / 8
        patches = Patches(self.places, self.sensors.centres, spacing, spacing)
        return Neighbourhoods(self.sensors, self.radius, patches)

    @cached_property
    def patches_to_dofs(self) -> sp.csr_array:
        return tapers(self.patches.centres, self.places.dofs, self.radius)

    @cached_property
    def patches_to_sensors(self) -> sp.csr_array:
        return self.sensors.sparse_tapers_at(self.patches.centres, self.radius)

    @cached_property
    def sensor_unity(self) -> sp.csr_array:
        return self.patches.unity_at(self.sensors.centres)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The tapers (point, sensor)."""
        return self.sensors.tapers_at(points, self.radius)

    def nodes_to_sensors(self, share: slice) -> list[TaperBlock]:
        """The tapers of a run of this rank's nodes, which the blocks number from its start."""
        key = share.start, share.stop
        if key not in self._blocks:
            nodes = self.places.nodes[share]
            groups = (slice(first, first + _BLOCK_NODES) for first in range(0, len(nodes), _BLOCK_NODES))
            self._blocks[key] = [self._block(nodes, rows) for rows in groups]
        return self._blocks[key]

    def _block(self, nodes: np.ndarray, rows: slice) -> TaperBlock:
        distances = cdist(nodes[rows], self.sensors.centres)
        sensors = np.flatnonzero(distances.min(axis=0) < self.radius)
        return TaperBlock(rows, sensors, np.maximum(gaspari_cohn(2 * distances[:, sensors] / self.radius), 0))

    @cached_property
    def between_sensors(self) -> np.ndarray:
        """The tapers between the sensors. The matrix is positive definite unless some of them are wide."""
        one_way = self.sensors.sparse_tapers_at(self.sensors.centres, self.radius).toarray()
        return np.maximum(one_way, one_way.T)


class Localisation:
    """It gives each observation its neighbourhoods, and keeps them for as long as the sensors stay.

    `radius` is the user's setting. If it `widens`, the taper of a wide sensor starts at the edge of what that
    sensor sees. Otherwise one radius holds for every sensor.
    """

    def __init__(
        self, setup: Setup, places: DofPositions, particles: int, radius: float | str | None, *, widens: bool
    ) -> None:
        self.setup = setup
        self.places = places
        self.given_radius = radius if isinstance(radius, float) else None
        self._widens = widens
        self._has_warned = False
        self._stretch = max(particles / 100, 1) ** 0.25  # so that it tends to the exact filter
        self._datum: Datum | None = None
        self._sensors: SensorPlaces | None = None
        self._guess: float | None = None
        self._by_radius: dict[float, Neighbourhoods] = {}

    @property
    def widest(self) -> float:
        """The widest radius for the weights of unguided particles. If all the patches had the same weights, a
        resampled particle would be a copy everywhere, and the ensemble would soon span too few directions."""
        return self._stretch * self.places.diameter

    def sensors(self, datum: Datum) -> SensorPlaces:
        if self._sensors is None or datum is not self._datum:
            self._datum = datum
            centres = self.places.of(datum.footprint)
            if self._sensors is None or not np.array_equal(self._sensors.centres, centres):
                extents = self.places.extents(datum.footprint, centres)
                self._warn_if_cut_off(datum, extents)
                self._sensors = SensorPlaces(self.places, centres, extents * self._widens)
                self._guess = None
                self._by_radius = {}
        return self._sensors

    def _warn_if_cut_off(self, datum: Datum, extents: np.ndarray) -> None:
        radius = self.given_radius
        if radius is not None and extents.max() > radius and not self._has_warned:
            self._has_warned = True
            self.setup.ranks.warn(
                f"station {datum.stations[extents.argmax()]!r} sees places {extents.max():.3g} from its "
                f"centre, but the radius {radius:g} keeps its values from them. Use a wider radius, or "
                'localisation="auto"'
            )

    def around(self, datum: Datum, radius: float) -> Neighbourhoods:
        sensors = self.sensors(datum)
        near = self._by_radius.pop(radius, None) or Neighbourhoods(sensors, radius)
        self._by_radius = dict(list(self._by_radius.items())[1 - _KEPT_RADII :]) | {radius: near}
        return near

    def guess(self, datum: Datum) -> float:
        """A radius for the weights, from the sensors' spacing and the noise's range."""
        centres = self.sensors(datum).centres
        if self._guess is None:
            self._guess = self._stretch * max(
                self._holding_neighbours(centres), self._noise_reach(datum, centres)
            )
        return self._guess

    def _holding_neighbours(self, sensors: np.ndarray) -> float:
        """The distance within which a typical sensor has enough others."""
        distinct = np.unique(np.round(sensors / self.places.diameter, 9), axis=0) * self.places.diameter
        if len(distinct) == 1:
            return 4 * self.places.diameter
        dimension = self.places.dimension
        wanted = _NEIGHBOURS[dimension]
        found = min(wanted, len(distinct) - 1)
        distances = search_tree(distinct).query(distinct, [found + 1])[0]
        return float(np.median(distances)) * (wanted / found) ** (1 / dimension)

    def _noise_reach(self, datum: Datum, sensors: np.ndarray) -> float:
        """The distance over which a step's noise is correlated with what the sensors see."""
        transition = self.setup.stepper.operators.transition(self.setup.dt)
        probes = np.unique(np.linspace(0, len(sensors) - 1, _PROBES).astype(int))
        fields = transition.solve.T @ datum.footprint[probes].T.toarray(order="C")
        covariances = transition.solve @ transition.load_covariance(None, fields)
        return self.places.reach(covariances, sensors[probes], _CORRELATION_AT_RADIUS)
