"""The Functions among a chain's parameters. Each is `mean + root @ source`, as its Gaussian prior has it.

Chains move the sources, whose law no parameter changes. They travel as one vector, the field noise, which
holds this rank's entries of each source in turn.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..equation.initial import Gaussian, constants_of
from ..equation.spde import SPDE
from ..fem.space import Space, coefficients, filled
from ..linalg.linear import Linear
from ..runs.field_summaries import FieldSummaries
from ..runtime.random import Stream
from ..stepping.noise import NoiseSource


class FieldLaw(NamedTuple):
    """At some values of the scalar parameters."""

    mean: np.ndarray
    root: Linear

    def values(self, source: np.ndarray) -> np.ndarray:
        return self.mean + self.root @ source


class Field:
    """`rows` are those of its source in the field noise. `scalars` are the parameters in its prior."""

    def __init__(self, name: str, prior: Gaussian, model: SPDE, first_row: int) -> None:
        self.name = name
        self.function = model.parameters[name]
        V = self.function.function_space()
        self.space = Space(V, model.solver_parameters if V == model.V else None, model.compiled)
        self.summaries = FieldSummaries(self.space)
        self._prior = prior
        self.scalars = constants_of(prior) & set(model.parameters.values())
        self._constants = [constant for constant in model._scalars.values() if constant in self.scalars]
        self._last: tuple[list[float], FieldLaw] | None = None
        root = prior.covariance.root(self.space)
        self.source = NoiseSource(root, self.space)
        self.is_white = root.colour is None  # otherwise the source's covariance is the mass matrix
        self.rows = slice(first_row, first_row + self.source.size)

    def law(self) -> FieldLaw:
        """At the present values of the Constants."""
        values = [float(constant) for constant in self._constants]
        if self._last is None or self._last[0] != values:
            mean = self.space.read(f"the prior mean of {self.name!r}", self._prior.mean)
            root = self.space.fast(self._prior.covariance.root(self.space).operator)
            self._last = values, FieldLaw(mean, root)
        return self._last[1]

    def draw(self, stream: Stream) -> np.ndarray:
        """A source."""
        return self.source.draw(stream.child("field", self.name), np.array([0]), range(1))[0, 0].astype(float)

    def fingerprint(self) -> list[str]:
        """Of the prior, for a checkpoint to compare. It does not depend on rounding."""
        law = self.law()
        source = np.cos(np.arange(self.source.size) ** 2.0)
        ramp = 1 + np.arange(self.space.size) / max(self.space.size, 1)
        block = ramp[:, None] * np.column_stack([law.mean, law.root @ source])
        return [f"{square:.5g}" for square in self.space.inner(block, block).diagonal()]


class Fields:
    """Those with a prior. There may be none."""

    def __init__(self, priors: Mapping[str, Gaussian], model: SPDE) -> None:
        self._fields: list[Field] = []
        self.size = 0
        for name, prior in priors.items():
            self._fields.append(Field(name, prior, model, self.size))
            self.size = self._fields[-1].rows.stop
        self.names = list(priors)

    def __iter__(self) -> Iterator[Field]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def draw(self, stream: Stream) -> np.ndarray:
        """Field noise."""
        return joined([field.draw(stream) for field in self])

    def assign(self, noise: np.ndarray) -> None:
        """Gives the Functions their values, under the present values of the Constants."""
        for field in self:
            filled(field.function, field.law().values(noise[field.rows]))

    def present_values(self) -> list[np.ndarray]:
        return [coefficients(field.function) for field in self]

    def covariance_times(self, noise: np.ndarray, inverse: bool = False) -> np.ndarray:
        """With the covariance of the field noise, or with its inverse."""
        parts = []
        for field in self:
            part = noise[field.rows]
            if not field.is_white:
                part = field.space.fast(field.space.inverse_mass() if inverse else field.space.mass()) @ part
            parts.append(part)
        return joined(parts)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """From a part for each field, a vector like the field noise."""
    return np.concatenate([np.zeros(0), *parts])
