"""Scores for estimates against a known truth.

Each takes Functions or arrays. For Functions a score is an average over the domain, and is collective over
the mesh; for arrays it is the mean over the entries. `samples` is a sequence of either, such as
`result.particles`; with an ensemble, those are one member's.

Lists of Functions, such as `result.mean` and a simulated path, are scored over all their times together.
The labelled arrays of xarray and pandas are matched by their dimensions and labels, in whatever order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from mpi4py import MPI
from scipy import special

from .fem.fields import coefficients, nodal_function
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


def _functions(entry: Any) -> list[Any]:
    """The entries of a list, or of lists in a list, in order."""
    if isinstance(entry, (list, tuple)):
        return [inner for own in entry for inner in _functions(own)]
    return [entry]


def _holds_functions(entry: Any) -> bool:
    while isinstance(entry, (list, tuple)) and entry:
        entry = entry[0]
    return isinstance(entry, fd.Function)


def _paired(truth: Any, other: Any) -> list[Any]:
    """The Functions of an estimate, one for each of the truth's."""
    functions, count = _functions(other), len(_functions(truth))
    if len(functions) != count:
        raise ValueError(
            f"the truth has {count} Functions, but an estimate has {len(functions)}: give both at the same "
            "times, as in result.mean[-1] and truth[-1]"
        )
    if hasattr(truth, "times") and hasattr(other, "times") and not np.allclose(truth.times, other.times):
        raise ValueError("the truth and an estimate are at different times")
    return functions


def _is_labelled(entry: Any) -> bool:
    return isinstance(entry, (pd.Series, pd.DataFrame)) or hasattr(entry, "dims")


def _axes(entry: Any) -> dict[Any, pd.Index | None]:
    """The labels along each dimension of a labelled array, or None where it has none."""
    if hasattr(entry, "dims"):
        return {dim: getattr(entry, "indexes", {}).get(dim) for dim in entry.dims}
    return {
        axis if labels.name is None else labels.name: None if _counts_rows(labels) else labels
        for axis, labels in enumerate(entry.axes)
    }


def _counts_rows(labels: pd.Index) -> bool:
    return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


def _places(dim: Any, labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted label is. Numbers may differ by single precision, and longitudes by whole turns."""
    if labels.equals(wanted):
        return np.arange(len(labels))
    places = labels.get_indexer(wanted) if labels.is_unique else np.full(len(wanted), -1)
    if (places < 0).any() and labels.is_unique and {labels.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        own, numbers = labels.to_numpy(float), wanted.to_numpy(float)
        tolerance = min(2e-7 * abs(numbers).max(), np.diff(np.sort(own)).min(initial=np.inf) / 10)
        turns = (0, 360, -360) if str(dim).casefold() in ("lon", "longitude") else (0,)
        order = own.argsort()
        for turn in turns:
            found = pd.Index(own[order]).get_indexer(numbers + turn, "nearest", tolerance=tolerance)
            places = np.where((places < 0) & (found >= 0), order[found], places)
    if (places < 0).any():
        raise ValueError(
            f"along {dim!r}, an estimate lacks the label {wanted[places.argmin()]}, or has labels twice. "
            "Select the same labels from all the arrays, or give their .values to match them by position"
        )
    return places


def _aligned(entry: Any, reference: Any) -> Any:
    """The values of a labelled array in the order of another's. Anything else is matched by position."""
    are_lists = isinstance(entry, (list, tuple)) and isinstance(reference, (list, tuple))
    if are_lists and len(entry) == len(reference) > 0 and _is_labelled(entry[0]):
        return [_aligned(*pair) for pair in zip(entry, reference, strict=True)]
    if not (_is_labelled(entry) and _is_labelled(reference)):
        return entry
    own, wanted = _axes(entry), _axes(reference)
    if len(own) != len(wanted):
        return entry
    # Dimensions whose names differ, such as "lat" and "latitude", are paired by their beginnings or in turn.
    rest = [dim for dim in own if dim not in wanted]
    pairs = {dim: dim for dim in wanted if dim in own}
    for by_beginning in (True, False):
        for dim in [dim for dim in wanted if dim not in pairs]:
            alike = [name for name in rest if not by_beginning or str(name)[:3] == str(dim)[:3]]
            if alike:
                pairs[dim] = alike[0]
                rest.remove(alike[0])
    values = checks.array("the estimates", entry).transpose([list(own).index(pairs[dim]) for dim in wanted])
    for axis, (dim, labels) in enumerate(wanted.items()):
        if labels is not None and own[pairs[dim]] is not None:
            values = values.take(_places(dim, own[pairs[dim]], labels), axis)
    return values


def _samples(samples: Any, truth: Any) -> list[Any]:
    """As a list. In a labelled array they run along the dimension that the truth lacks, or else the first."""
    if isinstance(samples, pd.DataFrame):
        is_by_column = isinstance(truth, pd.Series) and set(truth.index) == set(samples.index)
        is_by_column = is_by_column and set(truth.index) != set(samples.columns)
        return [row for _, row in (samples.items() if is_by_column else samples.iterrows())]
    if hasattr(samples, "dims") and hasattr(truth, "dims"):
        extra = [dim for dim in samples.dims if dim not in truth.dims]
        if len(extra) == 1:
            samples = samples.transpose(*extra, ...)
    return list(samples)


def _entries(truth: Any, others: Iterable[Any]) -> _Entries:
    others = list(others)
    if _holds_functions(truth):
        paths = [
            [nodal_function(own) if isinstance(own, fd.Function) else own for own in _paired(truth, path)]
            for path in (truth, *others)
        ]
        V = paths[0][0].function_space()
        if not all(isinstance(own, fd.Function) and own.function_space() == V for own in _functions(paths)):
            raise ValueError("estimates must be Functions in the same space as the truth")
        mass = fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx, diagonal=True)
        stacked = np.array([np.concatenate([coefficients(own) for own in path]) for path in paths])
        values, rows = stacked[0], stacked[1:]
        weights = np.tile(coefficients(mass), len(paths[0]))
        comm = V.comm
    else:
        if any(map(_holds_functions, others)):
            raise ValueError("the estimates are Functions, but the truth is not: use to_xarray or from_grid")
        reference = next(filter(_is_labelled, (truth, *others)), truth)
        others = [_aligned(other, reference) for other in others]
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
    if _holds_functions(truth):
        pairs = list(zip(_functions(estimate), _functions(truth), strict=True))
        error = np.linalg.norm([fd.norm(own - true) for own, true in pairs])
        size = np.linalg.norm([fd.norm(true) for _, true in pairs])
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
    samples = _samples(samples, truth)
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
    entries = _entries(truth, _samples(samples, truth))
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
