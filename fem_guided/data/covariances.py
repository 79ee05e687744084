"""The covariance of the observations at each time, from the many ways to give it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..tables.cf import as_floats


class ByTime(list[Any]):
    """A covariance for each time. A plain list of diagonals could be taken for one matrix."""


def checked_covariance(name: str, value: Any, seen: np.ndarray) -> np.ndarray:
    """A matrix, or its diagonal if that is all. Only the part for the sensors `seen` is checked."""
    noise = as_floats(name, value)
    count = len(seen)
    if noise.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"{name} has shape {noise.shape}, but {count} sensors need (), ({count},) or {(count, count)}"
        )
    if noise.ndim < 2:
        noise = np.array(np.broadcast_to(noise, count))
    if not seen.any():
        return noise
    used = _definite(name, noise[seen] if noise.ndim == 1 else noise[np.ix_(seen, seen)])
    return noise.diagonal().copy() if used.ndim < noise.ndim else noise


def _definite(name: str, noise: np.ndarray) -> np.ndarray:
    """A positive definite matrix, or the diagonal of one that has nothing else."""
    count = len(noise)
    if not np.isfinite(noise).all():
        raise ValueError(f"{name} must be finite, and not masked, wherever there is a value")
    if noise.ndim < 2 or not np.any(noise - np.diag(noise.diagonal())):
        noise = noise.diagonal() if noise.ndim == 2 else noise
        if noise.min() <= 0:
            raise ValueError(f"{name} is not positive definite: it has the variance {noise.min()}")
        return noise
    if abs(noise - noise.T).max() > 1e-10 * abs(noise).max():
        raise ValueError(f"{name} must be symmetric and positive definite, but is not symmetric")
    scales = np.sqrt(abs(noise.diagonal()))
    if not scales.all() or np.linalg.eigvalsh(noise / np.outer(scales, scales))[0] <= 1e-14 * count:
        raise ValueError(
            f"{name} is not positive definite: its least eigenvalue is {np.linalg.eigvalsh(noise)[0]:.3g}"
        )
    return noise


def covariances_by_time(
    covariance: Any, seen: np.ndarray | list[np.ndarray], may_change: bool
) -> Sequence[np.ndarray | None]:
    """The checked covariance of each time, given which sensors have a value at each."""
    counts = [seen.shape[1]] * len(seen) if isinstance(seen, np.ndarray) else list(map(len, seen))
    if covariance is None:
        return [None] * len(counts)
    if isinstance(covariance, ByTime):
        return _each_checked(covariance, seen)
    try:
        covariance = as_floats("covariance", covariance)
        shape = covariance.shape
    except ValueError:
        if not isinstance(covariance, (list, tuple, np.ndarray)):
            raise
        shape = (len(covariance), -1)  # entries of different shapes
    times = len(counts)
    width = counts[0] if len(set(counts)) == 1 else 0
    if shape == (times,) == (width,) and (np.ptp(covariance) or (may_change and times > 1)):
        raise ValueError(
            f"with {times} times and {times} sensors, a list of variances is ambiguous. "
            "For one for each sensor give "
            "np.diag(variances); for one for each time give [v * np.eye(sensors) for v in variances]"
        )
    is_by_time = shape[:1] == (times,) and shape not in ((width,), (width, width))
    if shape == (times, times) == (width, width):
        # A matrix, unless it has gaps that no matrix could have and a table of variances can.
        gaps = np.isnan(covariance)
        ever = np.any(seen, axis=0)
        is_no_matrix = gaps[np.ix_(ever, ever)].any() or np.any(gaps != gaps.T)
        is_by_time = bool(is_no_matrix) and not gaps[np.array(seen)].any()
    if is_by_time:
        return _each_checked(covariance, seen)
    if isinstance(seen, np.ndarray):
        return [checked_covariance("covariance", covariance, np.asarray(seen.any(axis=0)))] * times
    ever_seen: dict[int, np.ndarray] = {}  # by the number of sensors
    for row in seen:
        ever_seen[len(row)] = ever_seen.get(len(row), row) | row
    shared = {
        count: checked_covariance("covariance", covariance, ever_seen[count]) for count in sorted(ever_seen)
    }
    return [shared[count] for count in counts]


def _each_checked(covariances: Any, seen: np.ndarray | list[np.ndarray]) -> list[np.ndarray]:
    """Variances for every time and sensor are checked all at once, which is far quicker."""
    pairs = zip(covariances, seen, strict=True)
    if all(type(noise) is np.ndarray and noise.shape == row.shape for noise, row in pairs):
        variances = np.concatenate(covariances, dtype=float)
        used = variances[np.concatenate(seen)]
        if np.all((used > 0) & np.isfinite(used)):
            return np.split(variances, np.cumsum([len(row) for row in seen])[:-1])
    return [checked_covariance(f"covariance[{i}]", covariances[i], row) for i, row in enumerate(seen)]
