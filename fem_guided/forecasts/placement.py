"""Where a further sensor would help most.

If the state has the covariance function `c`, a sensor at `ξ` whose noise has the variance `r` removes

    ∫ c(ξ, η)² dη / (c(ξ, ξ) + r)

from the integral of the variance. For a covariance matrix `Z Zᵀ` and the mass matrix `M`, the integral at
node `j` is `zⱼ (Zᵀ M Z) zⱼᵀ`, where `zⱼ` is row `j` of `Z`. So only the Gram matrix of the draws is formed.
"""

from typing import Any

import firedrake as fd
import numpy as np

from ..fem.fields import filled
from ..runs.answers import at_nodes
from ..runs.ranks import Ranks
from ..runs.results import Estimates
from ..runs.samples import Sample
from ..runtime import checks
from ..runtime.parallel import total
from ..runtime.team import ALONE, Team

_MOST_DRAWS = 3000  # their Gram matrix takes 72 MB
_FEWEST_DRAWS = 4  # effective ones
_SAME = 1e-10  # of the squared norms of two draws: if their squared distance is smaller, they are copies


def variance_reduction(
    result: Any, covariance: float, *, at: int = -1, component: int | None = None, target: int | None = None
) -> fd.Function:
    """The variance, integrated over the domain, that one more point sensor would remove at each node.

    It is the gain of one reading at the chosen time. For a law that is not Gaussian it is the gain of the
    best linear update, and so a lower bound of the expected gain. Call it on every rank.

    Parameters
    ----------
    result
        Any result with draws, a forecast, or the `extra` of either. At its last time a Kalman filter gives
        the exact answer. Otherwise up to 3,000 draws give an estimate, from which the bias of their chance
        correlations is removed. That takes them to be independent, apart from exact copies.
    covariance : float
        The variance of the sensor's noise.
    at : int
        The index of the time.
    component : int, optional
        The one that the sensor measures, on a vector or mixed space.
    target : int, optional
        The component whose variance is to be reduced. By default it is the measured one.

    Returns
    -------
    Function
        A scalar one, on the nodes of `component`. The best place is where it is largest.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> data = fg.Observations([1.0], [[0.3]], fg.point_values(V, [0.25]), covariance=0.001)
    >>> result = fg.kalman_filter(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0)), data, 0.0, dt=0.25)
    >>> gain = fg.variance_reduction(result, 0.001)
    >>> V.mesh().coordinates.dat.data_ro[gain.dat.data_ro.argmax()].item()
    0.75
    """
    checks.instance("result", result, Estimates, "the result of a filter, a smoother or a forecast")
    noise = checks.positive("covariance", covariance)
    (index,) = result._chosen(checks.count("at, the index of a time,", at, -len(result.times)))
    ranks = result._ranks
    space = ranks.space.nodal
    measured = space.components[space.component(component)]
    counted = measured if target is None else space.components[space.component(target)]

    normal = result._last.normal if result._last is not None and index == len(result.times) - 1 else None
    if normal is None:
        team = Team(ranks.members)
        deviations, weights = _deviations(ranks, *result._samples([index]))
    else:
        team = ALONE
        deviations, weights = ranks.space.to_nodal @ np.ascontiguousarray(normal.root), None

    def shared(block: np.ndarray) -> np.ndarray:
        """Exchange this member's draws at all the nodes for all the draws at its share of the nodes."""
        return team.transposed(block[:, None])[:, 0]

    loads = space.mass() @ deviations if deviations.shape[1] else deviations
    gram = total(team.members, space.inner(shared(deviations[counted.rows]), shared(loads[counted.rows])))
    seen = shared(deviations[measured.rows])
    if weights is None:
        squares, variance = _quadratic(seen, gram), np.square(seen).sum(axis=1)
    else:
        squares, variance = _without_bias(seen, gram, team.joined(weights))
    gain = team.joined(np.maximum(squares, 0) / (variance + noise))
    return filled(fd.Function(measured.space, name="variance reduction"), gain)


def _deviations(ranks: Ranks, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return this member's draws less the mean of all, with the axes (node, draw), and their weights."""
    sample = sample.thinned(_MOST_DRAWS, ranks.members)
    sample = sample.rows(sample.weights > 0)
    weights = sample.shares(ranks.members)
    values = at_nodes(ranks.space, sample) if len(weights) else np.zeros((ranks.space.nodal.size, 0))
    return np.ascontiguousarray(values - total(ranks.members, values @ weights)[:, None]), weights


def _quadratic(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("jk,jk->j", rows @ matrix, rows)


def _without_bias(seen: np.ndarray, gram: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate `∫ c(ξ, η)² dη` and `c(ξ, ξ)` from the draws' deviations at each `ξ` and their Gram matrix.

    The square of a sample covariance of `N` draws is too large by about `c(ξ, ξ) c(η, η) / N`, however far
    apart the points are. That comes from each draw's product with itself, which is taken off the diagonal.
    What is left has no bias for Gaussian draws, nor between independent points under any law.
    """
    norms = gram.diagonal()
    originals = (2 * gram >= (1 - _SAME) * np.add.outer(norms, norms)).argmax(axis=1)
    distinct, copy_of = np.unique(originals, return_inverse=True)
    weights = np.bincount(copy_of, weights)
    seen, gram = seen[:, distinct], gram[np.ix_(distinct, distinct)]
    if 1 / (weights @ weights) < _FEWEST_DRAWS:
        raise ValueError(
            f"the draws at this time are worth {1 / (weights @ weights):.1f} different ones, which is too "
            "few for a covariance. Choose a time at which the state is uncertain, or keep more draws"
        )
    shrinkage = 1 - 2 * weights + weights @ weights  # of each draw's variance, by taking off the mean
    weights = weights / (1 - weights @ weights)  # Bessel's correction
    gram[np.diag_indices_from(gram)] *= 1 - 1 / shrinkage
    return _quadratic(seen * weights, gram) / (1 - weights**2 @ shrinkage), np.square(seen) @ weights
