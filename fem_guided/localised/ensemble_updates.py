"""Kalman updates of an ensemble: with perturbed observations, and by local transforms (the LETKF).

Both change this rank's states, of shape (time, row, member), in place, the earlier times too. They are given
the predictions (sensor, member) of all, and leave out members that have no weight. Without neighbourhoods
they are global.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy import linalg

from ..data.datum import Datum
from ..linalg.roots import root_of
from ..runs.innovation import Innovation
from ..runs.particles import Particles
from ..runs.row_shares import RowShare, row_groups
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..stepping.averages import by_field
from .neighbourhoods import Neighbourhoods
from .patches import Patches, entries

_MOST_SQUARED = 1e8  # up to this, singular values are found faster, and well enough, from their squares
_FEW_SENSORS = 16  # in a patch: up to so many, its transform is cheaper made together with others
_PATCHES_AT_ONCE = 64
# `directions` and `changes`: the members change by `deviations directionsᵀ changes`.
Transform = tuple[np.ndarray, np.ndarray]


def innovation_of(predicted: np.ndarray, datum: Datum, near: Neighbourhoods | None) -> Innovation:
    """The observation against the members' predictions (sensor, member)."""
    centre = predicted.mean(axis=1)
    root = (predicted - centre[:, None]) / np.sqrt(predicted.shape[1] - 1)
    if near is not None:
        root = root_of(root @ root.T * near.between_sensors)
    return Innovation(datum, centre, root)


def sensor_errors(datum: Datum, count: int, stream: Stream) -> np.ndarray:
    """Draws (sensor, member) of `ε`."""
    normals = stream.generator().normal(size=(len(datum.values), count))
    return np.linalg.cholesky(datum.dense_covariance()) @ normals


def perturbed_update(
    states: np.ndarray,
    predicted: np.ndarray,
    datum: Datum,
    innovation: Innovation,
    near: Neighbourhoods | None,
    particles: Particles,
    errors: np.ndarray,
) -> None:
    """`x ← x + P Lᵀ (L P Lᵀ + Σ)⁻¹ (y + ε − L x)`."""
    alive = np.isfinite(particles.log_weights)
    shares = alive / alive.sum()
    spread = (predicted - (predicted @ shares)[:, None]) * alive / (alive.sum() - 1)
    gaps = (datum.target - errors @ shares)[:, None] + errors - predicted
    pulls = innovation.solve(gaps)
    if near is None:
        own = particles.labels
        deviations = states - total(particles.members, states @ shares[own])[..., None]
        _add_global(states, deviations, spread[:, own], pulls[:, own], particles.members)
        return

    space = near.places.space
    states = by_field(states, space.size)
    values = space.nodal_values(states)  # the taper acts on values, whatever the basis
    share = RowShare(particles, space.nodal.size)
    shared = share.of(values)
    for rows, sensors, tapers in near.nodes_to_sensors(share.rows):
        block = shared[:, rows]
        cross = (block - (block @ shares)[..., None]) @ spread[sensors].T
        change = (cross * tapers) @ pulls[sensors]
        block[...] = block + change if space.is_nodal else change
    share.put_back(shared, values)
    if not space.is_nodal:
        states += np.array([space.from_nodal @ change for change in values])


def _add_global(
    states: np.ndarray, deviations: np.ndarray, spread: np.ndarray, pulls: np.ndarray, members: MPI.Comm
) -> None:
    """`deviations spreadᵀ pulls`, summed over the members, with a few rows of `P Lᵀ` at a time."""
    for rows in row_groups(states.shape[1], len(states) * len(spread)):
        states[:, rows] += total(members, deviations[:, rows] @ spread.T) @ pulls


def transform_update(
    states: np.ndarray,
    predicted: np.ndarray,
    datum: Datum,
    near: Neighbourhoods | None,
    particles: Particles,
    powers: sp.csr_array | None = None,
) -> None:
    """The local ensemble transform of Hunt, Kostelich and Szunyogh (2007).

    It is made at each patch's centre, with a sensor's precision tapered by its distance from there, or else
    multiplied by the given `powers` (patch, sensor).

    Wide sensors come in a second step. In the same one, each patch would weigh them as if the far parts of
    what they see had no sensors of their own.
    """
    alive = np.isfinite(particles.log_weights)
    if near is None:
        everywhere = np.arange(len(predicted))
        whole = _transform(predicted[:, alive], datum, everywhere, np.ones(len(predicted)))
        transform_by_patch(states, None, lambda patch: whole, particles)
        return
    tapers = near.patches_to_sensors if powers is None else sp.csr_array(powers)
    is_wide = near.sensors.margins(near.radius) > 0
    if is_wide.any() and not is_wide.all() and _are_independent(datum, is_wide):
        _transform_locally(
            states, predicted[:, alive], datum, near, tapers @ sp.diags_array(1.0 - is_wide), particles
        )
        predicted = datum.biased(particles.predicted(datum.rows, states[-1]))
        tapers = tapers @ sp.diags_array(1.0 * is_wide)
    _transform_locally(states, predicted[:, alive], datum, near, tapers, particles)


def _are_independent(datum: Datum, chosen: np.ndarray) -> bool:
    """Whether the noise of these sensors is independent of the others'."""
    return datum.covariance.ndim == 1 or not datum.covariance[np.ix_(chosen, ~chosen)].any()


def _transform_locally(
    states: np.ndarray,
    predicted: np.ndarray,
    datum: Datum,
    near: Neighbourhoods,
    tapers: sp.csr_array,
    particles: Particles,
) -> None:
    tapers = sp.csr_array(tapers.maximum(0))
    tapers.eliminate_zeros()
    counts = np.diff(tapers.indptr)
    are_batched = datum.covariance.ndim == 1 and counts.max() <= _FEW_SENSORS

    @lru_cache(maxsize=1)
    def batch(number: int) -> Transform:
        first, last = number * _PATCHES_AT_ONCE, min((number + 1) * _PATCHES_AT_ONCE, len(counts))
        is_entry = np.arange(counts[first:last].max()) < counts[first:last, None]
        sensors, taper = np.zeros(is_entry.shape, dtype=int), np.zeros(is_entry.shape)
        span = slice(tapers.indptr[first], tapers.indptr[last])
        sensors[is_entry], taper[is_entry] = tapers.indices[span], tapers.data[span]
        return _transform(predicted, datum, sensors, taper)

    def update(patch: int) -> Transform | None:
        if not counts[patch]:
            return None
        if not are_batched:
            return _transform(predicted, datum, *entries(tapers, patch))
        number, index = divmod(patch, _PATCHES_AT_ONCE)
        directions, changes = batch(number)
        return directions[index], changes[index]

    transform_by_patch(states, near.patches, update, particles)


def transform_by_patch(
    states: np.ndarray,
    patches: Patches | None,
    transform_of: Callable[[int], Transform | None],
    particles: Particles,
) -> None:
    """The patches' changes are joined through the partition of unity. Each member does that for its share of
    the rows. Without patches, the transform of number 0 acts everywhere."""
    alive = np.isfinite(particles.log_weights)
    states = states if patches is None else by_field(states, patches.places.space.size)
    share = RowShare(particles, states.shape[1])
    shared = share.of(states)
    if alive.all():
        _transform_share(shared, patches, transform_of, share)
    else:
        survivors = np.ascontiguousarray(shared[..., alive])
        _transform_share(survivors, patches, transform_of, share)
        shared[..., alive] = survivors
    share.put_back(shared, states)


def _transform_share(
    states: np.ndarray,
    patches: Patches | None,
    transform_of: Callable[[int], Transform | None],
    share: RowShare,
) -> None:
    deviations = states - states.mean(axis=2, keepdims=True)
    numbers_in_row = len(states) * states.shape[2]
    unity = (
        sp.csr_array(np.ones((1, states.shape[1]))) if patches is None else share.columns_of(patches.unity)
    )
    for patch in np.flatnonzero(np.diff(unity.indptr)).tolist():
        if (transform := transform_of(patch)) is not None:
            directions, changes = transform
            rows, shares = entries(unity, patch)
            for group in row_groups(len(rows), numbers_in_row):
                own = group if patches is None else rows[group]
                for block, own_deviations in zip(states, deviations, strict=True):
                    block[own] += shares[group, None] * (own_deviations[own] @ directions.T) @ changes


def _transform(predicted: np.ndarray, datum: Datum, sensors: np.ndarray, taper: np.ndarray) -> Transform:
    """Return the transform of one patch. With independent noise, `sensors` and `taper` may have a row for
    each of several patches."""
    seen = predicted[sensors]
    centre = seen.mean(axis=-1, keepdims=True)
    block = np.concatenate([datum.target[sensors][..., None] - centre, seen - centre], axis=-1)
    block *= np.sqrt(taper / (predicted.shape[1] - 1))[..., None]
    if datum.covariance.ndim == 1:
        block /= np.sqrt(datum.covariance[sensors])[..., None]
    else:
        root = np.linalg.cholesky(datum.covariance[np.ix_(sensors, sensors)])
        block = linalg.solve_triangular(root, block, lower=True)
    gap = block[..., :1]
    spread = block[..., 1:]
    if spread.shape[-2] <= spread.shape[-1] and np.square(spread).sum(axis=(-2, -1)).max() < _MOST_SQUARED:
        squares, axes = np.linalg.eigh(spread @ spread.mT)
    else:
        axes, singular, _ = np.linalg.svd(spread, full_matrices=False)
        squares = singular**2
    directions = axes.mT @ spread
    growth = np.sqrt(1 + squares)[..., None]
    return directions, axes.mT @ gap / growth**2 - directions / (growth * (1 + growth))
