"""Nonlinear equations for each column of a block, solved together.

A factorisation costs as much as dozens of residuals, so the columns share one: that of their mean Jacobian.
It only preconditions. Every column is iterated to a tolerance, with Anderson's acceleration, and so its
solution does not depend on the others. Columns that converge too slowly are split into groups of similar
states with a Jacobian each. A group of one takes Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...fem.space import Space
from ...linalg.linear import Linear
from ...runtime.parallel import total

TOLERANCE = 1e-9  # of a correction, relative to the size of each species
_REDUCTION = 1e-6  # of the residual, since a poor preconditioner makes the corrections too small
_ROUNDING = 1e-13  # a relative correction that is enough whatever the residual
_RUNAWAY = 1e3  # times the size of the guess, beyond which a solution is checked
_DEPTH = 6  # earlier iterates that Anderson's acceleration combines
_RESIDUALS_FOR_A_FACTORISATION = 60  # that it costs, roughly
_RESIDUALS_FOR_A_CALL = 3  # the overhead of Python in one iteration
_MOST_ITERATIONS = 80  # with one preconditioner
_MOST_JACOBIANS = 25  # for one column by itself
_NUMBERS_AT_ONCE = 2**17  # in a block, so that its history stays in the cache

# From a block of states and the numbers of its columns to their residuals.
Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Iterated(NamedTuple):
    states: np.ndarray  # the solutions, or else the best iterates
    converged: np.ndarray
    progress: np.ndarray  # the best correction's size, over that of the first
    iterations: float  # the mean over the columns


class _Anderson:
    """The last few differences of the corrections `f` and of the images `x + f`, for each column."""

    def __init__(self, space: Space, columns: int) -> None:
        self._comm = space.comm
        self._corrections = np.zeros((columns, _DEPTH, space.size))
        self._images = np.zeros((columns, _DEPTH, space.size))
        self._gram = np.zeros((columns, _DEPTH, _DEPTH))
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0

    def keep(self, columns: np.ndarray) -> None:
        self._corrections = self._corrections[columns]
        self._images = self._images[columns]
        self._gram = self._gram[columns]
        if self._last is not None:
            self._last = self._last[0][columns], self._last[1][columns]

    def next(self, corrections: np.ndarray, images: np.ndarray, forget: np.ndarray) -> np.ndarray:
        """The combination of the images whose correction is least. Arrays have a row for each column, and
        those in `forget` start afresh."""
        last, self._last = self._last, (corrections, images)
        if last is None:
            return images.copy()
        slot = self._count % _DEPTH
        self._count += 1
        used = min(self._count, _DEPTH)
        np.subtract(corrections, last[0], out=self._corrections[:, slot])
        np.subtract(images, last[1], out=self._images[:, slot])
        if forget.any():
            self._corrections[forget] = self._images[forget] = self._gram[forget] = 0
        differences = self._corrections[:, :used]
        with_newest = differences @ differences[:, slot, :, None]
        with_newest, with_correction = total(
            self._comm, np.stack([with_newest, differences @ corrections[..., None]])
        )
        self._gram[:, slot, :used] = self._gram[:, :used, slot] = with_newest[..., 0]
        sizes = np.sqrt(self._gram.diagonal(axis1=1, axis2=2)[:, :used, None]) + 1e-150
        gram = self._gram[:, :used, :used] / sizes / sizes.swapaxes(1, 2) + 1e-10 * np.eye(used)
        weights = np.linalg.solve(gram, with_correction / sizes) / sizes
        return images - (weights.swapaxes(1, 2) @ self._images[:, :used])[:, 0]


def _norms(space: Space, rows: np.ndarray) -> np.ndarray:
    """Of each row of an array with a row for each column of a block."""
    return np.sqrt(total(space.comm, np.einsum("pi,pi->p", rows, rows)))


def _units(space: Space, states: np.ndarray, corrections: np.ndarray) -> np.ndarray:
    """What divides a correction to make it relative to the size of each species. A row for each column."""
    sizes = np.array([_norms(space, states[:, rows]) for rows in space.species])
    changes = np.array([_norms(space, corrections[:, rows]) for rows in space.species])
    sizes = np.where(changes > 1e3 * sizes, changes, sizes)  # for a species that starts at zero
    sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=0) + 1e-150)  # one that stays so holds rounding errors
    if len(sizes) == 1:
        return sizes.T
    units = np.empty(states.shape)
    for rows, size in zip(space.species, sizes, strict=True):
        units[:, rows] = size[:, None]
    return units


@np.errstate(all="ignore")
def iterate(
    space: Space, residual: Residual, preconditioner: Linear, guesses: np.ndarray, columns: np.ndarray
) -> Iterated:
    """With one preconditioner, for as long as that is cheaper than to make another.

    A column whose correction grows steps back towards its best iterate, by half each time.
    """
    count = len(columns)
    result = Iterated(np.empty(guesses.shape), np.zeros(count, bool), np.ones(count), 0.0)
    active = np.arange(count)
    x = np.array(guesses.T, order="C")
    anderson = _Anderson(space, count)
    best, best_sizes, backed = x.copy(), np.full(count, np.inf), np.zeros(count, bool)
    done = np.zeros(count, bool)
    patience = 3 + _RESIDUALS_FOR_A_FACTORISATION // (count + _RESIDUALS_FOR_A_CALL) // 3
    evaluations = 0
    for iteration in range(_MOST_ITERATIONS):
        residuals = residual(np.ascontiguousarray(x.T), columns[active])
        residual_sizes = _norms(space, residuals.T)
        is_finite = residual_sizes < np.inf
        if not is_finite.all():  # an iterative solver would fail on them
            residuals[:, ~is_finite] = 0
        corrections = np.negative((preconditioner @ residuals).T, order="C")
        if not iteration:
            units = _units(space, x, corrections)
            first_sizes = _norms(space, corrections / units)
            first_residuals = residual_sizes
        images = x + corrections
        corrections /= units
        sizes = np.where(is_finite, _norms(space, corrections), np.inf)
        evaluations += int(np.count_nonzero(~done))

        is_better = sizes < best_sizes
        best[is_better] = x[is_better]
        best_sizes = np.where(is_better, sizes, best_sizes)
        is_reduced = residual_sizes <= _REDUCTION * first_residuals
        converged = ((sizes <= TOLERANCE) & is_reduced) | (sizes <= _ROUNDING)
        is_slow = ~(best_sizes < first_sizes * 0.7 ** (iteration - 2 * patience))
        ended = ~done & (converged | is_slow | (iteration + 1 == _MOST_ITERATIONS))
        if ended.any():
            result.states[:, active[ended]] = np.where(converged[ended, None], images[ended], best[ended]).T
            result.converged[active[ended]] = converged[ended]
            result.progress[active[ended]] = best_sizes[ended] / first_sizes[ended]
            done |= ended
        if done.all():
            break

        is_worse = ~(sizes <= 2 * best_sizes)
        corrections[is_worse] = images[is_worse] = 0
        proposed = anderson.next(corrections, images, is_worse | backed)
        proposed[is_worse] = (x[is_worse] + best[is_worse]) / 2
        x, backed = proposed, is_worse
        if done.sum() >= min(8, len(done) / 2):  # a tile's worth
            kept = ~done
            anderson.keep(kept)
            active, x, best, units, backed, done = (a[kept] for a in (active, x, best, units, backed, done))
            best_sizes, first_sizes, first_residuals = (
                a[kept] for a in (best_sizes, first_sizes, first_residuals)
            )
    return result._replace(iterations=evaluations / count)


class SharedNewton:
    """It keeps a preconditioner from one call to the next, for as long as that serves."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._kept: Linear | None = None
        self._iterations_when_new = 0.0
        self._wasted = 0.0  # residuals, beyond those that a new preconditioner would have needed

    def solve(
        self, residual: Residual, invert: Callable[[np.ndarray], Linear | None], guesses: np.ndarray
    ) -> np.ndarray:
        """The solutions, with NaN in the columns that have none that it can find.

        `invert` gives the inverse of the mean Jacobian at a block of states, or None if that has none.
        """
        states = guesses.copy()
        columns = np.arange(states.shape[1])
        is_new = self._kept is None or self._wasted > _RESIDUALS_FOR_A_FACTORISATION
        if is_new:
            self._kept, self._wasted = invert(states), 0.0
        if self._kept is not None:
            columns, found = self._iterate(residual, self._kept, states, columns)
            if is_new:
                self._iterations_when_new = found.iterations
            excess = max(found.iterations - self._iterations_when_new, 0)
            self._wasted += excess * (len(found.converged) + _RESIDUALS_FOR_A_CALL)
            if 2 * len(columns) > len(found.converged):
                self._kept = None
        self._solve_group(residual, invert, states, guesses, columns)
        return states

    def _iterate(
        self, residual: Residual, preconditioner: Linear, states: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, Iterated]:
        """It improves these columns of `states`, and returns those that have not converged."""
        space = self._space
        width = max(_NUMBERS_AT_ONCE * space.comm.size // space.V.dim() // 8 * 8, 8)
        groups = np.split(columns, range(width, len(columns), width))
        parts = [iterate(space, residual, preconditioner, states[:, group], group) for group in groups]
        found = Iterated(
            np.hstack([part.states for part in parts]),
            np.concatenate([part.converged for part in parts]),
            np.concatenate([part.progress for part in parts]),
            float(np.mean([part.iterations for part in parts])),
        )
        states[:, columns] = found.states
        return columns[~found.converged], found

    def _solve_group(
        self,
        residual: Residual,
        invert: Callable[[np.ndarray], Linear | None],
        states: np.ndarray,
        guesses: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        while len(columns) > 1:
            before = len(columns)
            preconditioner = invert(states[:, columns])
            if preconditioner is not None:
                columns, _ = self._iterate(residual, preconditioner, states, columns)
            if len(columns) > max(before / 2, 1):
                for half in _halves(self._space, states[:, columns]):
                    self._solve_group(residual, invert, states, guesses, columns[half])
                return
        # A column is given up only once it has failed by itself from its guess, whatever the others did.
        if len(columns) and not self._solve_alone(residual, invert, states, columns):
            has_moved = _norms(self._space, (states[:, columns] - guesses[:, columns]).T).any()
            states[:, columns] = guesses[:, columns]
            if not (has_moved and self._solve_alone(residual, invert, states, columns)):
                states[:, columns] = np.nan

    def _solve_alone(
        self,
        residual: Residual,
        invert: Callable[[np.ndarray], Linear | None],
        states: np.ndarray,
        column: np.ndarray,
    ) -> bool:
        for _ in range(_MOST_JACOBIANS):
            preconditioner = invert(states[:, column])
            if preconditioner is None:
                return False
            left, found = self._iterate(residual, preconditioner, states, column)
            if not len(left):
                self._kept = self._kept or preconditioner
                return True
            if not found.progress[0] < 0.99:
                return False
        return False


@np.errstate(all="ignore")
def without_runaways(space: Space, residual: Residual, guesses: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The states, with NaN in the columns that have grown huge without solving their equations.

    Where an equation levels off, as it does in dry soil, an iterate can run so far that every correction
    looks like a rounding error beside it.
    """
    grown = np.flatnonzero(_norms(space, states.T) > _RUNAWAY * _norms(space, guesses.T))
    if len(grown):
        before, after = (
            _norms(space, residual(np.ascontiguousarray(block[:, grown]), grown).T)
            for block in (guesses, states)
        )
        states[:, grown[~(after <= 10 * _REDUCTION * before)]] = np.nan
    return states


def _halves(space: Space, states: np.ndarray) -> list[np.ndarray]:
    """The columns on either side of the median along the direction in which they differ most."""
    deviations = states - states.mean(axis=1, keepdims=True)
    gram = np.nan_to_num(space.inner(deviations, deviations))
    return np.array_split(np.argsort(np.linalg.eigh(gram)[1][:, -1]), 2)
