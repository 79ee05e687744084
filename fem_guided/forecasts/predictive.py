"""How each value of one observation stands in its predictive law."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ..data.datum import Datum
from ..runs.ranks import Ranks
from ..runs.row_shares import row_groups
from ..runs.samples import Normal, Sample, in_label_order
from ..runs.weights import systematic
from ..runtime.parallel import total

TAIL = 0.05  # the probability on each side of the interval
_BANDWIDTH = 1.3  # standard deviations, over the cube root of the effective number of draws
_GRID = np.linspace(-8, 8, 129)  # standard deviations, for integrals of a distribution function
_MOST_NODES = 20_000  # for each sensor, to integrate a likelihood
_REPLICATES = 1000


class Scores(NamedTuple):
    """An entry for each value."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pit: np.ndarray
    crps: np.ndarray
    log_score: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """For each sensor, normal laws with one `variance` around its `centres` (sensor, centre)."""

    centres: np.ndarray
    weights: np.ndarray
    variance: np.ndarray

    @classmethod
    def of_signal(cls, ranks: Ranks, datum: Datum, law: Sample | Normal) -> "Mixture":
        """Of `L x`. Noise that is narrower than the gaps between draws would leave the density full of holes.
        The draws are then blurred, and drawn in so that their mean and their variance stay."""
        comm = ranks.space.comm
        if isinstance(law, Normal):
            mean, root = (total(comm, datum.rows @ part) for part in law)
            return cls(mean[:, None], np.ones(1), np.square(root).sum(axis=1))
        weights = in_label_order(law.labels, law.shares(ranks.members), ranks.members)
        draws = in_label_order(law.labels, total(comm, datum.rows @ law.states.T).T, ranks.members)
        draws = draws[weights > 0].T
        weights = weights[weights > 0]
        mean = (draws @ weights)[:, None]
        variance = np.square(draws - mean) @ weights
        share = min(_BANDWIDTH**2 * (weights @ weights) ** (2 / 3), 1)
        blur = np.maximum(share * variance - datum.variances, 0)
        shrinkage = np.sqrt(1 - blur / np.where(variance > 0, variance, 1))
        return cls(mean + shrinkage[:, None] * (draws - mean), weights, blur)

    def nodes(self, resolution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points (sensor, node) and their weights, to integrate what varies over these variances."""
        if not self.variance.any():
            return self.centres, self.weights
        centres = len(self.weights)
        wanted = 13 + 16 * np.sqrt(self.variance / resolution).max() + 400 / centres
        normals = np.linspace(-6, 6, int(max(min(wanted, _MOST_NODES / centres), 13)))
        points = self.centres[..., None] + np.sqrt(self.variance)[:, None, None] * normals
        weights = np.outer(self.weights, np.exp(-(normals**2) / 2)).ravel()
        return points.reshape(len(points), -1), weights / weights.sum()


def scores_of(datum: Datum, signal: Mixture, generator: np.random.Generator) -> Scores:
    if datum.likelihood is not None:
        return _by_quadrature(datum, *signal.nodes(datum.variances), generator)
    variance = signal.variance + datum.variances
    parts = [
        _of_mixture(
            datum.values[rows], replace(signal, centres=signal.centres[rows], variance=variance[rows])
        )
        for rows in row_groups(len(variance), len(_GRID) * len(signal.weights))
    ]
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def _of_mixture(values: np.ndarray, law: Mixture) -> Scores:
    """The CRPS is `E|Y − y| − ∫ F (1 − F)`."""
    weights = law.weights
    width = np.sqrt(law.variance)
    mean = law.centres @ weights
    sd = np.sqrt(np.square(law.centres - mean[:, None]) @ weights + law.variance)
    z = (values[:, None] - law.centres) / width[:, None]
    distance = width * ((z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)) @ weights)
    grid = mean[:, None] + sd[:, None] * _GRID
    below = ndtr((grid[..., None] - law.centres[:, None]) / width[:, None, None]) @ weights
    spread = (below * (1 - below)).sum(axis=1) * sd * (_GRID[1] - _GRID[0])
    probits = ndtri(np.clip(below, 1e-12, 1 - 1e-12))
    limits = ndtri([TAIL, 1 - TAIL])
    lower, upper = np.transpose([np.interp(limits, *pair) for pair in zip(probits, grid, strict=True)])
    log_density = logsumexp(-(z**2) / 2, b=weights, axis=1) - np.log(np.sqrt(2 * np.pi) * width)
    return Scores(mean, sd, lower, upper, np.minimum(ndtr(z) @ weights, 1), distance - spread, -log_density)


def _by_quadrature(
    datum: Datum, points: np.ndarray, weights: np.ndarray, generator: np.random.Generator
) -> Scores:
    """The log score and the PIT are integrals of the likelihood. The rest comes from replicates of the data,
    and is NaN if it cannot be drawn from."""
    values = datum.values[:, None]
    replicates = np.full((len(values), _REPLICATES), np.nan)
    if datum.offers("sample"):
        chosen = systematic(weights, generator, _REPLICATES)
        replicates = np.sort(datum.replicates(generator, points[:, chosen]), axis=1)
    if datum.offers("cdf"):
        below = datum.cdf_below(points) @ weights
        at_most = datum.cdf(points) @ weights
    else:  # the value's rank among the replicates
        below = np.heaviside(values - replicates, 0).sum(axis=1) / (_REPLICATES + 1)
        at_most = (np.heaviside(values - replicates, 1).sum(axis=1) + 1) / (_REPLICATES + 1)
    ranks = np.arange(1, _REPLICATES)
    spread = np.diff(replicates, axis=1) @ (ranks * ranks[::-1]) / (_REPLICATES * (_REPLICATES - 1))
    lower, upper = np.quantile(replicates, [TAIL, 1 - TAIL], axis=1, method="inverted_cdf")
    return Scores(
        mean=replicates.mean(axis=1),
        sd=replicates.std(axis=1, ddof=1),
        lower=lower,
        upper=upper,
        pit=np.clip(below + generator.random(len(values)) * (at_most - below), 0, 1),
        crps=abs(replicates - values).mean(axis=1) - spread,
        log_score=-logsumexp(_log_densities(datum, points), b=weights, axis=1),
    )


@np.errstate(all="ignore")
def _log_densities(datum: Datum, points: np.ndarray) -> np.ndarray:
    """With the axes (sensor, node)."""
    logs = datum.log_marginals(points)
    return np.where(np.isnan(logs), -np.inf, logs)
