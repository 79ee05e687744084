"""The priors of a chain's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime import checks

_RESERVED = {"path", "x0", "log weight", "chain", "draw"}


class Priors:
    """Independent priors. Values travel as arrays, in the order of `names`."""

    def __init__(self, priors: Mapping[str, Any] | None, constants: Mapping[str, Any]) -> None:
        self.laws = dict(priors or {})
        self.names = list(self.laws)
        for name in self.names:
            if name not in constants:
                raise ValueError(
                    f"there is a prior for {name!r}, but the model's parameters are {list(constants)}"
                )
        reserved = sorted(_RESERVED.intersection(self.names))
        if reserved:
            raise ValueError(f"{reserved} cannot name a parameter: results use these names")
        self._present_values = np.array([float(constants[name]) for name in self.names])
        self.quartiles = np.array([_quartiles(name, law) for name, law in self.laws.items()]).reshape(-1, 2)
        self.widths = self.quartiles[:, 1] - self.quartiles[:, 0]

    def log_density(self, j: int, value: float) -> float:
        log = float(self.laws[self.names[j]].logpdf(value))
        return log if math.isfinite(log) else -math.inf

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        return np.array([self.log_density(j, value) for j, value in enumerate(values)])

    def starts(
        self, start: Mapping[str, float] | Sequence[Mapping[str, float]] | None, chains: int
    ) -> np.ndarray:
        """The first values, a chain to a row."""
        given = [start or {}] * chains if start is None or isinstance(start, Mapping) else list(start)
        if len(given) != chains:
            raise ValueError(f"start has {len(given)} entries, but there are {chains} chains")
        values = np.array([self.updated(self._present_values, entry, "start") for entry in given])
        for chain, j in np.ndindex(values.shape):
            if self.log_density(j, values.item(chain, j)) == -math.inf:
                raise ValueError(
                    f"{self.names[j]!r} starts at {values[chain, j]}, outside its prior's support; "
                    "give start="
                )
        return values

    def updated(self, values: np.ndarray, changes: Mapping[str, float], source: str) -> np.ndarray:
        checks.instance(source, changes, Mapping, "a dictionary of values")
        unknown = changes.keys() - set(self.names)
        if unknown:
            raise ValueError(f"{source} names {sorted(unknown)}, but there are priors for {self.names} only")
        pairs = zip(self.names, values, strict=True)
        return np.array([checks.number(name, changes.get(name, old)) for name, old in pairs])


def _quartiles(name: str, law: Any) -> np.ndarray:
    quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    if quantile is None or not hasattr(law, "logpdf"):
        raise TypeError(
            f"the prior of {name!r} must be a continuous SciPy distribution, such as stats.uniform(0, 1)"
        )
    quartiles = quantile(np.array([0.25, 0.75]))
    if not quartiles[1] > quartiles[0]:
        raise ValueError(f"the prior of {name!r} has no spread; check its arguments")
    return quartiles
