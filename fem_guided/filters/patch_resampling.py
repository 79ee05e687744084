"""Resampling patch by patch, and joining the patches into whole fields again."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import linear_sum_assignment

from ..algebra.patches import Patches, entries
from ..runtime.compiler import address, kernels
from ..runtime.parallel import total
from .localisation import Neighbourhoods

_MOST_SLOTS = 256  # in one assignment, whose cost grows as their cube


def matched(ancestors: np.ndarray, states: np.ndarray, near: Neighbourhoods, members: MPI.Comm) -> np.ndarray:
    """Each patch's ancestors, put in the slots whose own states they are most like around that patch.

    Neighbouring patches then put like with like, and the joined fields keep their shapes. The members share
    the patches among them.
    """
    patches = near.patches
    if len(patches) == 1:
        return ancestors
    space = patches.places.space
    deviations = states - states.mean(axis=1, keepdims=True)
    for species, squares in zip(space.species, space.squares_by_species(deviations), strict=True):
        deviations[species] /= np.sqrt(squares) or 1
    result = np.zeros_like(ancestors)
    for patch in range(members.rank, len(patches), members.size):
        rows, taper = entries(near.patches_to_dofs, patch)
        result[patch] = _assign(ancestors[patch], deviations[rows] * np.sqrt(taper)[:, None], space.comm)
    return total(members, result)


def _assign(ancestors: np.ndarray, states: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Survivors keep their slots. Their other copies go to the empty ones, by the least squared distance."""
    slots = np.arange(len(ancestors))
    counts = np.bincount(ancestors, minlength=len(slots))
    empty = np.flatnonzero(counts == 0)
    copies = np.repeat(slots, np.maximum(counts - 1, 0))
    groups = -(-len(empty) // _MOST_SLOTS)
    for group in range(groups):
        own_slots = empty[group::groups]
        own_copies = copies[group::groups]
        distinct, position = np.unique(own_copies, return_inverse=True)
        # Each slot and each copy is used once, so only the cross term of the distance matters.
        likeness = total(comm, states[:, own_slots].T @ states[:, distinct])[:, position]
        slots[own_slots] = own_copies[linear_sum_assignment(likeness, maximize=True)[1]]
    return slots


def joined(states: np.ndarray, unity: sp.csr_array, ancestors: np.ndarray) -> np.ndarray:
    """From states (time, row, particle) and each patch's ancestors (patch, slot), the states of the slots."""
    starts = unity.indptr.astype(np.int64)
    rows = unity.indices.astype(np.int64)
    ancestors = np.ascontiguousarray(ancestors, dtype=np.int64)
    result = np.zeros((*states.shape[:2], ancestors.shape[1]))
    for block, out in zip(np.ascontiguousarray(states), result, strict=True):
        kernels(8).join_patches(
            len(ancestors),
            address(starts),
            address(rows),
            address(unity.data),
            address(ancestors),
            ancestors.shape[1],
            address(block),
            block.shape[1],
            address(out),
        )
    return result


def with_weighted_moments(joined: np.ndarray, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Joined states, shifted and scaled to the moments that `states` have under weights (row, particle).

    That takes out the noise of resampling, and restores the variance that is lost where patches overlap.
    """
    mean = np.einsum("tip,ip->ti", states, weights)[..., None]
    squares = np.einsum("tip,ip->ti", (states - mean) ** 2, weights)
    variance = squares / np.maximum(1 - (weights**2).sum(axis=1), 0.5)
    present = joined.var(axis=2, ddof=1)
    scales = np.sqrt(np.minimum(variance, 4 * present) / np.where(present > 0, present, 1))
    return mean + (joined - joined.mean(axis=2, keepdims=True)) * scales[..., None]


def patch_moments(states: np.ndarray, patches: Patches, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance at each time, under the patches' weights (patch, particle) joined."""
    mean = np.einsum("tip,ip->ti", states, patches.unity.T @ weights)
    deviations = patches.places.space.nodal_values(states - mean[..., None])
    return mean, np.einsum("tip,ip->ti", deviations**2, patches.nodal_unity.T @ weights)
