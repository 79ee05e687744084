"""The Functions among a chain's parameters. Each is `mean + root @ source`, as its Gaussian prior has it.

Chains move the sources, whose law no parameter changes. They travel as one vector, the field noise, which
holds this rank's entries of each source in turn.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..equation.held_values import Assigned
from ..equation.initial import Gaussian, constants_of
from ..equation.spde import SPDE
from ..fem.space import Space
from ..guides.model_at import ModelAt
from ..linalg.linear import Linear
from ..runs.field_summaries import FieldSummaries
from ..runtime.random import Stream
from ..stepping.noise import NoiseSource


class FieldLaw(NamedTuple):
    """A Function's prior at some values of the scalar parameters."""

    mean: np.ndarray
    root: Linear


class UnknownField:
    """A Function that has a prior.

    `rows` are those of its source in the field noise. `scalars` are the parameters in its prior, by name.
    """

    def __init__(self, name: str, prior: Gaussian, model: SPDE, first_row: int) -> None:
        self.name = name
        self.function = model.parameters[name]
        V = self.function.function_space()
        self.space = Space(V, model.solver_parameters if V == model.V else None, model.compiled)
        self.summaries = FieldSummaries(self.space)
        self._prior = prior
        in_prior = constants_of(prior)
        self.scalars = {name: constant for name, constant in model._scalars.items() if constant in in_prior}
        self._last: tuple[dict[str, float], FieldLaw] | None = None
        self.first_root = prior.covariance.root(self.space)  # no parameter changes its source
        self.source = NoiseSource(self.first_root, self.space)
        self.rows = slice(first_row, first_row + self.source.size)

    def law(self, scalars: Mapping[str, float]) -> FieldLaw:
        """The prior at these values of the scalar parameters."""
        values = {name: scalars[name] for name in self.scalars if name in scalars}
        if self._last is None or self._last[0] != values:
            with Assigned([(self.scalars[name], value) for name, value in values.items()]):
                mean = self.space.read(f"the prior mean of {self.name!r}", self._prior.mean)
                root = self.space.fast(self._prior.covariance.root(self.space).operator)
            self._last = values, FieldLaw(mean, root)
        return self._last[1]

    def coefficients(self, scalars: Mapping[str, float], field_noise: np.ndarray) -> np.ndarray:
        """The Function's values under these scalar parameters and this noise of all the fields."""
        law = self.law(scalars)
        return law.mean + law.root @ field_noise[self.rows]

    def draw(self, stream: Stream) -> np.ndarray:
        """Draw a source."""
        return self.source.draw(stream.child("field", self.name), np.array([0]), range(1))[0, 0].astype(float)

    def fingerprint(self) -> list[str]:
        """A few numbers by which a checkpoint knows the prior. They do not depend on rounding."""
        law = self.law({})
        source = np.cos(np.arange(self.source.size) ** 2.0)
        ramp = 1 + np.arange(self.space.size) / max(self.space.size, 1)
        block = ramp[:, None] * np.column_stack([law.mean, law.root @ source])
        return [f"{square:.5g}" for square in self.space.inner(block, block).diagonal()]


class UnknownFields:
    """All the Functions that have a prior. There may be none."""

    def __init__(self, priors: Mapping[str, Gaussian], model: SPDE) -> None:
        self._fields: list[UnknownField] = []
        self.size = 0
        for name, prior in priors.items():
            self._fields.append(UnknownField(name, prior, model, self.size))
            self.size = self._fields[-1].rows.stop
        self.names = list(priors)

    def __iter__(self) -> Iterator[UnknownField]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def draw(self, stream: Stream) -> np.ndarray:
        """Draw field noise."""
        return joined([field.draw(stream) for field in self])

    def of(self, model: ModelAt) -> list[np.ndarray]:
        """The coefficients that the Functions have in this model."""
        return [model.values[name] for name in self.names]

    def covariance_times(self, noise: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply by the covariance of the field noise, or by its inverse."""
        return joined([own.first_root.source_times(own.space, noise[own.rows], inverse) for own in self])


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """From a part for each field, a vector like the field noise."""
    return np.concatenate([np.zeros(0), *parts])
