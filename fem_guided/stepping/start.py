"""The law of `X₀`."""

from typing import Any

import numpy as np

from ..algebra.linear import Diagonal, Scale
from ..equation.drift import is_function
from ..equation.initial import Gaussian, constants_of
from ..runtime.random import Stream
from .noise import NoiseSource
from .schemes import Scheme
from .stepper import Stepper


class Start:
    """`X₀` is a base state, plus noise if it is Gaussian.

    The base state is a fixed field, a Gaussian's mean, or a draw from the user's function. The noise enters
    by one more step, `scheme`, so that it is guided and moved like any other.
    """

    def __init__(self, x0: Any, stepper: Stepper) -> None:
        self.x0 = x0
        self.space = stepper.space
        self._boundary = stepper.schemes.boundary
        self.is_sampled = is_function(x0)
        self.depends_on = constants_of(x0) | stepper.assembler.in_boundary
        self.scheme: Scheme | None = None
        self.source: NoiseSource | None = None
        self.log_density = None
        if not self.is_sampled:
            self.mean = self._read("x0", x0.mean if isinstance(x0, Gaussian) else x0)
        if isinstance(x0, Gaussian):
            if x0.covariance.V != self.space.V:
                raise ValueError("the covariance of x0 was made for another function space than the model's")
            root = x0.covariance.root(self.space)
            identity = Scale(self.space.size)
            self.scheme = Scheme(
                self.space,
                explicit=self.space.fast(identity),
                drift_weight=0.0,
                root=root,
                solve=self.space.fast(identity if self._boundary is None else Diagonal(self._boundary.free)),
                lift=None if self._boundary is None else self._boundary.values,
            )
            self.source = NoiseSource(root, self.space)
            self.log_density = x0.log_density

    def _read(self, name: str, value: Any) -> np.ndarray:
        x = self.space.read(name, value)
        return x if self._boundary is None else self._boundary.free * x + self._boundary.values

    def base_states(self, stream: Stream, labels: np.ndarray) -> np.ndarray:
        """The states before any noise, a particle to a row."""
        if not self.is_sampled:
            return np.tile(self.mean, (len(labels), 1))
        draws = [self._read("a draw of x0", self.x0(stream.child(label).generator())) for label in labels]
        return np.array(draws).reshape(len(labels), self.space.size)

    def noise(
        self, stream: Stream, labels: np.ndarray, old: np.ndarray | None = None, beta: float = 1.0
    ) -> np.ndarray:
        """The noise of the step to `X₀`, as from `NoiseSource.draw`. It is empty unless `X₀` is Gaussian."""
        if self.source is None:
            return np.empty((len(labels), 1, 0), dtype=np.float32)
        return self.source.draw(stream.child("x0"), labels, range(1), old, beta)

    def log_densities(self, states: np.ndarray) -> np.ndarray:
        """The user's log density against the Gaussian, for each column; 0 if there is none."""
        if self.log_density is None:
            return np.zeros(states.shape[1])
        return np.array([float(self.log_density(self.space.function(column))) for column in states.T])
