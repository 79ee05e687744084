"""Parameters as points of the real line: by the logit between two bounds, and by the logarithm beside one."""

from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..priors import Priors

_INSIDE = 1e-3  # of the prior's interquartile range: how far from a bound a chain starts at least
_NUDGE = 1e-5


class Unconstrained:
    """`free` coordinates and `values` are arrays with an entry for each parameter."""

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        bounds = np.array([_support(law) for law in priors.laws.values()], dtype=float).reshape(-1, 2)
        self.lower, self.upper = bounds.T
        self._has_lower = np.isfinite(self.lower)
        self._has_upper = np.isfinite(self.upper)
        self._has_both = self._has_lower & self._has_upper
        self._kinds = [self._has_both, self._has_lower, self._has_upper]
        first, third = self.free(priors.quartiles[:, 0]), self.free(priors.quartiles[:, 1])
        self.widths = abs(third - first)
        self.middles = (first + third) / 2

    @np.errstate(all="ignore")
    def free(self, values: np.ndarray) -> np.ndarray:
        margin = _INSIDE * self._priors.widths
        values = np.where(values <= self.lower, self.lower + margin, values)
        values = np.where(values >= self.upper, self.upper - margin, values)
        between = logit((values - self.lower) / (self.upper - self.lower))
        return np.select(
            self._kinds, [between, np.log(values - self.lower), -np.log(self.upper - values)], values
        )

    @np.errstate(all="ignore")
    def values(self, free: np.ndarray) -> np.ndarray:
        between = self.lower + (self.upper - self.lower) * expit(free)
        return np.select(self._kinds, [between, self.lower + np.exp(free), self.upper - np.exp(-free)], free)

    @np.errstate(all="ignore")
    def slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        between = (self.upper - self.lower) * expit(free) * expit(-free)
        return np.select(self._kinds, [between, np.exp(free), np.exp(-free)], 1.0)

    @np.errstate(all="ignore")
    def log_prior(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The density of the coordinates, and its gradient by central differences."""
        nudges = _NUDGE * self.widths
        near = free + np.outer([0, 1, -1], nudges)
        laws = self._priors.laws.values()
        logs = np.log(self.slopes(near))
        for column, (law, values) in enumerate(zip(laws, self.values(near).T, strict=True)):
            logs[:, column] += law.logpdf(values)
        gradient = (logs[1] - logs[2]) / (2 * nudges)
        log_density = logs[0].sum()
        return float(log_density) if np.isfinite(log_density) else -np.inf, np.where(
            np.isfinite(gradient), gradient, 0
        )


def _support(law: Any) -> Any:
    if hasattr(law, "support"):
        return law.support()
    return (getattr(law, "ppf", None) or law.icdf)(np.array([0.0, 1.0]))
