"""Scores for estimates against a known truth.

Each takes Functions or arrays. For Functions a score is an average over the domain, and is collective over
the mesh; for arrays it is the mean over the entries. `samples` is a sequence of either, such as
`result.particles`; with an ensemble, those are one member's.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import special

from .algebra.space import coefficients
from .runtime import checks
from .runtime.parallel import everywhere, total

__all__ = ["coverage", "crps", "evidence_spread", "gaussian_crps", "rank_histogram", "relative_error"]


def _entries(truth: Any, others: Iterable[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray, MPI.Comm]:
    """The truth's entries, a row for each of the others, and the entries' weights, which sum to 1."""
    if isinstance(truth, fd.Function):
        V, others = truth.function_space(), list(others)
        if not all(isinstance(other, fd.Function) and other.function_space() == V for other in others):
            raise ValueError("estimates must be Functions in the same space as the truth")
        mass = fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx, diagonal=True)
        values, rows, weights, comm = (
            coefficients(truth),
            np.array([*map(coefficients, others)]),
            coefficients(mass),
            V.comm,
        )
    else:
        values, rows, comm = (
            checks.array("truth", truth),
            checks.array("the estimates", list(others)),
            MPI.COMM_SELF,
        )
        if rows.shape[1:] != values.shape:
            raise ValueError(
                f"estimates of shape {rows.shape[1:]} do not match a truth of shape {values.shape}"
            )
        values, rows, weights = values.ravel(), rows.reshape(len(rows), -1), np.ones(values.size)
    if not everywhere(comm, np.isfinite(values).all() and np.isfinite(rows).all()):
        raise ValueError("scores need finite values; leave out the missing ones")
    return values, rows, weights / comm.allreduce(weights.sum()), comm


def _average(
    truth: Any, others: Iterable[Any], score: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> float:
    values, rows, weights, comm = _entries(truth, others)
    return float(comm.allreduce(weights @ score(values, rows)))


def _shares(weights: Any, count: int) -> np.ndarray:
    shares = np.ones(count) if weights is None else checks.array("weights", weights)
    if shares.shape != (count,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise ValueError(f"weights must be {count} finite numbers, none negative and not all zero")
    return shares / shares.sum()


def relative_error(estimate: Any, truth: Any) -> float:
    """`‖estimate − truth‖ / ‖truth‖`, in L² for Functions."""
    values, (row,), _, _ = _entries(truth, [estimate])
    if isinstance(truth, fd.Function):
        error, size = fd.norm(estimate - truth), fd.norm(truth)
    else:
        error, size = np.linalg.norm(row - values), np.linalg.norm(values)
    if not size:
        raise ValueError("the truth is zero, so an error relative to it is undefined")
    return float(error / size)


def crps(samples: Sequence[Any], truth: Any, weights: Any = None) -> float:
    """The continuous ranked probability score of weighted samples, `E|X − truth| − ½ E|X − X′|`."""
    shares = _shares(weights, len(samples))

    def score(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        order = rows.argsort(axis=0)
        below = shares[order].cumsum(axis=0)[:-1]
        return shares @ abs(rows - values) - (
            below * (1 - below) * np.diff(np.sort(rows, axis=0), axis=0)
        ).sum(axis=0)

    return _average(truth, samples, score)


def gaussian_crps(mean: Any, variance: Any, truth: Any) -> float:
    """The same score for a normal law at each point."""

    def score(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        error, std = abs(values - rows[0]), np.sqrt(np.maximum(rows[1], 1e-200))
        z = np.minimum(error / std, 40) / np.sqrt(2)
        return error * special.erf(z) + std * (np.sqrt(2) * np.exp(-(z**2)) - 1) / np.sqrt(np.pi)

    return _average(truth, [mean, variance], score)


def coverage(mean: Any, variance: Any, truth: Any, level: float = 0.9) -> float:
    """How much of the truth lies in the central normal intervals of this level."""
    z = special.ndtri((1 + checks.fraction("level", level, zero=False, one=False)) / 2)
    return _average(
        truth, [mean, variance], lambda values, rows: (values - rows[0]) ** 2 <= z**2 * rows[1] + 1e-28
    )


def rank_histogram(samples: Sequence[Any], truth: Any, weights: Any = None, bins: int = 10) -> np.ndarray:
    """The share of the truth whose rank among the samples falls in each bin: flat if they are calibrated.

    A rank stands for an interval of quantiles, over which it is spread evenly; so are ties.
    """
    values, rows, shares, comm = _entries(truth, samples)
    own = _shares(weights, len(rows))
    slot = 1 / (1 / (own**2).sum() + 1)  # the truth's own share, as one more sample
    low, high = (1 - slot) * (own @ (rows < values)), (1 - slot) * (own @ (rows <= values)) + slot
    edges = np.linspace(0, 1, checks.count("bins", bins) + 1)[:, None]
    return total(comm, np.diff(np.clip((edges - low) / (high - low), 0, 1) @ shares))


def evidence_spread(log_evidences: Iterable[Any]) -> tuple[float, float]:
    """The mean and the standard deviation of the log evidence over runs, given as numbers or as results."""
    logs = np.array([getattr(run, "log_evidence", run) for run in log_evidences], dtype=float)
    if len(logs) < 2:
        raise ValueError("a spread needs at least two runs")
    return float(logs.mean()), float(logs.std(ddof=1))
