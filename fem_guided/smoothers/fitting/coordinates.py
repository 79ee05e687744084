"""The parameters as points of the real line, in units in which 1 is a long step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...learning.priors import ordinary_range
from ..coordinates import FreeCoordinates

_INSIDE = 0.02  # of a prior's width: how far from a bound the search starts at least


@dataclass(frozen=True)
class Axis:
    """One parameter's bounds, its ordinary size `scale` around a `centre`, and its prior if it has one."""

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

    def nearest_bound(self, value: float) -> float:
        """The bound that is nearer to the value. It is infinite if there is none."""
        return self.lower if value - self.lower <= self.upper - value else self.upper


class Coordinates(FreeCoordinates):
    """The free coordinates of these axes. One without bounds goes through an inverse sinh, which is linear
    within its `scale` of its `centre` and logarithmic beyond."""

    def __init__(self, axes: list[Axis]) -> None:
        super().__init__(np.array([axis.lower for axis in axes]), np.array([axis.upper for axis in axes]))
        self.axes = axes
        self._centres = np.array([axis.centre for axis in axes])
        self._scales = np.array([axis.scale for axis in axes])

    @np.errstate(all="ignore")
    def free(self, values: np.ndarray) -> np.ndarray:
        stretched = np.arcsinh((values - self._centres) / self._scales)
        return np.where(self.is_unbounded, stretched, super().free(values))

    @np.errstate(all="ignore")
    def values(self, free: np.ndarray) -> np.ndarray:
        return np.where(self.is_unbounded, self._centres + self._scales * np.sinh(free), super().values(free))

    @np.errstate(all="ignore")
    def slopes(self, free: np.ndarray) -> np.ndarray:
        return np.where(self.is_unbounded, self._scales * np.cosh(free), super().slopes(free))

    def log_prior(self, values: np.ndarray) -> float:
        """The density of the values, not that of the coordinates: the peak does not depend on these."""
        pairs = zip(self.axes, values, strict=True)
        log = sum(float(axis.law.logpdf(value)) for axis, value in pairs if axis.law is not None)
        return log if np.isfinite(log) else -np.inf

    def free_log_priors(self, free: np.ndarray) -> np.ndarray:
        """The log density of each coordinate. It is 0 for a parameter without a prior."""
        triples = zip(self.axes, self.values(free), self.slopes(free), strict=True)
        return np.array(
            [
                0 if axis.law is None else axis.law.logpdf(value) + np.log(slope)
                for axis, value, slope in triples
            ]
        )
