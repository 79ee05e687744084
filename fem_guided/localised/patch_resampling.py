"""Joining resampled patches into whole fields again."""

import numpy as np
import scipy.sparse as sp

from ..runs.particles import Particles
from ..runs.row_shares import row_groups
from ..runtime.compiler import address, kernels
from ..runtime.parallel import total
from .patches import Patches


def join(states: np.ndarray, shares: sp.csr_array, ancestors: np.ndarray, weights: np.ndarray | None) -> None:
    """States (time, row, particle) become those of the slots, in place.

    `shares` (row, patch) is the partition of unity, and `ancestors` has the axes (patch, slot). If the
    patches' `weights` are given, the slots get the moments that the states had under them.
    """
    ancestors = np.ascontiguousarray(ancestors, dtype=np.int64)
    for rows in row_groups(states.shape[1], len(states) * states.shape[2]):
        own_shares = _rows_of(shares, rows)
        joined = _joined(states[:, rows], own_shares, ancestors)
        if weights is not None:
            joined = _with_weighted_moments(joined, states[:, rows], own_shares @ weights)
        states[:, rows] = joined


def _rows_of(matrix: sp.csr_array, rows: slice) -> sp.csr_array:
    return matrix if rows.stop - rows.start == matrix.shape[0] else matrix[rows]


def _joined(states: np.ndarray, shares: sp.csr_array, ancestors: np.ndarray) -> np.ndarray:
    starts = shares.indptr.astype(np.int64)
    patches = shares.indices.astype(np.int64)
    result = np.zeros(states.shape)
    for block, out in zip(np.ascontiguousarray(states), result, strict=True):
        kernels(8).join_patches(
            len(block),
            address(starts),
            address(patches),
            address(shares.data),
            address(ancestors),
            address(block),
            block.shape[1],
            address(out),
        )
    return result


def _with_weighted_moments(joined: np.ndarray, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Joined states, shifted and scaled to the moments that `states` have under weights (row, particle).

    That takes out the noise of resampling, and restores the variance that is lost where patches overlap.
    """
    mean = np.einsum("tip,ip->ti", states, weights)[..., None]
    squares = np.einsum("tip,ip->ti", (states - mean) ** 2, weights)
    variance = squares / np.maximum(1 - (weights**2).sum(axis=1), 0.5)
    present = joined.var(axis=2, ddof=1)
    scales = np.sqrt(np.minimum(variance, 4 * present) / np.where(present > 0, present, 1))
    return mean + (joined - joined.mean(axis=2, keepdims=True)) * scales[..., None]


def patch_moments(
    states: np.ndarray, patches: Patches, weights: np.ndarray, particles: Particles
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance at each time, from this member's states (time, row, particle), under the
    patches' weights (patch, particle) joined."""
    own = weights[:, particles.labels]
    mean = total(particles.members, np.einsum("tip,ip->ti", states, patches.unity.T @ own))
    deviations = patches.places.space.nodal_values(states - mean[..., None])
    deviations **= 2
    return mean, total(particles.members, np.einsum("tip,ip->ti", deviations, patches.nodal_unity.T @ own))
