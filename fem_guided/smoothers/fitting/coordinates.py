"""The parameters as points of the real line, in units in which 1 is a long step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..priors import ordinary_range

_INSIDE = 0.02  # of a prior's width: how far from a bound the search starts at least


@dataclass(frozen=True)
class Axis:
    """One parameter: by the logit between two bounds, by the logarithm beside one, and otherwise by an
    inverse sinh, which is linear within `scale` of `centre` and logarithmic beyond."""

    lower: float = -np.inf
    upper: float = np.inf
    centre: float = 0.0
    scale: float = 1.0
    law: Any = None

    @classmethod
    def of_prior(cls, law: Any, first_value: float) -> "Axis":
        """A vague prior says nothing of the parameter's size, which then comes from its first value."""
        quantile = getattr(law, "ppf", None) or law.icdf
        with np.errstate(all="ignore"):
            lower, first, median, third, upper = quantile(np.linspace(0, 1, 5)).tolist()
        low, high = ordinary_range(np.array([first, third]), np.array([lower, upper]), first_value).tolist()
        return cls(lower, upper, median if (low, high) == (first, third) else first_value, high - low, law)

    def inside(self, value: float) -> float:
        """The value, moved off a bound."""
        if self.law is None or self.lower < value < self.upper:
            return value
        return self.lower + _INSIDE * self.scale if value <= self.lower else self.upper - _INSIDE * self.scale

    def free(self, value: float) -> float:
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return logit((value - self.lower) / (self.upper - self.lower))
        if np.isfinite(self.lower):
            return np.log(value - self.lower)
        if np.isfinite(self.upper):
            return -np.log(self.upper - value)
        return np.arcsinh((value - self.centre) / self.scale)

    def value(self, free: float) -> float:
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * expit(free)
        if np.isfinite(self.lower):
            return self.lower + np.exp(free)
        if np.isfinite(self.upper):
            return self.upper - np.exp(-free)
        return self.centre + self.scale * np.sinh(free)

    def slope(self, free: float) -> float:
        """Of the value by the coordinate."""
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return (self.upper - self.lower) * expit(free) * expit(-free)
        if np.isfinite(self.lower):
            return np.exp(free)
        if np.isfinite(self.upper):
            return np.exp(-free)
        return self.scale * np.cosh(free)

    def nearest_bound(self, value: float) -> float:
        """It is infinite if there is none."""
        return self.lower if value - self.lower <= self.upper - value else self.upper


class Coordinates:
    """`free` coordinates and `values` are arrays with an entry for each axis."""

    def __init__(self, axes: list[Axis]) -> None:
        self.axes = axes

    def free(self, values: np.ndarray) -> np.ndarray:
        return np.array([axis.free(value) for axis, value in zip(self.axes, values, strict=True)])

    def values(self, free: np.ndarray) -> np.ndarray:
        return np.array([axis.value(own) for axis, own in zip(self.axes, free, strict=True)])

    def slopes(self, free: np.ndarray) -> np.ndarray:
        return np.array([axis.slope(own) for axis, own in zip(self.axes, free, strict=True)])

    def log_prior(self, values: np.ndarray) -> float:
        """The density of the values, not that of the coordinates: the peak does not depend on these."""
        pairs = zip(self.axes, values, strict=True)
        log = sum(float(axis.law.logpdf(value)) for axis, value in pairs if axis.law is not None)
        return log if np.isfinite(log) else -np.inf
