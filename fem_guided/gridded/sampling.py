"""From a Function to the points of a grid, some of which may lie outside the mesh."""

import numpy as np
import scipy.sparse as sp

from ..fem.functionals import located_rows
from ..fem.location import locate
from ..fem.space import Space
from ..runtime.parallel import digest

_TOLERANCE = 1e-3  # of a cell: a grid's edge in single precision misses the mesh's by less


class Sampling:
    """The places of points in the mesh of a space. `inside` says, on every rank, which points have one."""

    def __init__(self, space: Space, points: np.ndarray, on_sphere: bool) -> None:
        if space.comm.size > 1 and len(set(space.comm.allgather(digest(points)))) > 1:
            raise ValueError("the grid or the points must be the same on every rank")
        is_placed = ~np.isnan(points).any(axis=1)
        self._located = locate(space, points[is_placed], _TOLERANCE, on_sphere)
        self._numbers = np.cumsum(is_placed) - 1  # of the points, among those that have coordinates
        self.inside = is_placed.copy()
        self.inside[is_placed] = self._located.ranks >= 0

    def rows(self, space: Space, component: int, which: np.ndarray) -> sp.csr_array:
        """A row for each of the points `which`, with the columns that this rank owns."""
        located = self._located.take(self._numbers[which])
        return located_rows(space, located, np.full(len(located.ranks), component))
