"""Pure functions of log weights."""

from collections.abc import Callable

import numpy as np


def log_sum(log_weights: np.ndarray) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).sum())) if top > -np.inf else -np.inf


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, from one set of log weights or from one in each row."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def ess_by_row(log_weights: np.ndarray) -> np.ndarray:
    return 1 / (normalised(log_weights) ** 2).sum(axis=-1)


def ess(log_weights: np.ndarray) -> float:
    return float(ess_by_row(log_weights))


def largest_rise(log_weights: np.ndarray, log_ratios: np.ndarray, most: float, fraction: float) -> float:
    """The power of the ratios, at most `most`, at which the ESS falls to `fraction` of that of the
    survivors."""
    alive = np.isfinite(log_weights + log_ratios)
    log_weights = log_weights[alive]
    log_ratios = log_ratios[alive]
    target = fraction * ess(log_weights)
    if ess(log_weights + most * log_ratios) >= target:
        return most
    high = np.log(most)  # bisect on a log scale: the ratios may be enormous
    low = high - 700
    for _ in range(45):
        middle = (low + high) / 2
        if ess(log_weights + np.exp(middle) * log_ratios) >= target:
            low = middle
        else:
            high = middle
    return float(np.exp(low))


def _inverse_cdf(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(weights)
    return np.minimum(
        np.searchsorted(cumulative, uniforms * cumulative[-1], side="right"), np.flatnonzero(weights)[-1]
    )


def systematic(weights: np.ndarray, generator: np.random.Generator, count: int | None = None) -> np.ndarray:
    count = count or len(weights)
    return _inverse_cdf(weights, (np.arange(count) + generator.random()) / count)


def stratified(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return _inverse_cdf(weights, (np.arange(len(weights)) + generator.random(len(weights))) / len(weights))


def multinomial(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return _inverse_cdf(weights, np.sort(generator.random(len(weights))))


def residual(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    count = len(weights)
    copies = np.floor(count * weights + 1e-9).astype(int)
    left = count - copies.sum()
    if left:
        remainders = np.maximum(count * weights - copies, 0)
        copies += np.bincount(_inverse_cdf(remainders, generator.random(left)), minlength=count)
    return np.repeat(np.arange(count), copies)


# Each maps normalised weights to the sorted ancestors of as many new particles.
RESAMPLERS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}
