"""The matrix `k(ξᵢ, ξⱼ) wⱼ` of a kernel, in whichever form its structure makes cheapest.

On a uniform periodic interval it is a convolution. Elsewhere it is a sparse matrix of the entries that
matter. For a kernel of fixed width that would fill in as the mesh is refined, so a smooth kernel is then
evaluated on a coarse grid and interpolated, `W K Wᵀ`, in memory proportional to the nodes.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..runtime.parallel import everywhere
from .compiled import Circulant
from .linear import Diagonal, Linear, Sparse, product
from .space import Space

_GRID_POINTS = 8  # along each axis, in one interpolation stencil
_MOST_ENTRIES = 4e8  # on one rank


class KernelMatrix:
    def __init__(
        self,
        space: Space,
        component: int,
        kernel: Callable[..., np.ndarray],
        stationary: bool,
        tolerance: float,
    ) -> None:
        self.space, self.geometry, self.comm = space, space.geometry, space.comm
        self.kernel, self.stationary, self.tolerance = kernel, stationary, tolerance
        self.nodes, self.weights = (
            space.nodes(component),
            space.node_weights[space.components[component].rows],
        )
        self.all_nodes = np.concatenate(self.comm.allgather(self.nodes))

    def build(self) -> Linear:
        """The matrix at the present values of the kernel's Constants."""
        ring = self.space.ring
        if self.stationary and ring is not None:
            values = self._between(self.nodes[ring[:1]], self.nodes[ring])
            self._check(np.isfinite(values).all())
            return Circulant(ring, self._significant(values, abs(values).max()) * self.weights.mean())
        radius, peak = self._reach()
        spacing = self._grid_spacing(radius, peak) if self.stationary else None
        if spacing is None:
            return product(self._entries(self.nodes, self.all_nodes, radius, peak), Diagonal(self.weights))
        indices, weights = self._stencils(self.nodes, spacing)
        # Only grid points that some node uses take part.
        low, high = np.min(self._stencils(self.geometry.bounds, spacing)[0]), 2**20
        flat = np.ravel_multi_index(tuple(np.moveaxis(indices - low, 2, 0)), (high,) * len(spacing))
        used = np.unique(np.concatenate(self.comm.allgather(np.unique(flat))))
        cells = np.column_stack(np.unravel_index(used, (high,) * len(spacing))) + low
        grid = self.geometry.bounds[0] + cells * spacing
        own = np.array_split(grid, self.comm.size)[self.comm.rank]
        starts = np.arange(0, flat.size + 1, flat.shape[1])
        rows = sp.csr_array(
            (weights.ravel(), np.searchsorted(used, flat).ravel(), starts), (len(flat), len(grid))
        )
        spread = Sparse.from_rows(rows, len(own), self.comm)
        return product(spread, self._entries(own, grid, radius, peak), spread.T, Diagonal(self.weights))

    def _between(self, points: np.ndarray, sources: np.ndarray) -> np.ndarray:
        if self.stationary:
            return self.kernel(self.geometry.wrapped(points - sources))
        return self.kernel(points, sources)

    def _significant(self, values: np.ndarray, peak: float) -> np.ndarray:
        return np.where(abs(values) <= self.tolerance * peak, 0, values)

    def _check(self, finite: np.bool_ | bool) -> None:
        if not everywhere(self.comm, finite):
            raise ValueError(
                "the kernel is not finite at some pair of nodes; it must be finite at offset 0 too"
            )

    def _reach(self) -> tuple[float, float]:
        """The distance beyond which the kernel is negligible, and its largest value."""
        if not self.stationary:
            return np.inf, 0.0
        geometry, (lower, upper) = self.geometry, self.geometry.bounds
        extent = np.where(geometry.periods > 0, geometry.periods / 2, upper - lower)
        count = int(min(2 * len(self.all_nodes) ** (1 / len(extent)) + 20, 1e6 ** (1 / len(extent)) / 2))
        axes = np.meshgrid(*(np.arange(-count, count + 1) * length / count for length in extent))
        offsets = np.column_stack([axis.ravel() for axis in axes])
        values = abs(self.kernel(offsets))
        self._check(np.isfinite(values).all())
        distances = np.linalg.norm(offsets[values > self.tolerance * values.max()], axis=1)
        return float(distances.max(initial=0) + np.linalg.norm(extent) / count), values.max()

    def _tree(self, points: np.ndarray) -> KDTree:
        periods = self.geometry.periods
        if not periods.any():
            return KDTree(points)
        box = np.where(periods > 0, periods, 100 * np.ptp(self.geometry.bounds))
        return KDTree(np.minimum((points - self.geometry.bounds[0]) % box, np.nextafter(box, 0)), boxsize=box)

    def _neighbours(self, sources: np.ndarray, radius: float) -> float:
        """The mean number of sources within reach of one of them."""
        sample = sources[:: len(sources) // 200 + 1]
        return self._tree(sample).count_neighbors(self._tree(sources), radius) / len(sample)

    def _entries(self, points: np.ndarray, sources: np.ndarray, radius: float, peak: float) -> Sparse:
        tree, neighbours = self._tree(sources), self._neighbours(sources, radius)
        if (entries := neighbours * len(sources)) > _MOST_ENTRIES * self.comm.size:
            raise MemoryError(
                f"this kernel needs {entries:.1e} entries. Raise its tolerance, smooth any kink in it, "
                "or distribute the mesh over more ranks"
            )
        blocks, finite = [], True
        for chunk in np.array_split(points, int(len(points) * neighbours / 1e6) + 1):
            pairs = self._tree(chunk).sparse_distance_matrix(tree, radius, output_type="ndarray")
            values = self._between(chunk[pairs["i"]], sources[pairs["j"]])
            finite &= bool(np.isfinite(values).all())
            block = sp.csr_array(
                (self._significant(values, peak), (pairs["i"], pairs["j"])), (len(chunk), len(sources))
            )
            block.eliminate_zeros()
            blocks.append(block)
        self._check(finite)
        return Sparse.from_rows(sp.vstack(blocks), len(points), self.comm)

    def _stencils(self, points: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lagrange interpolation from the grid: indices (point, stencil, axis) and weights (point,
        stencil)."""
        position = (points - self.geometry.bounds[0]) / spacing
        first = np.floor(position).astype(int) - (_GRID_POINTS // 2 - 1)
        knots = np.arange(_GRID_POINTS)
        gaps = (position - first)[..., None] - knots
        basis = np.stack(
            [np.prod(np.delete(gaps, j, -1) / np.delete(j - knots, j), axis=-1) for j in knots], -1
        )
        steps = np.array(list(itertools.product(knots, repeat=len(spacing))))
        return first[:, None] + steps, np.prod(
            [basis[:, a, steps[:, a]] for a in range(len(spacing))], axis=0
        )

    def _grid_spacing(self, radius: float, peak: float) -> np.ndarray | None:
        """The coarsest grid that meets the tolerance, if it is cheaper than the sparse matrix."""
        dimension, count = self.geometry.dimension, len(self.all_nodes)
        direct = self._neighbours(self.all_nodes, radius)
        volume = self.comm.allreduce(self.weights.sum())
        sample = np.random.default_rng(0)
        points = self.geometry.bounds[0] + radius * sample.random((300, dimension))
        sources = (
            points
            - radius * sample.uniform(-1, 1, points.shape) * np.linspace(0, 1, len(points))[:, None] ** 2
        )
        exact = self._between(points, sources)
        for spacing in radius / 4 / 1.2 ** np.arange(40.0)[:, None] * np.ones(dimension):
            share = volume / spacing.prod() / count
            if 2 * _GRID_POINTS**dimension + direct * share**2 > direct / 2:
                break
            (left, a), (right, b) = self._stencils(points, spacing), self._stencils(sources, spacing)
            offsets = self.geometry.wrapped(
                ((left[:, :, None] - right[:, None]) * spacing).reshape(-1, dimension)
            )
            values = self.kernel(offsets).reshape(len(points), a.shape[1], -1)
            if abs(np.einsum("pi,pij,pj->p", a, values, b) - exact).max() <= self.tolerance * peak:
                return spacing
        return None
