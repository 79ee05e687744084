"""The priors of a chain's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..equation.held_values import is_constant
from ..equation.initial import Gaussian, constants_of
from ..runtime import checks

_RESERVED = {"path", "x0", "log weight", "chain", "draw"}


class Priors:
    """Independent priors. Values of the scalars travel as arrays, in the order of `names`. `fields` has the
    priors of the Functions."""

    def __init__(self, priors: Mapping[str, Any] | None, constants: Mapping[str, Any]) -> None:
        priors = dict(priors or {})
        for name in priors:
            if name not in constants:
                raise ValueError(
                    f"there is a prior for {name!r}, but the model's parameters are {list(constants)}"
                )
        reserved = sorted(_RESERVED.intersection(priors))
        if reserved:
            raise ValueError(f"{reserved} cannot name a parameter: results use these names")
        self.laws = {name: law for name, law in priors.items() if is_constant(constants[name])}
        self.names = list(self.laws)
        self.fields = {name: law for name, law in priors.items() if name not in self.laws}
        for name, law in self.fields.items():
            _check_field_prior(name, law, constants)
        self.present_values = np.array([float(constants[name]) for name in self.names])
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
        values = np.array([self.updated(self.present_values, entry, "start") for entry in given])
        for chain, j in np.ndindex(values.shape):
            if self.log_density(j, values.item(chain, j)) == -math.inf:
                raise ValueError(
                    f"{self.names[j]!r} starts at {values[chain, j]}, outside its prior's support; "
                    "give start="
                )
        return values

    def updated(self, values: np.ndarray, changes: Mapping[str, float], source: str) -> np.ndarray:
        checks.instance(source, changes, Mapping, "a dictionary of values")
        fields = sorted(changes.keys() & self.fields.keys())
        if fields:
            raise ValueError(f"{source} takes scalars only, not {fields}: a field starts at its prior's mean")
        unknown = changes.keys() - set(self.names)
        if unknown:
            raise ValueError(f"{source} names {sorted(unknown)}, but there are priors for {self.names} only")
        pairs = zip(self.names, values, strict=True)
        return np.array([checks.number(name, changes.get(name, old)) for name, old in pairs])


def _check_field_prior(name: str, law: Any, parameters: Mapping[str, Any]) -> None:
    checks.instance(f"the prior of the Function {name!r}", law, Gaussian, "an fg.Gaussian")
    if parameters[name].function_space() != law.covariance.V:
        raise ValueError(f"the covariance in the prior of {name!r} was made for another function space")
    if law.log_density is not None:
        raise ValueError(f"the prior of {name!r} cannot have a log_density: transform the field in the model")
    for other, parameter in parameters.items():
        if not is_constant(parameter) and parameter in constants_of(law):
            raise ValueError(
                f"the prior of {name!r} holds the Function {other!r}, which is a parameter. Only scalar "
                "parameters may stand there: use a copy, or combine the two in the model"
            )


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
