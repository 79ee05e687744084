"""The priors of a model's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..equation.held_values import is_constant
from ..equation.initial import Gaussian, constants_of
from ..runtime import checks
from .kinds import Bias, Drifting

_RESERVED = {"path", "x0", "log weight", "chain", "draw"}
_MANY_DECADES = 1e3  # the ratio of the quartiles' distances from a bound
_FAR_WIDER = 50.0  # the interquartile range, over the size of the first value
_NARROWEST = 1e-6  # the least share of that range which is kept
_ABSURD = 1e30  # a factor from the first value


def refuse_what_only_filters_learn(priors: Mapping[str, Any]) -> None:
    for name, prior in priors.items():
        if isinstance(prior, (Bias, Drifting)):
            raise TypeError(
                f"the prior of {name!r} is an fg.{type(prior).__name__}, which only the localised filter and "
                "the ensemble Kalman filter take"
            )


class Priors:
    """Independent priors. Values of the scalars travel as arrays, in the order of `names`. `fields` has the
    priors of the Functions. `others` are the names of scalars that are not among the model's `constants`.

    Steps and finite differences take their sizes from `ranges`, which has two ordinary values for each
    scalar. These are its prior's quartiles, unless the prior is vague: those of Gamma(0.001, 0.001) are both
    below 1e-120. Then they lie around the first value.
    """

    def __init__(
        self, priors: Mapping[str, Any] | None, constants: Mapping[str, Any], others: Sequence[str] = ()
    ) -> None:
        priors = dict(priors or {})
        refuse_what_only_filters_learn(priors)
        for name in priors:
            if name not in constants and name not in others:
                raise ValueError(
                    f"there is a prior for {name!r}, but the model's parameters are {list(constants)}"
                )
        reserved = sorted(_RESERVED.intersection(priors))
        if reserved:
            raise ValueError(f"{reserved} cannot name a parameter: results use these names")
        self.laws = {
            name: law for name, law in priors.items() if name in others or is_constant(constants[name])
        }
        self.names = list(self.laws)
        self.fields = {name: law for name, law in priors.items() if name not in self.laws}
        for name, law in self.fields.items():
            _check_field_prior(name, law, constants)
        self.present_values = np.array([float(constants.get(name, 0)) for name in self.names])
        self.quartiles = np.array([_quartiles(name, law) for name, law in self.laws.items()]).reshape(-1, 2)
        self.supports = np.array([_support(law) for law in self.laws.values()], dtype=float).reshape(-1, 2)
        self.spans_decades = np.array(list(map(_spans_decades, self.quartiles, self.supports)), dtype=bool)
        self.centre_on(self.present_values)

    def centre_on(self, values: np.ndarray) -> None:
        """Take the sizes of the parameters that have vague priors from these first values."""
        self.ranges = np.array(list(map(ordinary_range, self.quartiles, self.supports, values))).reshape(
            -1, 2
        )
        self.widths = self.ranges[:, 1] - self.ranges[:, 0]
        # How far the prior reaches, where that can be computed with.
        self.extents = np.where(self.spans_decades[:, None], self.ranges, self.quartiles)

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def are_absurd(self, values: np.ndarray) -> bool:
        """Whether a vague prior has let some value go so far that the model may overflow."""
        distances = abs(values[:, None] - self.supports).min(axis=1)
        is_ordinary = (self.widths / _ABSURD < distances) & (distances < self.widths * _ABSURD)
        return bool(np.any(self.spans_decades & ~is_ordinary))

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
    with np.errstate(all="ignore"):
        quartiles = quantile(np.array([0.25, 0.75]))
    lower, upper = _support(law)
    are_rounded_to_a_bound = lower < upper and np.isin(quartiles, [lower, upper]).all()
    if not (quartiles[1] > quartiles[0] or are_rounded_to_a_bound):
        raise ValueError(f"the prior of {name!r} has no spread; check its arguments")
    return quartiles


def _support(law: Any) -> Any:
    if hasattr(law, "support"):
        return law.support()
    return (getattr(law, "ppf", None) or law.icdf)(np.array([0.0, 1.0]))


def _spans_decades(quartiles: np.ndarray, support: np.ndarray) -> bool:
    """Whether the prior is spread over many orders of magnitude of the distance from a bound."""
    distances = [np.sort(abs(quartiles - bound)) for bound in support if np.isfinite(bound)]
    return any(not far / _MANY_DECADES < near for near, far in distances)


def ordinary_range(quartiles: np.ndarray, support: np.ndarray, value: float) -> np.ndarray:
    """Two ordinary values of a parameter that starts at this one. A start at 0 is taken to have size 1."""
    lower, upper = support
    if not lower <= value <= upper:
        return np.clip(quartiles, -_ABSURD, _ABSURD)  # no chain starts there
    if _spans_decades(quartiles, support):
        size = min(value - lower, upper - value) or 1.0
    else:
        width = quartiles[1] - quartiles[0]
        size = abs(value) or 1.0
        if width <= _FAR_WIDER * size:
            return quartiles
        size = max(size, _NARROWEST * width)
    return np.clip([value - size / 2, value + size / 2], (lower + value) / 2, (value + upper) / 2)
