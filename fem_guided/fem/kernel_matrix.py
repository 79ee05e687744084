"""The matrix `k(ξᵢ, ξⱼ) wⱼ` of a kernel, in whichever form its structure makes cheapest.

On a uniform periodic interval it is a convolution. Elsewhere it is a sparse matrix of the entries that
matter. For a kernel of fixed width that would fill in as the mesh is refined, so a smooth kernel is then
evaluated on a coarse grid and interpolated, `W K Wᵀ`, in memory proportional to the nodes.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..linalg.compiled import Circulant
from ..linalg.halo import Halo
from ..linalg.linear import Diagonal, Linear, Sparse, product
from ..runtime.parallel import everywhere
from .geometry import Geometry, search_tree
from .space import Space

_GRID_POINTS = 8  # along each axis, in one interpolation stencil
_MOST_ENTRIES = 4e8  # on one rank
_GRID_SIDE = 2**20  # more points than any grid has along an axis
_RUNS = 32  # of consecutive points on a rank, which are fetched whole or not at all


@dataclass(frozen=True)
class _Reach:
    radius: float  # the distance beyond which the kernel is negligible
    peak: float  # its largest absolute value


@dataclass(frozen=True)
class _Stencils:
    """Lagrange interpolation from a grid to some points."""

    indices: np.ndarray  # of grid points, with the shape (point, stencil, axis)
    weights: np.ndarray  # (point, stencil)


class KernelMatrix:
    """The kernel between the nodes of one component, times the nodes' weights.

    `kernel` takes an array of offsets if it is `stationary`, and otherwise two arrays of points. `tolerance`
    is the error allowed in it, relative to its largest value.
    """

    def __init__(
        self,
        space: Space,
        component: int,
        kernel: Callable[..., np.ndarray],
        stationary: bool,
        tolerance: float,
    ) -> None:
        self.space = space
        self.geometry = space.geometry
        self.comm = space.comm
        self.kernel = kernel
        self.stationary = stationary
        self.tolerance = tolerance
        self.nodes = space.nodes(component)
        self.weights = space.node_weights[space.components[component].rows]
        self.count = self.comm.allreduce(len(self.nodes))

    def build(self) -> Linear:
        """The matrix at the present values of the kernel's Constants."""
        if not self.stationary:
            return self._direct(_Reach(radius=np.inf, peak=0.0))
        if self.space.ring is not None:
            return self._convolution(self.space.ring)
        reach = self._reach()
        spacing = self._grid_spacing(reach)
        if spacing is None:
            return self._direct(reach)
        return self._interpolated(reach, spacing)

    def _convolution(self, ring: np.ndarray) -> Linear:
        values = self._between(self.nodes[ring[:1]], self.nodes[ring])
        self._check(np.isfinite(values).all())
        return Circulant(ring, self._significant(values, abs(values).max()) * self.weights.mean())

    def _direct(self, reach: _Reach) -> Linear:
        return product(self._entries(self.nodes, reach), Diagonal(self.weights))

    def _interpolated(self, reach: _Reach, spacing: np.ndarray) -> Linear:
        """`W K Wᵀ` times the weights. Only grid points that some node uses take part."""
        stencils = self._stencils(self.nodes, spacing)

        # Grid points have the same keys on every rank.
        origin = self.geometry.bounds[0]
        lowest = self._stencils(self.geometry.bounds, spacing).indices.min()
        grid_shape = (_GRID_SIDE,) * len(spacing)

        def keys_of(indices: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(tuple(np.moveaxis(indices - lowest, -1, 0)), grid_shape)

        def keys_at(points: np.ndarray) -> np.ndarray:
            return keys_of(np.rint((points - origin) / spacing).astype(int))

        keys = keys_of(stencils.indices)  # (node, stencil)
        used = np.unique(keys)
        used_points = origin + (np.column_stack(np.unravel_index(used, grid_shape)) + lowest) * spacing

        # Each belongs to the first rank that uses it.
        users = _nearby(self.geometry, used_points, used_points, spacing.max())
        earlier = users.numbers < self.comm.scan(len(used)) - len(used)
        own_grid = used_points[~np.isin(used, keys_at(users.points[earlier]))]

        grid = _nearby(self.geometry, own_grid, used_points, spacing.max())
        grid_keys = keys_at(grid.points)
        order = np.argsort(grid_keys)
        columns = grid.numbers[order][np.searchsorted(grid_keys[order], keys.ravel())]
        starts = np.arange(0, keys.size + 1, keys.shape[1])
        rows = sp.csr_array((stencils.weights.ravel(), columns, starts), (len(keys), grid.total))
        W = Sparse.from_rows(rows, len(own_grid), self.comm)
        return product(W, self._entries(own_grid, reach), W.T, Diagonal(self.weights))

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

    def _reach(self) -> _Reach:
        """Finds the kernel's reach by sampling it on a lattice of offsets that is finer than the nodes."""
        periods = self.geometry.periods
        lower, upper = self.geometry.bounds
        extent = np.where(periods > 0, periods / 2, upper - lower)
        root = 1 / self.geometry.dimension
        count = int(min(2 * self.count**root + 20, 1e6**root / 2))
        axes = np.meshgrid(*(np.arange(-count, count + 1) * length / count for length in extent))
        offsets = np.column_stack([axis.ravel() for axis in axes])
        values = abs(self.kernel(offsets))
        self._check(np.isfinite(values).all())
        distances = np.linalg.norm(offsets[values > self.tolerance * values.max()], axis=1)
        margin = np.linalg.norm(extent) / count
        return _Reach(radius=float(distances.max(initial=0) + margin), peak=values.max())

    def _tree(self, points: np.ndarray) -> KDTree:
        """A search tree that knows the mesh's periods. The other axes get one too long to matter."""
        periods = self.geometry.periods
        if not periods.any():
            return search_tree(points)
        box = np.where(periods > 0, periods, 100 * np.ptp(self.geometry.bounds))
        in_box = np.minimum((points - self.geometry.bounds[0]) % box, np.nextafter(box, 0))
        return search_tree(in_box, boxsize=box)

    def _neighbours(self, points: np.ndarray, radius: float) -> float:
        """Among all the ranks' points, the mean number within reach of one of them."""
        stride = self.comm.allreduce(len(points)) // 200 + 1
        first = self.comm.scan(len(points)) - len(points)
        sample = np.concatenate(self.comm.allgather(points[-first % stride :: stride]))
        pairs = self._tree(sample).count_neighbors(self._tree(points), radius) if len(points) else 0
        return self.comm.allreduce(pairs) / len(sample)

    def _entries(self, points: np.ndarray, reach: _Reach) -> Sparse:
        """The significant values of the kernel between this rank's points and those of all the ranks."""
        neighbours = self._neighbours(points, reach.radius)
        entries = neighbours * self.comm.allreduce(len(points))
        if entries > _MOST_ENTRIES * self.comm.size:
            raise MemoryError(
                f"this kernel needs {entries:.1e} entries. Raise its tolerance, smooth any kink in it, "
                "or distribute the mesh over more ranks"
            )
        sources = _nearby(self.geometry, points, points, reach.radius)
        tree = self._tree(sources.points)
        blocks = []
        finite = True
        chunks = int(len(points) * neighbours / 1e6) + 1
        for chunk in np.array_split(points, chunks):
            pairs = self._tree(chunk).sparse_distance_matrix(tree, reach.radius, output_type="ndarray")
            values = self._between(chunk[pairs["i"]], sources.points[pairs["j"]])
            finite &= bool(np.isfinite(values).all())
            values = self._significant(values, reach.peak)
            block = sp.csr_array(
                (values, (pairs["i"], sources.numbers[pairs["j"]])), (len(chunk), sources.total)
            )
            block.eliminate_zeros()
            blocks.append(block)
        self._check(finite)
        return Sparse.from_rows(sp.vstack(blocks), len(points), self.comm)

    def _stencils(self, points: np.ndarray, spacing: np.ndarray) -> _Stencils:
        position = (points - self.geometry.bounds[0]) / spacing
        first = np.floor(position).astype(int) - (_GRID_POINTS // 2 - 1)
        knots = np.arange(_GRID_POINTS)
        gaps = (position - first)[..., None] - knots
        polynomials = [np.prod(np.delete(gaps, j, -1) / np.delete(j - knots, j), axis=-1) for j in knots]
        basis = np.stack(polynomials, axis=-1)  # (point, axis, knot)
        steps = np.array(list(itertools.product(knots, repeat=len(spacing))))  # (stencil, axis)
        weights_by_axis = [basis[:, axis, steps[:, axis]] for axis in range(len(spacing))]
        return _Stencils(indices=first[:, None] + steps, weights=np.prod(weights_by_axis, axis=0))

    def _grid_spacing(self, reach: _Reach) -> np.ndarray | None:
        """The coarsest grid that meets the tolerance, if it is cheaper than the sparse matrix."""
        dimension = self.geometry.dimension
        direct_cost = self._neighbours(self.nodes, reach.radius)  # in entries for each node
        volume = self.comm.allreduce(self.weights.sum())

        # The error is measured at random pairs of points, most of them close together.
        generator = np.random.default_rng(0)
        points = self.geometry.bounds[0] + reach.radius * generator.random((300, dimension))
        shrinkage = np.linspace(0, 1, len(points))[:, None] ** 2
        sources = points - reach.radius * generator.uniform(-1, 1, points.shape) * shrinkage
        exact = self._between(points, sources)

        for step in reach.radius / 4 / 1.2 ** np.arange(40.0):
            spacing = np.full(dimension, step)
            grid_points_per_node = volume / spacing.prod() / self.count
            cost = 2 * _GRID_POINTS**dimension + direct_cost * grid_points_per_node**2
            if cost > direct_cost / 2:
                break
            error = abs(self._between_by_grid(points, sources, spacing) - exact).max()
            if error <= self.tolerance * reach.peak:
                return spacing
        return None

    def _between_by_grid(self, points: np.ndarray, sources: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """The kernel between pairs of points, interpolated from a grid in both arguments."""
        left = self._stencils(points, spacing)
        right = self._stencils(sources, spacing)
        offsets = (left.indices[:, :, None] - right.indices[:, None]) * spacing
        values = self.kernel(self.geometry.wrapped(offsets.reshape(-1, len(spacing))))
        return np.einsum("pi,pij,pj->p", left.weights, values.reshape(offsets.shape[:3]), right.weights)


class _Nearby(NamedTuple):
    numbers: np.ndarray  # increasing; the points are numbered through the ranks
    points: np.ndarray
    total: int  # the number of all the ranks' points


def _box(points: np.ndarray) -> np.ndarray:
    """The centre and the half widths of the box around the points."""
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    return np.array([lower + upper, upper - lower]) / 2


def _nearby(geometry: Geometry, own: np.ndarray, around: np.ndarray, radius: float) -> _Nearby:
    """Fetches the other ranks' `own` points that lie within `radius` of the points `around`.

    The result also has all of this rank's points, and may have some that lie further away.
    """
    comm = geometry.comm
    if comm.size == 1:
        return _Nearby(np.arange(len(own)), own, len(own))
    runs = [run for run in np.array_split(own, _RUNS) if len(run)]
    by_rank = comm.allgather([(len(run), _box(run)) for run in runs])
    ghosts = [np.zeros(0, dtype=int)]
    first = 0
    here = _box(around) if len(around) else None
    for rank, its_runs in enumerate(by_rank):
        for length, (centre, half_widths) in its_runs:
            if rank != comm.rank and here is not None:
                gaps = abs(geometry.wrapped(centre - here[0])) - (half_widths + here[1]) * (1 + 1e-6)
                if np.linalg.norm(np.maximum(gaps, 0)) <= radius:
                    ghosts.append(first + np.arange(length))
            first += length
    halo = Halo(len(own), np.concatenate(ghosts), comm)
    numbers = np.concatenate([comm.scan(len(own)) - len(own) + np.arange(len(own)), halo.ghosts])
    order = np.argsort(numbers)
    return _Nearby(numbers[order], halo.apply(own)[order], first)
