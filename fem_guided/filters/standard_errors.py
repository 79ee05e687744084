"""The Monte Carlo error of a particle filter's mean, from one run.

Families that go back to different particles are nearly independent, so the mean's variance is the sum of the
squares of their weighted deviations (Chan and Lai). Families that go back too few generations miss some of
the dependence, and those that go back too many have died out. Both make the sum too small, so the generation
with the largest is taken (Mastrototaro and Olsson).
"""

from dataclasses import dataclass

import numpy as np

from ..fem.space import Space
from ..runs.genealogy import Genealogy
from ..runs.particles import Particles
from ..runs.weights import normalised
from ..runtime.parallel import total
from ..runtime.team import Team

_LAGS = (0, 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)  # in generations
_LEAST_APART = 0.1  # it bounds the correction for few families
_NUMBERS_AT_ONCE = 2**18
_ROUNDING = 1e-24  # a variance below this share of the squared mean is none


@dataclass(frozen=True)
class MeanError:
    variance: np.ndarray  # of the mean, at each node
    relative: float  # the same over the particles' variance, in the species where that is largest
    renewal: (
        float  # the variance between copies from the last resampling over that of all; 1 if there are none
    )


def mean_error(
    space: Space, particles: Particles, genealogy: Genealogy, states: np.ndarray, mean: np.ndarray
) -> MeanError:
    """Estimate the Monte Carlo error of the mean of all the particles, from this member's states, which are
    one to a row."""
    weights = normalised(particles.log_weights)
    generations = sorted({max(genealogy.generation - lag, 0) for lag in _LAGS}, reverse=True)
    families = [genealogy.first_labels(generation) for generation in generations]
    parents = genealogy.first_labels(max(genealogy.generation - 1, 0))
    sums = _Sums(space.nodal.size, weights, families, parents)
    at_nodes = space.nodal_values(states.T[None])[0]
    centre = space.nodal_values(mean[None])[0]
    team = Team(particles.members)
    order = np.argsort(team.joined(particles.labels))
    step = team.size * max(_NUMBERS_AT_ONCE // particles.size, 1)
    for first in range(0, space.nodal.size, step):
        chunk = at_nodes[first : first + step]
        own = team.share(len(chunk))
        nodes = slice(first + own.start, first + own.stop)
        sums.add(nodes, team.transposed(chunk[:, None])[:, 0].T[order] - centre[nodes])
    sums.pool(team)

    spread = _by_species(space, sums.variance)
    varies = spread > _ROUNDING * _by_species(space, centre**2)
    inverse_spread = np.divide(1, spread, out=np.zeros_like(spread), where=varies)

    apart = np.array([1 - 1 / genealogy.families(generation, weights) for generation in generations])
    estimates = sums.family_squares / np.maximum(apart, _LEAST_APART)[:, None]
    relative = _by_species(space, estimates) * inverse_spread[:, None]
    variance = np.empty(space.nodal.size)
    for rows, best in zip(space.nodal.species, relative.argmax(axis=1), strict=True):
        variance[rows] = estimates[best, rows]

    renewal = 1.0
    pairs = np.square(sums.parent_weights).sum() - weights @ weights
    if pairs > 1e-12:
        renewals = _by_species(space, sums.between_copies) * inverse_spread / pairs
        renewal = min(renewals[varies].min(), 1.0) if varies.any() else 0.0
    return MeanError(variance, float(relative.max()), max(float(renewal), 0.0))


class _Sums:
    """Sums over the particles, at each node. A partition into families is given by their first labels."""

    def __init__(
        self, size: int, weights: np.ndarray, families: list[np.ndarray], parents: np.ndarray
    ) -> None:
        self._weights = weights
        self._families = families
        self._parents = parents
        self.parent_weights = np.add.reduceat(weights, parents)
        self._all = np.zeros((len(families) + 2, size))
        self.family_squares = self._all[:-2]
        self.variance = self._all[-2]
        self.between_copies = self._all[-1]  # ½ Σ wᵢ wⱼ (xᵢ − xⱼ)² over the pairs with one parent

    def pool(self, team: Team) -> None:
        """Sum over the members, once each node has been added by one of them."""
        self._all[:] = total(team.members, self._all)

    def add(self, nodes: slice, deviations: np.ndarray) -> None:
        """Add some nodes, given the deviations (particle, node) of all the particles from their mean."""
        weighted = self._weights[:, None] * deviations
        running = np.zeros((len(weighted) + 1, weighted.shape[1]))
        np.cumsum(weighted, axis=0, out=running[1:])
        for squares, first_labels in zip(self.family_squares, self._families, strict=True):
            squares[nodes] = _squares_of_sums(running, first_labels)
        weighted *= deviations
        self.variance[nodes] = weighted.sum(axis=0)
        sizes = np.diff(self._parents, append=len(weighted))
        within = np.repeat(self.parent_weights, sizes) @ weighted
        self.between_copies[nodes] = within - _squares_of_sums(running, self._parents)


def _squares_of_sums(running: np.ndarray, first_labels: np.ndarray) -> np.ndarray:
    sums = np.diff(running[np.append(first_labels, -1)], axis=0)
    return np.einsum("fn,fn->n", sums, sums)


def _by_species(space: Space, values: np.ndarray) -> np.ndarray:
    """The sums over each species' nodes, which lie along the last axis. The species come first."""
    return total(space.comm, np.array([values[..., rows].sum(axis=-1) for rows in space.nodal.species]))
