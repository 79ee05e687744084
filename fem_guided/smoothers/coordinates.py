"""The map between parameters that have bounds and free coordinates on the whole real line."""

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
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._kinds = [has_lower & has_upper, has_lower, has_upper]
        self.is_unbounded = ~has_lower & ~has_upper

    @np.errstate(all="ignore")
    def free(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self._lower, self._upper
        between = logit((values - lower) / (upper - lower))
        return np.select(self._kinds, [between, np.log(values - lower), -np.log(upper - values)], values)

    @np.errstate(all="ignore")
    def values(self, free: np.ndarray) -> np.ndarray:
        lower, upper = self._lower, self._upper
        between = lower + (upper - lower) * expit(free)
        return np.select(self._kinds, [between, lower + np.exp(free), upper - np.exp(-free)], free)

    @np.errstate(all="ignore")
    def slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        between = (self._upper - self._lower) * expit(free) * expit(-free)
        return np.select(self._kinds, [between, np.exp(free), np.exp(-free)], 1.0)
