"""How each value of one observation stands in its predictive law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ..data.datum import Datum
from ..runs.ranks import Ranks
from ..runs.row_shares import row_groups
from ..runs.samples import Normal, Sample, in_label_order
from ..runs.weights import systematic
from ..runtime.parallel import total
from .sharp import refined

TAIL = 0.05  # the probability on each side of the interval
_BANDWIDTH = 1.3  # standard deviations, over the cube root of the effective number of draws
_GRID = np.linspace(-8, 8, 129)  # standard deviations, for integrals of a distribution function
_MOST_NODES = 20_000  # for each sensor, to integrate a likelihood
_REPLICATES = 1000
_SHARP = 0.02  # of the signal's standard deviation: narrower noise needs nodes of its own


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
    """Each sensor has a mixture of normal laws, with one `variance` around its `centres` (sensor, centre).

    `joint` has the positions of any sensors that give one value together, with the covariance of their laws.
    """

    centres: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    joint: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    @classmethod
    def of_signal(cls, ranks: Ranks, datum: Datum, law: Sample | Normal) -> "Mixture":
        """Return the law of `L x` under this law of the state."""
        comm = ranks.space.comm
        if isinstance(law, Normal):
            mean, root = (total(comm, datum.rows @ part) for part in law)
            joint = [(rows, root[rows] @ root[rows].T) for rows in datum.joint_sensors()]
            return cls(mean[:, None], np.ones(1), np.square(root).sum(axis=1), joint)
        weights = in_label_order(law.labels, law.shares(ranks.members), ranks.members)
        draws = in_label_order(law.labels, total(comm, datum.rows @ law.states.T).T, ranks.members)
        return cls._blurred(datum, draws[weights > 0].T, weights[weights > 0])

    @classmethod
    def _blurred(cls, datum: Datum, draws: np.ndarray, weights: np.ndarray) -> "Mixture":
        """Noise that is narrower than the gaps between draws would leave the density full of holes.
        The draws are then blurred, and drawn in so that their mean and their covariance stay."""
        mean = draws @ weights
        offsets = draws - mean[:, None]
        variance = np.square(offsets) @ weights
        most = min(_BANDWIDTH**2 * (weights @ weights) ** (2 / 3), 1)
        blur = np.maximum(most * variance - datum.resolution(mean, np.sqrt(variance)), 0)
        shares = blur / np.where(variance > 0, variance, 1)
        joint = []
        for rows in datum.joint_sensors():
            shares[rows] = share = shares[rows].max()
            joint.append((rows, share * (offsets[rows] * weights) @ offsets[rows].T))
        return cls(mean[:, None] + np.sqrt(1 - shares)[:, None] * offsets, weights, shares * variance, joint)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sensor's mean and standard deviation."""
        mean = self.centres @ self.weights
        return mean, np.sqrt(np.square(self.centres - mean[:, None]) @ self.weights + self.variance)

    def nodes(self, datum: Datum) -> tuple[np.ndarray, np.ndarray]:
        """Points (sensor, node) and their weights, to integrate its likelihood."""
        is_spread = self.variance > 0
        if not is_spread.any():
            return self.centres, self.weights
        centres = len(self.weights)
        with np.errstate(divide="ignore"):
            widths = np.sqrt(self.variance[is_spread] / datum.resolution(*self.moments())[is_spread])
        wanted = np.inf if self.joint else 13 + 16 * widths.max() + 400 / centres
        grid = np.linspace(-6, 6, int(max(min(wanted, _MOST_NODES / centres), 13)))
        normals = np.tile(grid, centres)
        offsets = np.outer(np.sqrt(self.variance), normals)
        for rows, covariance in self.joint:
            variances, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(np.maximum(variances, 0))
            offsets[rows] = root @ np.vstack([_even_normals(len(rows) - 1, len(normals)), normals])
        around = np.repeat(self.centres, len(grid), axis=1)
        points = around + offsets
        if centres > 1:  # the blur must not take a draw out of a function's domain
            points = np.where(datum.is_defined(points), points, around)
        weights = np.outer(self.weights, np.exp(-(grid**2) / 2)).ravel()
        return points, weights / weights.sum()


def _even_normals(dimensions: int, count: int) -> np.ndarray:
    """Standard normals (dimension, node) from a Kronecker sequence: every stretch is spread evenly."""
    steps = 2 ** (np.arange(1, dimensions + 1) / (dimensions + 1))
    return ndtri(np.outer(steps, np.arange(1, count + 1)) % 1)


def scores_of(datum: Datum, signal: Mixture, generator: np.random.Generator) -> Scores:
    if not datum.has_gaussian_noise:
        scores = _by_quadrature(datum, *signal.nodes(datum), generator)
        if len(sharp := _sharp_sensors(datum, signal)):
            scores.log_score[sharp] = _sharp_log_scores(datum, signal, sharp)
        return scores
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
    mean, sd = law.moments()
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


def _sharp_sensors(datum: Datum, signal: Mixture) -> np.ndarray:
    """The positions of those that give a value alone, and whose likelihood may slip between the nodes."""
    mean, sd = signal.moments()
    is_sharp = (datum.resolution(mean, sd) < (_SHARP * sd) ** 2) & (signal.variance > 0)
    for rows, _ in signal.joint:
        is_sharp[rows] = False
    return np.flatnonzero(is_sharp)


def _sharp_log_scores(datum: Datum, signal: Mixture, sharp: np.ndarray) -> np.ndarray:
    """Find the log scores by the trapezoid rule. The signal's own density is smooth, so it is
    interpolated."""
    widths = np.sqrt(signal.variance)
    low, high = signal.centres.min(axis=1), signal.centres.max(axis=1)
    grids = np.linspace(low + _GRID[0] * widths, high + _GRID[-1] * widths, 4 * len(_GRID), axis=1)
    nodes = refined(partial(_log_densities, datum), grids)
    logs = _log_densities(datum, nodes)
    scores = []
    for j in sharp:
        z = (grids[j, :, None] - signal.centres[j]) / widths[j]
        prior = logsumexp(-(z**2) / 2, b=signal.weights, axis=1) - np.log(np.sqrt(2 * np.pi) * widths[j])
        scores.append(-logsumexp(logs[j] + np.interp(nodes[j], grids[j], prior), b=np.gradient(nodes[j])))
    return np.array(scores)


@np.errstate(all="ignore")
def _log_densities(datum: Datum, points: np.ndarray) -> np.ndarray:
    """Return the log densities, with the axes (sensor, node)."""
    logs = datum.log_marginals(points)
    return np.where(np.isnan(logs), -np.inf, logs)
