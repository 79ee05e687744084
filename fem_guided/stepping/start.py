"""The law of `X₀`."""

from typing import Any

import numpy as np

from ..equation.covariances import Root
from ..equation.drift import is_function
from ..equation.held_values import is_constant
from ..equation.initial import Gaussian, constants_of
from ..equation.spde import NONLINEAR_A
from ..linalg.linear import Diagonal, Scale, product
from ..runtime.random import Stream
from ..runtime.slow import warn_inference
from .noise import NoiseSource
from .staged import StagedTransition, Stages
from .stepper import Stepper


class Start:
    """`X₀` is a base state, plus noise if it is Gaussian.

    The base state is a fixed field, a Gaussian's mean, or a draw from the user's function. The noise enters
    by one more step, `transition`, so that it is guided and moved like any other.
    """

    def __init__(self, x0: Any, stepper: Stepper) -> None:
        self.x0 = x0
        self.space = stepper.space
        self._stepper = stepper
        self.is_sampled = is_function(x0)
        self.depends_on = constants_of(x0) | _constants_in_conditions(stepper)
        self.transition: StagedTransition | None = None
        self.source: NoiseSource | None = None
        self.log_density = None
        self.example: np.ndarray | None = None  # a base state, once one is known without a further draw
        _warn_if_in_A(x0, stepper)
        if not self.is_sampled:
            self.mean = self.example = self._read("x0", x0.mean if isinstance(x0, Gaussian) else x0)
        if isinstance(x0, Gaussian):
            if x0.covariance.V != self.space.V:
                raise ValueError("the covariance of x0 was made for another function space than the model's")
            self.transition = self._transition(x0.covariance.root(self.space))
            self.source = NoiseSource(self.transition.root, self.space)
            self.log_density = x0.log_density

    def _transition(self, root: Root) -> StagedTransition:
        """The step to `X₀`. It keeps the mean, and holds the noise to the boundary, constraints and
        bounds."""
        operators = self._stepper.operators
        identity = self.space.fast(Scale(self.space.size))
        solve = identity if operators.boundary is None else Diagonal(operators.boundary.free)
        if operators.constraints is not None:
            solve = product(operators.constraints.projection, solve)
        solve = self.space.fast(solve)
        lifts = (self.mean - solve @ self.mean)[None]
        return StagedTransition(
            space=self.space,
            dt=0.0,
            root=root,
            solve=solve,
            lifts=None if solve is identity else lambda time: lifts,
            stages=Stages.single(0.0).scaled(0.0),
            explicit=identity,
            bounds=operators.part.bounds,
            correction=operators.correction,
        )

    def _read(self, name: str, value: Any) -> np.ndarray:
        return self.conformed(self.space.read(name, value)[:, None])[:, 0]

    def conformed(self, states: np.ndarray) -> np.ndarray:
        """A block of states, made to meet the conditions, the constraints and the bounds at `t0`. The mean of
        a Gaussian may lie outside the bounds."""
        stepper = self._stepper
        t0 = stepper.assembler.t0
        boundary = stepper.operators.boundary
        if boundary is not None:
            states = boundary.free[:, None] * states + boundary.values(t0)[:, None]
        return stepper.constrained(t0, states, bounded=not isinstance(self.x0, Gaussian))

    def base_states(self, stream: Stream, labels: np.ndarray) -> np.ndarray:
        """The states before any noise, a particle to a row."""
        if not self.is_sampled:
            return np.tile(self.mean, (len(labels), 1))
        draws = [self._read("a draw of x0", self.x0(stream.child(label).generator())) for label in labels]
        if draws:
            self.example = draws[0]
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


def _constants_in_conditions(stepper: Stepper) -> set[Any]:
    """The Constants and Functions in the Dirichlet conditions and the constraints, which `X₀` must meet."""
    assembler = stepper.assembler
    constraints = stepper.operators.constraints
    if constraints is None:
        return assembler.in_boundary
    in_drift = assembler.in_F if constraints.hold_drift else set()
    return assembler.in_boundary | assembler.in_A | assembler.in_M | in_drift


def _warn_if_in_A(x0: Any, stepper: Stepper) -> None:
    """A Firedrake user may mean that Function to be the state, as in a solver of their own."""
    mean = x0.mean if isinstance(x0, Gaussian) else x0
    in_A = stepper.assembler.in_A - set(stepper.model.parameters.values())
    if not is_constant(mean) and any(field is mean for field in in_A):
        warn_inference(f"A holds the Function x0, which keeps its value and is not the state. {NONLINEAR_A}")
