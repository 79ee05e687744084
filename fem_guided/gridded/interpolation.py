"""From a grid's cells to any points, linearly along each of its dimensions.

A cell reaches half way to its neighbours, and as far beyond the grid's edge. A point has a value if the cell
that it lies in has one. Neighbours without a value are left out of its average.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..fem.geometry import search_tree
from .grid import Grid, directions

_SLACK = 1e-3  # of a cell, for coordinates in single precision
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class _Bracket:
    """Along one dimension, the cells on either side of each point, and the weight of the second."""

    first: np.ndarray
    second: np.ndarray
    share: np.ndarray
    inside: np.ndarray


class Interpolation:
    """To `points` of the mesh. Eastward and northward parts, which turn round at a pole, are no scalars."""

    def __init__(self, grid: Grid, points: np.ndarray, is_scalar: bool) -> None:
        if len(grid.dims) != len(grid.names) or min(grid.shape) < 2:
            raise ValueError(
                f"to be interpolated, a grid needs {len(grid.names)} dimensions of two or more cells, but "
                f"the coordinates {grid.names} span {dict(zip(grid.dims, grid.shape, strict=True))}"
            )
        self._grid = grid
        self._points = points
        self.coordinates = grid.coordinates_of(points)
        is_rectilinear = all(max(values.shape) == values.size for values in grid.values)
        brackets = (_rectilinear if is_rectilinear else _curvilinear)(grid, self.coordinates)
        self.inside = np.all([bracket.inside for bracket in brackets], axis=0)
        self._cells, self._weights = _corners(brackets, grid.shape)  # each (point, corner)
        if grid.on_sphere and is_rectilinear and is_scalar:
            self._reach_over_the_poles()
        elif grid.on_sphere and is_scalar:
            self._reach_over_the_caps()
        self._nearest: tuple[np.ndarray, np.ndarray] | None = None

    def _reach_over_the_poles(self) -> None:
        """Beyond the last row, a point lies between that row and the same row on the far side."""
        grid = self._grid
        latitudes = self.coordinates[:, 1]
        rows = grid.values[1][~np.isnan(grid.values[1])]
        last = np.clip(latitudes, rows.min(), rows.max())
        polar = np.flatnonzero(self.inside & (last != latitudes))
        far = _rectilinear(grid, self.coordinates[polar] + [180, 0])
        cells, weights = _corners(far, grid.shape)
        pole = 90 * np.sign(latitudes - last)[polar]
        is_close = abs(pole - last[polar]) <= np.ptp(rows) / (len(rows) - 1)
        shares = (
            (latitudes - last)[polar]
            / (2 * (pole - last[polar]))
            * (is_close & far[0].inside & far[1].inside)
        )
        self._add_far_side(polar, cells, weights, shares)

    def _reach_over_the_caps(self) -> None:
        """The same on a curvilinear grid, whose first or last row may be a small ring around any point."""
        grid = self._grid
        centres = directions(*grid.columns().T)
        lattice = centres.reshape(*grid.shape, 3)
        targets = directions(*self.coordinates.T)
        poles = np.full(targets.shape, np.nan)
        for axis in (0, 1):
            count = _cells_in_a_turn(lattice, 1 - axis)
            rows = np.moveaxis(lattice, axis, 0)[:, :count]
            for ring, second in ((rows[0], rows[1]), (rows[-1], rows[-2])) if count else ():
                pole = ring.mean(axis=0)
                radii = np.linalg.norm(ring - pole, axis=1)
                if radii.max() <= np.linalg.norm(second - ring, axis=1).mean():
                    poles[np.linalg.norm(targets - pole, axis=1) < radii.min()] = pole
        polar = np.flatnonzero(self.inside & ~np.isnan(poles[:, 0]))
        if not len(polar):
            return
        near = np.einsum("pc,pcd->pd", self._weights[polar], np.nan_to_num(centres[self._cells[polar]]))
        across = 2 * (poles[polar] - near)
        x, y, z = (near + across).T
        far = _curvilinear(grid, np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T)
        cells, weights = _corners(far, grid.shape)
        shares = ((targets[polar] - near) * across).sum(axis=1) / (across**2).sum(axis=1)
        self._add_far_side(polar, cells, weights, shares.clip(0, 1))

    def _add_far_side(
        self, polar: np.ndarray, cells: np.ndarray, weights: np.ndarray, shares: np.ndarray
    ) -> None:
        """Gives the points `polar` four more corners, which take these shares of their weight."""
        self._cells = np.tile(self._cells, 2)
        self._cells[polar, 4:] = cells
        self._weights = np.hstack([self._weights, np.zeros_like(self._weights)])
        self._weights[polar] = np.hstack(
            [self._weights[polar, :4] * (1 - shares[:, None]), weights * shares[:, None]]
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From a value or NaN for each cell, to one for each point."""
        around = values[self._cells]
        weights = np.where(np.isnan(around), 0, self._weights)
        is_covered = self.inside & (weights.max(axis=1) >= self._weights.max(axis=1) - _SLACK)
        sums = np.einsum("pc,pc->p", weights, np.nan_to_num(around))
        return np.divide(sums, weights.sum(axis=1), out=np.full(len(sums), np.nan), where=is_covered)

    def nearest(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """At the points of a mask, the value of the nearest cell that has one.

        The mask follows from the gaps, so the search is kept for as long as these stay.
        """
        has_value = ~np.isnan(values)
        if self._nearest is None or not np.array_equal(self._nearest[0], has_value):
            cells = np.flatnonzero(has_value)
            periods = [0.0] * 3 if self._grid.on_sphere else self._grid.periods
            known = _within_periods(self._grid.points()[cells], periods)
            tree = search_tree(known, np.array(periods))
            self._nearest = (has_value, cells[tree.query(self._points[which])[1]])
        return values[self._nearest[1]]


def _within_periods(points: np.ndarray, periods: list[float]) -> np.ndarray:
    for axis, period in enumerate(periods):
        if period:
            points[:, axis] = points[:, axis] % period % period  # the first may round up to the period
    return points


def _corners(brackets: list[_Bracket], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    sides = [[(own.first, 1 - own.share), (own.second, own.share)] for own in brackets]
    cells = []
    weights = []
    for corner in itertools.product(*sides):
        indices, shares = zip(*corner, strict=True)
        cells.append(np.ravel_multi_index(indices, shape))
        weights.append(np.prod(shares, axis=0))
    return np.column_stack(cells), np.column_stack(weights)


def _rectilinear(grid: Grid, coordinates: np.ndarray) -> list[_Bracket]:
    brackets = {}
    for axis, (name, values) in enumerate(zip(grid.names, grid.values, strict=True)):
        centres, cells = _ordered(name, values.ravel(), grid.periods[axis])
        is_latitude = grid.on_sphere and axis == 1
        bracket = _bracket(centres, cells, coordinates[:, axis], grid.periods[axis], is_latitude)
        brackets[int(np.argmax(values.shape))] = bracket
    if len(brackets) < len(grid.dims):
        raise ValueError(f"two of the coordinates {grid.names} run along the same dimension")
    return [brackets[dimension] for dimension in sorted(brackets)]


def _ordered(name: str, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The centres in increasing order, and their cells. If they go all round, the first comes again."""
    cells = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    if len(cells) < 2:
        raise ValueError(f"to be interpolated, a grid needs two or more cells, but {name!r} has one value")
    centres = values[cells]
    spacings = np.diff(centres)
    if not spacings.all():
        raise ValueError(f"the coordinate {name!r} has the value {centres[spacings.argmin()]:g} twice")
    if not period:
        return centres, cells

    in_first_turn = centres < centres[0] + period - _SLACK * spacings.min()
    centres = centres[in_first_turn]
    cells = cells[in_first_turn]
    if len(centres) < 2:
        raise ValueError(f"the coordinate {name!r} has only one value within its period of {period:g}")
    gaps = np.diff(centres, append=centres[0] + period)
    widest = int(gaps.argmax())
    if gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)]):
        return np.append(centres, centres[0] + period), np.append(cells, cells[0])
    # A region, which may lie across the seam: it begins after the widest gap.
    start = (widest + 1) % len(gaps)
    return np.append(centres[start:], centres[:start] + period), np.roll(cells, -start)


def _bracket(
    centres: np.ndarray, cells: np.ndarray, where: np.ndarray, period: float, is_latitude: bool
) -> _Bracket:
    if period:
        start = (centres[0] + centres[-1] - period) / 2
        where = start + (where - start) % period
    first = np.clip(np.searchsorted(centres, where) - 1, 0, len(centres) - 2)
    share = (where - centres[first]) / (centres[first + 1] - centres[first])
    inside = abs(share - 0.5) <= 1 + _SLACK
    if is_latitude:  # the last row of a Gaussian grid is more than half a cell from the pole
        inside |= (share < 0) & (2 * centres[0] - centres[1] <= -90)
        inside |= (share > 1) & (2 * centres[-1] - centres[-2] >= 90)
    return _Bracket(cells[first], cells[first + 1], np.clip(share, 0, 1), inside)


def _curvilinear(grid: Grid, coordinates: np.ndarray) -> list[_Bracket]:
    """Newton's method finds each point's fractional indices, starting from the nearest cell."""
    centres = _embedded(grid, grid.columns())
    targets = _embedded(grid, coordinates)
    placed = np.flatnonzero(grid.is_placed)
    nearest = placed[search_tree(centres[placed]).query(targets)[1]]
    indices = np.column_stack(np.unravel_index(nearest, grid.shape)).astype(float)
    lattice = centres.reshape(*grid.shape, -1)
    turns = np.array([_cells_in_a_turn(lattice, axis) for axis in range(len(grid.shape))])
    sizes = np.where(turns, turns, grid.shape)
    lowest, highest = np.where(turns, -np.inf, 0), np.where(turns, np.inf, sizes - 2)
    if len(placed) < grid.size:
        centres = _continued(grid, lattice)

    def brackets(first: np.ndarray, shares: np.ndarray) -> list[_Bracket]:
        inside = abs(shares - 0.5) <= 1 + _SLACK
        sides = (first % sizes).T, ((first + 1) % sizes).T
        return [_Bracket(*own) for own in zip(*sides, shares.T, inside.T, strict=True)]

    def positions(first: np.ndarray, shares: np.ndarray) -> np.ndarray:
        cells, weights = _corners(brackets(first, shares), grid.shape)
        return np.einsum("pc,pcd->pd", weights, centres[cells])

    start = indices.copy()
    for _ in range(_NEWTON_STEPS):
        first = np.clip(np.floor(indices), lowest, highest).astype(int)
        here = positions(first, indices - first)
        slopes = np.stack([positions(first, indices - first + step) - here for step in np.eye(len(sizes))], 2)
        change = (np.linalg.pinv(slopes) @ (targets - here)[..., None])[..., 0]
        indices = np.clip(indices + change, start - 4, start + 4)
        if abs(change).max(initial=0) < 1e-8:
            break
    # On a sphere the method also settles on the far side, where the gap is across the grid and not along it.
    is_near = np.linalg.norm(targets - here, axis=1) <= np.linalg.norm(slopes, axis=(1, 2))
    first = np.clip(np.floor(indices), lowest, highest).astype(int)
    return [
        _Bracket(own.first, own.second, np.clip(own.share, 0, 1), own.inside & is_near)
        for own in brackets(first, indices - first)
    ]


def _cells_in_a_turn(lattice: np.ndarray, axis: int) -> int:
    """The number of cells after which a dimension comes back to its start, or 0 if it does not.

    Some models repeat the first cells at the end, and then this is less than the dimension's length.
    """
    rows = np.moveaxis(lattice, axis, 0)
    for count in range(len(rows), max(len(rows) - 7, 3), -1):
        before, across, after = (
            rows[count - 1] - rows[count - 2],
            rows[0] - rows[count - 1],
            rows[1] - rows[0],
        )
        expected = (before + after) / 2
        misfit, length = (np.linalg.norm(own, axis=-1) for own in (across - expected, expected))
        is_known = ~np.isnan(misfit)
        if is_known.any() and np.mean(misfit[is_known] <= 0.6 * length[is_known]) > 0.75:
            return count
    return 0


def _continued(grid: Grid, lattice: np.ndarray) -> np.ndarray:
    """The centres of all cells. Where they are missing, the grid goes on as at the nearest cell with one."""

    def nearest(vectors: np.ndarray) -> np.ndarray:
        is_missing = np.isnan(vectors).any(axis=-1)
        if is_missing.all():
            raise ValueError(f"the coordinates {grid.names} are missing at too many cells to form a grid")
        return ndimage.distance_transform_edt(is_missing, return_distances=False, return_indices=True)

    sources = nearest(lattice)
    centres = lattice[tuple(sources)]
    for axis, offsets in enumerate(np.indices(grid.shape) - sources):
        steps = np.diff(lattice, axis=axis, append=np.nan)
        centres += offsets[..., None] * steps[tuple(nearest(steps))][tuple(sources)]
    return centres.reshape(grid.size, -1)


def _embedded(grid: Grid, coordinates: np.ndarray) -> np.ndarray:
    """As points of a space without seams: a periodic coordinate is bent into a circle."""
    if grid.on_sphere:
        return directions(*coordinates.T)
    columns = []
    for column, period in zip(coordinates.T, grid.periods, strict=True):
        if period:
            radius = period / (2 * np.pi)
            columns += [radius * np.cos(column / radius), radius * np.sin(column / radius)]
        else:
            columns.append(column)
    return np.column_stack(columns)
