"""Sensors in groups, or colours, whose members are too far apart to overlap.

A local operator can act on the sum of a group's fields, which is then cut apart again. So its cost grows with
the number of colours, which the area does not change, and not with the number of sensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..fem.geometry import search_tree
from ..fem.places import DofPositions
from ..linalg.halo import SharedRows

_NEGLIGIBLE = 5e-4  # of a field's peak in the same species


@dataclass(frozen=True)
class Rows:
    """The entries of a sparse matrix, row by row. Many small ones are cheaper so than as SciPy's."""

    values: np.ndarray
    columns: np.ndarray
    lengths: np.ndarray


def stacked(parts: Sequence[Rows], columns: int) -> sp.csr_array:
    """Put these blocks one below the other."""
    lengths = np.concatenate([part.lengths for part in parts])
    values = np.concatenate([part.values for part in parts])
    indices = np.concatenate([part.columns for part in parts])
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    return sp.csr_array((values, indices, starts), shape=(len(lengths), columns))


class Colouring:
    """Sensors whose fields do not overlap share a colour, and blocks have a column for each colour. The
    fields must vanish beyond `reach` from their sensor."""

    def __init__(self, places: DofPositions, sensors: np.ndarray, reach: float) -> None:
        self.places = places
        self.sensors = sensors
        self.colours = _greedy_colours(sensors, 2 * reach)
        self.count = int(self.colours.max()) + 1

    def summed(self, fields: sp.csr_array) -> np.ndarray:
        """The coloured block of fields (sensor, row)."""
        sensors = np.repeat(np.arange(fields.shape[0]), np.diff(fields.indptr))
        positions = fields.indices.astype(np.int64) * self.count + self.colours[sensors]
        return np.bincount(positions, fields.data, fields.shape[1] * self.count).reshape(-1, self.count)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """For each point and colour, the nearest sensor of that colour."""
        columns = []
        for colour in range(self.count):
            members = np.flatnonzero(self.colours == colour)
            if len(members) == 1:
                columns.append(np.full(len(points), members[0]))
            else:
                columns.append(members[search_tree(self.sensors[members]).query(points)[1]])
        return np.column_stack(columns)

    @cached_property
    def _cut(self) -> "_Cut":
        return _Cut(self.nearest(self.places.dofs).ravel(), self.places, len(self.sensors), self.count)

    def split(self, block: np.ndarray) -> Rows:
        """The fields (sensor, row), without their negligible entries."""
        cut = self._cut
        values = block.ravel()[cut.order]
        sizes = abs(values)
        peaks = np.maximum.reduceat(sizes, cut.species_starts) if len(sizes) else sizes
        if cut.shared is not None:  # or else a rank far from a sensor would keep the tail of its field
            cut.shared.combine(peaks.reshape(-1, 1), MPI.MAX)
        kept = np.flatnonzero(sizes > np.repeat(_NEGLIGIBLE * peaks, cut.species_lengths))
        lengths = np.diff(np.searchsorted(kept, cut.sensor_starts))
        return Rows(values[kept], cut.rows[kept], lengths)


class _Cut:
    """The entries of a coloured block, ordered by the sensor that owns them and then by species."""

    def __init__(self, owners: np.ndarray, places: DofPositions, sensors: int, colours: int) -> None:
        groups = owners * len(places.space.species) + np.repeat(places.species, colours)
        self.order = np.argsort(groups, kind="stable")
        self.rows = (self.order // colours).astype(np.int32)
        self.sensor_starts = np.searchsorted(owners[self.order], np.arange(sensors + 1))
        self.species_starts = np.flatnonzero(np.diff(groups[self.order], prepend=-1))
        self.species_lengths = np.diff(self.species_starts, append=len(groups))
        self.shared = None
        if places.comm.size > 1:
            held = np.bincount(groups, minlength=sensors * len(places.space.species)) > 0
            self.shared = SharedRows(held, places.comm)


def _greedy_colours(points: np.ndarray, separation: float) -> np.ndarray:
    """Each point takes the first colour that none within `separation` has."""
    if not np.isfinite(separation):
        return np.arange(len(points))
    colours = np.full(len(points), -1)
    for index, neighbours in enumerate(search_tree(points).query_ball_point(points, separation)):
        taken = np.zeros(len(neighbours) + 2, dtype=bool)
        taken[np.minimum(colours[neighbours], len(neighbours))] = True
        colours[index] = taken.argmin()
    return colours
