"""Scores for estimates against a known truth.

Each takes Functions or arrays. For Functions a score is an average over the domain, and is collective over
the mesh; for arrays it is the mean over the entries. `samples` is a sequence of either, such as
`result.particles`; with an ensemble, those are one member's.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import special

from .algebra.elements import nodal_function
from .algebra.space import coefficients
from .runtime import checks
from .runtime.parallel import everywhere, total

__all__ = ["coverage", "crps", "evidence_spread", "gaussian_crps", "rank_histogram", "relative_error"]


@dataclass(frozen=True)
class _Entries:
    """This rank's entries of the truth, and of what is compared with it."""

    truth: np.ndarray
    others: np.ndarray  # a row for each
    weights: np.ndarray  # of the entries; they sum to 1 over the ranks
    comm: MPI.Comm

    def average(self, scores: np.ndarray) -> float:
        return float(self.comm.allreduce(self.weights @ scores))


def _entries(truth: Any, others: Iterable[Any]) -> _Entries:
    others = list(others)
    if isinstance(truth, fd.Function):
        truth = nodal_function(truth)
        others = [nodal_function(other) if isinstance(other, fd.Function) else other for other in others]
        V = truth.function_space()
        if not all(isinstance(other, fd.Function) and other.function_space() == V for other in others):
            raise ValueError("estimates must be Functions in the same space as the truth")
        mass = fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx, diagonal=True)
        values = coefficients(truth)
        rows = np.array([coefficients(other) for other in others])
        weights = coefficients(mass)
        comm = V.comm
    else:
        values = checks.array("truth", truth)
        rows = checks.array("the estimates", others)
        if rows.shape[1:] != values.shape:
            raise ValueError(
                f"estimates of shape {rows.shape[1:]} do not match a truth of shape {values.shape}"
            )
        values = values.ravel()
        rows = rows.reshape(len(rows), -1)
        weights = np.ones(values.size)
        comm = MPI.COMM_SELF
    if not everywhere(comm, np.isfinite(values).all() and np.isfinite(rows).all()):
        raise ValueError("scores need finite values; leave out the missing ones")
    return _Entries(values, rows, weights / comm.allreduce(weights.sum()), comm)


def _shares(weights: Any, count: int) -> np.ndarray:
    shares = np.ones(count) if weights is None else checks.array("weights", weights)
    if shares.shape != (count,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise ValueError(f"weights must be {count} finite numbers, none negative and not all zero")
    return shares / shares.sum()


def relative_error(estimate: Any, truth: Any) -> float:
    """`‖estimate − truth‖ / ‖truth‖`, in L² for Functions.

    Parameters
    ----------
    estimate, truth : Function or array_like
        In one space, or of one shape. The truth must not be zero.

    Returns
    -------
    float

    Examples
    --------
    >>> fg.scores.relative_error([3.0, 5.0], [3.0, 4.0])
    0.2
    """
    entries = _entries(truth, [estimate])
    if isinstance(truth, fd.Function):
        error = fd.norm(estimate - truth)
        size = fd.norm(truth)
    else:
        error = np.linalg.norm(entries.others[0] - entries.truth)
        size = np.linalg.norm(entries.truth)
    if not size:
        raise ValueError("the truth is zero, so an error relative to it is undefined")
    return float(error / size)


def crps(samples: Sequence[Any], truth: Any, weights: Any = None) -> float:
    """The continuous ranked probability score of weighted samples, `E|X − truth| − ½ E|X − X′|`.

    Parameters
    ----------
    samples : sequence of Function or array_like
        Such as `result.particles`.
    truth : Function or array_like
        In the same space, or of the same shape, as each sample.
    weights : array_like, optional
        One for each sample, in any scale. By default they are equal.

    Returns
    -------
    float
        In the units of the field. Lower is better.

    Examples
    --------
    >>> fg.scores.crps([[0.0], [2.0]], [1.0])
    0.5
    """
    shares = _shares(weights, len(samples))
    entries = _entries(truth, samples)
    rows = entries.others
    distance = shares @ abs(rows - entries.truth)
    # ½ E|X − X′| = ∫ F (1 − F), where the distribution function F is constant between the sorted samples.
    below = shares[rows.argsort(axis=0)].cumsum(axis=0)[:-1]
    gaps = np.diff(np.sort(rows, axis=0), axis=0)
    spread = (below * (1 - below) * gaps).sum(axis=0)
    return entries.average(distance - spread)


def gaussian_crps(mean: Any, variance: Any, truth: Any) -> float:
    """The score of `crps` for the law `N(mean, variance)` at each point, in closed form.

    Parameters
    ----------
    mean, variance, truth : Function or array_like
        In one space, or of one shape.

    Returns
    -------
    float

    Examples
    --------
    >>> round(fg.scores.gaussian_crps([0.0], [1.0], [0.0]), 4)
    0.2337
    """
    entries = _entries(truth, [mean, variance])
    means, variances = entries.others
    error = abs(entries.truth - means)
    std = np.sqrt(np.maximum(variances, 1e-200))
    z = np.minimum(error / std, 40) / np.sqrt(2)
    return entries.average(error * special.erf(z) + std * (np.sqrt(2) * np.exp(-(z**2)) - 1) / np.sqrt(np.pi))


def coverage(mean: Any, variance: Any, truth: Any, level: float = 0.9) -> float:
    """The share of the truth that lies in the central intervals of `N(mean, variance)`.

    Parameters
    ----------
    mean, variance, truth : Function or array_like
        In one space, or of one shape.
    level : float
        The probability of each interval.

    Returns
    -------
    float
        Near `level` if the estimates are calibrated and about normal.

    Examples
    --------
    >>> fg.scores.coverage([0.0, 0.0], [1.0, 1.0], [1.0, 3.0])
    0.5
    """
    z = special.ndtri((1 + checks.fraction("level", level, zero=False, one=False)) / 2)
    entries = _entries(truth, [mean, variance])
    means, variances = entries.others
    rounding = 1e-14 * np.where(variances > 0, abs(entries.truth), abs(entries.truth).max(initial=0))
    return entries.average(abs(entries.truth - means) <= z * np.sqrt(np.maximum(variances, 0)) + rounding)


def rank_histogram(samples: Sequence[Any], truth: Any, weights: Any = None, bins: int = 10) -> np.ndarray:
    """The histogram of the truth's rank among the samples, which is flat if they are calibrated.

    A rank stands for an interval of quantiles, over which it is spread evenly; so are ties.

    Parameters
    ----------
    samples : sequence of Function or array_like
        Such as `result.particles`.
    truth : Function or array_like
        In the same space, or of the same shape, as each sample.
    weights : array_like, optional
        One for each sample, in any scale. By default they are equal.
    bins : int
        Equal parts of the quantiles from 0 to 1.

    Returns
    -------
    ndarray (bins,)
        Shares that sum to 1.

    Examples
    --------
    >>> fg.scores.rank_histogram([[0.0], [1.0], [2.0]], [5.0], bins=4).round(2)
    array([0., 0., 0., 1.])
    """
    entries = _entries(truth, samples)
    shares = _shares(weights, len(entries.others))
    ess = 1 / (shares**2).sum()
    truth_share = 1 / (ess + 1)  # as one more sample
    low = (1 - truth_share) * (shares @ (entries.others < entries.truth))
    high = (1 - truth_share) * (shares @ (entries.others <= entries.truth)) + truth_share
    edges = np.linspace(0, 1, checks.count("bins", bins) + 1)[:, None]
    below_edges = np.clip((edges - low) / (high - low), 0, 1) @ entries.weights
    return total(entries.comm, np.diff(below_edges))


def evidence_spread(log_evidences: Iterable[Any]) -> tuple[float, float]:
    """The mean and the standard deviation of the log evidence over independent runs.

    Parameters
    ----------
    log_evidences : iterable
        Two or more numbers, or results that have a `log_evidence`.

    Returns
    -------
    mean, std : float

    Examples
    --------
    >>> fg.scores.evidence_spread([-11.0, -10.0, -9.0])
    (-10.0, 1.0)
    """
    logs = np.array([getattr(run, "log_evidence", run) for run in log_evidences], dtype=float)
    if len(logs) < 2:
        raise ValueError("a spread needs at least two runs")
    return float(logs.mean()), float(logs.std(ddof=1))
