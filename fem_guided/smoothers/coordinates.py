"""The map between parameters that have bounds and free coordinates on the whole real line."""

from typing import Any

import numpy as np
from scipy.special import expit, logit


class FreeCoordinates:
    """A parameter between two bounds has its logit for a coordinate. One with a single bound has the
    logarithm of its distance from that, and one without any is its own coordinate.

    `lower` and `upper` are infinite where there is no bound. The parameters run along the last axis of
    `values` and of `free`. Coordinates rise with their values.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower = lower
        self._upper = upper
        self._has_lower = np.isfinite(lower)
        self._has_upper = np.isfinite(upper)
        self.is_unbounded = ~self._has_lower & ~self._has_upper

    def _by_bounds(self, both: np.ndarray, lower: np.ndarray, upper: np.ndarray, none: Any) -> np.ndarray:
        """For each parameter, the entry that belongs to the bounds which it has."""
        with_lower = np.where(self._has_upper, both, lower)
        return np.where(self._has_lower, with_lower, np.where(self._has_upper, upper, none))

    @np.errstate(all="ignore")
    def free(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self._lower, self._upper
        between = logit((values - lower) / (upper - lower))
        return self._by_bounds(between, np.log(values - lower), -np.log(upper - values), values)

    @np.errstate(all="ignore")
    def values(self, free: np.ndarray) -> np.ndarray:
        lower, upper = self._lower, self._upper
        between = lower + (upper - lower) * expit(free)
        return self._by_bounds(between, lower + np.exp(free), upper - np.exp(-free), free)

    @np.errstate(all="ignore")
    def slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        between = (self._upper - self._lower) * expit(free) * expit(-free)
        return self._by_bounds(between, np.exp(free), np.exp(-free), 1.0)
