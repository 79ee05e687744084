"""Which slot each of a patch's resampled particles takes, so that neighbouring patches put like with like."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import linear_sum_assignment

from ..fem.places import DofPositions
from ..linalg.halo import SharedRows
from ..runs.row_shares import RowShare, row_groups
from ..runtime.parallel import total
from .neighbourhoods import Neighbourhoods
from .patches import entries

_MOST_SLOTS = 256  # in one assignment, whose cost grows as their cube
_NUMBERS_AT_ONCE = 2**21  # that a rank exchanges


class _Assignment:
    """The problem of putting some copies in one patch into as many empty slots, by the least squared
    distance."""

    def __init__(self, patch: int, slots: np.ndarray, copies: np.ndarray) -> None:
        self.patch = patch
        self.slots = slots
        self.copies = copies
        is_new = np.ones(len(copies), dtype=bool)  # they come in order
        is_new[1:] = copies[1:] != copies[:-1]
        self._distinct = copies[is_new]
        self._position = is_new.cumsum() - 1
        self.size = len(slots) * len(self._distinct)

    def likeness(self, deviations: np.ndarray, tapers: sp.csr_array) -> np.ndarray:
        """Return this rank's part of the likeness. Each slot and copy is used once, so only the distance's
        cross term matters."""
        rows, taper = entries(tapers, self.patch)
        likeness = np.zeros((len(self.slots), len(self._distinct)))
        for group in row_groups(len(rows), deviations.shape[1]):
            block = deviations[rows[group]]
            likeness += block[:, self.slots].T @ (block[:, self._distinct] * taper[group, None])
        return likeness.ravel()

    def best(self, likeness: np.ndarray) -> np.ndarray:
        """The copy for each slot."""
        matrix = likeness[: self.size].reshape(len(self.slots), -1)[:, self._position]
        return self.copies[linear_sum_assignment(matrix, maximize=True)[1]]


def matched(
    ancestors: np.ndarray, states: np.ndarray, near: Neighbourhoods, share: RowShare, world: MPI.Comm
) -> np.ndarray:
    """Each patch's ancestors, put in the slots whose own states they are most like around that patch.

    Survivors keep their slots. `states` (row, particle) are the share's. The ranks that have rows near a
    patch send what they find to one of them, which chooses.
    """
    if len(near.patches) == 1:
        return ancestors
    deviations = _scaled_deviations(states, near.places, share, world)
    tapers = share.columns_of(near.patches_to_dofs)
    is_held = np.diff(tapers.indptr) > 0
    holders = total(world, is_held.astype(int))
    slots = np.arange(ancestors.shape[1])
    moves = np.zeros(ancestors.shape, dtype=int)  # from each slot to its ancestor, where this rank chose

    def choose(each: _Assignment, likeness: np.ndarray) -> None:
        moves[each.patch, each.slots] = each.best(likeness) - each.slots

    def assignments(of: np.ndarray) -> list[_Assignment]:
        return [each for patch in np.flatnonzero(of) for each in _assignments(int(patch), ancestors[patch])]

    has_no_dofs = (holders == 0) & (world.rank == 0)
    for each in assignments(((holders == 1) & is_held) | has_no_dofs):
        choose(each, each.likeness(deviations, tapers))

    for batch in _batches(assignments(holders > 1), is_held, world):
        shared = SharedRows(is_held[[each.patch for each in batch]], world)
        own = [batch[number] for number in shared.numbers]
        likenesses = np.zeros((len(own), _width(batch)))
        for each, likeness in zip(own, likenesses, strict=True):
            likeness[: each.size] = each.likeness(deviations, tapers)
        shared.collect(likenesses)
        shared.destroy()
        for row in np.flatnonzero(shared.is_owned):
            choose(own[row], likenesses[row])
    return slots + total(world, moves)


def _scaled_deviations(
    states: np.ndarray, places: DofPositions, share: RowShare, world: MPI.Comm
) -> np.ndarray:
    """Return the deviations from the particles' mean, with each species in units of its own spread."""
    deviations = states - states.mean(axis=1, keepdims=True)
    species = places.species[share.rows]
    squares = np.zeros(len(places.space.species))
    squares += np.bincount(species, np.einsum("ip,ip->i", deviations, deviations), len(squares))
    spreads = np.sqrt(total(world, squares))
    deviations /= np.where(spreads > 0, spreads, 1)[species, None]
    return deviations


def _assignments(patch: int, ancestors: np.ndarray) -> list[_Assignment]:
    counts = np.bincount(ancestors, minlength=len(ancestors))
    empty = np.flatnonzero(counts == 0)
    copies = np.repeat(np.arange(len(ancestors)), np.maximum(counts - 1, 0))
    groups = -(-len(empty) // _MOST_SLOTS)
    return [_Assignment(patch, empty[group::groups], copies[group::groups]) for group in range(groups)]


def _width(assignments: Sequence[_Assignment]) -> int:
    """Rounded up to a few values, since each takes an MPI datatype."""
    return -(-max(each.size for each in assignments) // 64) * 64


def _batches(assignments: list[_Assignment], is_held: np.ndarray, world: MPI.Comm) -> list[list[_Assignment]]:
    """The same on all ranks, and of bounded memory on each."""
    if not assignments:
        return []
    held = world.allreduce(sum(int(is_held[each.patch]) for each in assignments), op=MPI.MAX)
    count = -(-held * _width(assignments) // _NUMBERS_AT_ONCE)
    return [assignments[first::count] for first in range(count)]
