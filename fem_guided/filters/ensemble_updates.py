"""Kalman updates of an ensemble: with perturbed observations, and by local transforms (the LETKF).

Both change states of shape (time, row, member) in place, the earlier times too. Without neighbourhoods they
are global.
"""

import numpy as np
from scipy import linalg

from ..algebra.patches import entries
from ..data.datum import Datum
from ..runs.particles import Particles
from ..runtime.parallel import total
from ..runtime.random import Stream
from .innovation import Innovation
from .localisation import Neighbourhoods
from .roots import root_of

_MOST_SQUARED = 1e8  # up to this, singular values are found faster, and well enough, from their squares


def innovation_of(predicted: np.ndarray, datum: Datum, near: Neighbourhoods | None) -> Innovation:
    """The observation against the members' predictions (sensor, member)."""
    centre = predicted.mean(axis=1)
    root = (predicted - centre[:, None]) / np.sqrt(predicted.shape[1] - 1)
    if near is not None:
        root = root_of(root @ root.T * near.between_sensors)
    return Innovation(datum, centre, root)


def perturbed_update(
    states: np.ndarray,
    predicted: np.ndarray,
    datum: Datum,
    innovation: Innovation,
    near: Neighbourhoods | None,
    particles: Particles,
    stream: Stream,
) -> None:
    """`x ← x + P Lᵀ (L P Lᵀ + Σ)⁻¹ (y + ε − L x)`, for this rank's `states`, given the predictions of all."""
    alive = np.isfinite(particles.log_weights)
    shares = alive / alive.sum()
    own = particles.labels
    spread = (predicted - (predicted @ shares)[:, None]) * alive
    deviations = states - total(particles.members, states @ shares[own])[..., None]
    cross = total(particles.members, deviations @ spread[:, own].T) / (alive.sum() - 1)
    if near is not None:
        space = near.places.space  # the taper acts on values, whatever the basis
        cross = np.array(
            [space.from_nodal @ block for block in space.nodal_values(cross) * near.nodes_to_sensors]
        )
    errors = np.linalg.cholesky(datum.dense_covariance()) @ stream.generator().normal(size=predicted.shape)
    gaps = (datum.target - errors @ shares)[:, None] + errors - predicted
    states += cross @ innovation.solve(gaps[:, own])


def transform_update(
    states: np.ndarray, predicted: np.ndarray, datum: Datum, near: Neighbourhoods | None
) -> None:
    """The local ensemble transform of Hunt, Kostelich and Szunyogh (2007), for the states of all the members.

    It is made at each patch's centre, with a sensor's precision tapered by its distance from there. The
    patches' changes are joined through the partition of unity.
    """
    deviations = states - states.mean(axis=2, keepdims=True)
    if near is None:
        everywhere = np.arange(len(predicted))
        directions, changes = _transform(predicted, datum, everywhere, np.ones(len(predicted)))
        states += deviations @ directions.T @ changes
        return
    for patch in range(len(near.patches)):
        sensors, taper = entries(near.patches_to_sensors, patch)
        if len(sensors):
            directions, changes = _transform(predicted, datum, sensors, taper)
            rows, shares = entries(near.patches.unity, patch)
            states[:, rows] += shares[:, None] * (deviations[:, rows] @ directions.T) @ changes


def _transform(
    predicted: np.ndarray, datum: Datum, sensors: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The members change by `deviations directionsᵀ changes`."""
    centre = predicted[sensors].mean(axis=1)
    block = np.column_stack([datum.target[sensors] - centre, predicted[sensors] - centre[:, None]])
    block *= np.sqrt(taper / (predicted.shape[1] - 1))[:, None]
    if datum.covariance.ndim == 1:
        block /= np.sqrt(datum.covariance[sensors])[:, None]
    else:
        root = np.linalg.cholesky(datum.covariance[np.ix_(sensors, sensors)])
        block = linalg.solve_triangular(root, block, lower=True)
    gap = block[:, 0]
    spread = block[:, 1:]
    if len(sensors) <= spread.shape[1] and np.square(spread).sum() < _MOST_SQUARED:
        squares, axes = np.linalg.eigh(spread @ spread.T)
    else:
        axes, singular, _ = np.linalg.svd(spread, full_matrices=False)
        squares = singular**2
    directions = axes.T @ spread
    growth = np.sqrt(1 + squares)
    changes = (gap @ axes / growth**2)[:, None] - directions / (growth * (1 + growth))[:, None]
    return directions, changes
